"""Migration of a database to this release's schema."""

from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Connection, func, inspect, select, text

from assayline.core.database import Database
from assayline.core.errors import StartupError
from assayline.core.jobs import migrate_job_tables
from assayline.core.settings import MIN_POSTGRES_VERSION

if TYPE_CHECKING:
    from alembic.config import Config

_MIGRATION_LOCK = 0x4153_5341_5900


def _migrations_folder() -> Path:
    """Return the folder of Alembic's scripts, which is inside the package in a wheel and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    in_wheel, in_checkout = package / "migrations", package.parents[1] / "migrations"
    return in_wheel if in_wheel.is_dir() else in_checkout


def newest_revision() -> str:
    """Return the number of the newest migration. Each migration's file name starts with its number."""
    return max(path.name.partition("_")[0] for path in _migrations_folder().glob("versions/[0-9]*.py"))


def alembic_config(connection: Connection) -> "Config":
    """Return an Alembic configuration that runs the migrations on this connection."""
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_migrations_folder()).replace("%", "%%"))
    return config


def _run_alembic(connection: Connection, revision: str) -> None:
    from alembic import command, util  # Imported only when it is needed, because it would stay in memory.

    try:
        command.upgrade(alembic_config(connection), revision)
    except util.CommandError as error:
        raise StartupError(f"The data was written by a later release ({error}). Upgrade Assayline.") from None


def _check_server(connection: Connection) -> None:
    """Raise `StartupError` if PostgreSQL is too old or the database is not in UTF-8."""
    version = int(connection.scalar(text("SHOW server_version_num"))) // 10_000
    if version < MIN_POSTGRES_VERSION:
        raise StartupError(f"The server runs PostgreSQL {version}; Assayline needs {MIN_POSTGRES_VERSION} or later.")
    if connection.scalar(text("SHOW server_encoding")) != "UTF8":
        raise StartupError("The database must be in UTF8. Create it with: createdb -E UTF8 -T template0 NAME")


def upgrade(connection: Connection, revision: str | None = None) -> None:
    """Upgrade the schema to `revision`, by default the newest, inside the caller's transaction.

    A lock makes replicas that start together migrate one after another.
    """
    _check_server(connection)
    connection.execute(text("SET LOCAL lock_timeout = 0"))
    connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
    wanted, is_new = revision or newest_revision(), not inspect(connection).has_table("alembic_version")
    if is_new or connection.scalar(text("SELECT version_num FROM alembic_version")) != wanted:
        _run_alembic(connection, wanted)
    migrate_job_tables(connection)


def migrate(database: Database) -> None:
    """Upgrade the database to the newest schema, and commit."""
    with database.engine.begin() as connection:
        upgrade(connection)
