"""Alembic's entry point. `assayline.core.migrate` hands it a connection inside an open transaction."""

from alembic import context

from assayline.core.database import Base


def is_ours(name, kind, _parents):
    return not (kind == "table" and name.startswith("procrastinate_"))


context.configure(
    connection=context.config.attributes["connection"], target_metadata=Base.metadata, include_name=is_ours
)
with context.begin_transaction():
    context.run_migrations()
