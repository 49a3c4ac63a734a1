"""Brings a database to this release's schema."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection, func, select, text

from assayline.core.database import Database
from assayline.core.errors import StartupError
from assayline.core.jobs import migrate_job_tables

OLDEST_SERVER = 15
_MIGRATION_LOCK = 0x4153_5341_5900


def alembic_config(connection: Connection) -> Config:
    package = Path(__file__).resolve().parents[1]
    in_wheel, in_checkout = package / "migrations", package.parents[1] / "migrations"
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(in_wheel if in_wheel.is_dir() else in_checkout).replace("%", "%%"))
    return config


def _check_server(connection: Connection) -> None:
    version = int(connection.scalar(text("SHOW server_version_num"))) // 10_000
    if version < OLDEST_SERVER:
        raise StartupError(f"The server runs PostgreSQL {version}; Assayline needs {OLDEST_SERVER} or later.")
    if connection.scalar(text("SHOW server_encoding")) != "UTF8":
        raise StartupError("The database must be in UTF8. Create it with: createdb -E UTF8 -T template0 NAME")


def migrate(database: Database, revision: str = "head") -> None:
    """All or nothing. Replicas that start together take turns."""
    with database.engine.begin() as connection:
        _check_server(connection)
        connection.execute(text("SET LOCAL lock_timeout = 0"))
        connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        try:
            command.upgrade(alembic_config(connection), revision)
        except CommandError as error:
            raise StartupError(f"The database was written by a later release ({error}). Upgrade Assayline.") from None
        migrate_job_tables(connection)
