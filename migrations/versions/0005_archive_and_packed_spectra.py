"""The archive of old measurements, and spectra that are stored in the width in which they were sent"""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade():
    op.add_column("spectra", sa.Column("value_bytes", sa.SmallInteger(), nullable=True))
