"""A measurement may state its own signal and axis unit"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade():
    op.add_column("spectra", sa.Column("signal", sa.Text(), nullable=True))
    op.add_column("spectra", sa.Column("axis_unit", sa.Text(), nullable=True))
