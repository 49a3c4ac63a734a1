"""Access to the database that the settings name: the operator's PostgreSQL server, or else the embedded one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psycopg
import sqlalchemy.exc

from assayline.core.database import Database
from assayline.core.errors import StartupError
from assayline.core.migrate import migrate
from assayline.core.settings import Settings


@dataclass(frozen=True)
class DatabaseServer:
    """A running PostgreSQL server. Call `keep_running` periodically: it restarts an embedded server that has died.

    `build` names the version and the source of an embedded server's programs.
    """

    url: str
    keep_running: Callable[[], None] = lambda: None
    build: str | None = None


@contextmanager
def database_server(settings: Settings, join: bool = False) -> Iterator[DatabaseServer]:
    """Yield the configured server, or run the embedded one for the duration of the context.

    With `join`, a command may share the embedded server of a running service.
    """
    if settings.database_url is not None:
        yield DatabaseServer(settings.database_url.get_secret_value())
    else:
        from assayline.core.embedded import embedded_postgres  # Only an embedded server needs its libraries.

        with embedded_postgres(settings.data_dir, settings.postgres_bin, join) as server:
            yield DatabaseServer(server.url, server.keep_running, str(server.build or f"PostgreSQL {server.major}"))


@contextmanager
def open_database(url: str, migrated: bool = True) -> Iterator[Database]:
    """Yield a `Database` for a command, and turn database errors into a `StartupError` for the operator.

    The schema is first brought up to date, unless `migrated` is false. No statement is given up on, because a
    migration or a restore may take hours, and the operator can interrupt it.
    """
    try:
        database = Database(url, is_watched=False)
    except psycopg.ProgrammingError:
        # The driver's message would repeat the password.
        raise StartupError("ASSAYLINE_DATABASE_URL is malformed. Percent-encode its special characters.") from None
    try:
        if migrated:
            migrate(database)
        yield database
    except (psycopg.Error, sqlalchemy.exc.DBAPIError) as error:
        original = getattr(error, "orig", error)
        cause = str(original).partition("\n")[0]
        if isinstance(original, psycopg.errors.InsufficientPrivilege | psycopg.errors.InvalidSchemaName):
            cause += ". The role needs USAGE and CREATE on its schema, and must own Assayline's tables."
        raise StartupError(f"The database cannot be used: {cause}") from None
    finally:
        database.close()
