"""The settings and the database, as a command gets them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import ValidationError

from assayline.core.errors import StartupError
from assayline.core.logs import configure_logging
from assayline.core.settings import Settings

if TYPE_CHECKING:
    from assayline.core.database import Database

DataDir = Annotated[
    Path | None, typer.Option(help="The embedded database's folder. It is ignored if ASSAYLINE_DATABASE_URL is set.")
]


def read_settings(data_dir: Path | None = None) -> Settings:
    """Read the settings from the environment, and configure logging."""
    try:
        settings = Settings() if data_dir is None else Settings(data_dir=data_dir)
    except ValidationError as error:
        failure = error.errors()[0]
        cause = failure["msg"].removeprefix("Value error, ")
        raise StartupError(f"ASSAYLINE_{str(failure['loc'][0]).upper()}: {cause}.") from None
    configure_logging(settings.log_level)
    return settings


@contextmanager
def maintenance_database(data_dir: Path | None, must_exist: bool = True, migrated: bool = True) -> Iterator["Database"]:
    """Open the database for a maintenance command, sharing the embedded server if a service is running on it.

    `must_exist` forbids creating an embedded database. `migrated` brings the schema up to date first.
    """
    import assayline.registry.sensors.tables  # noqa: F401  # Keys refer to this table, and `auth` cannot import it.
    from assayline.core.data_folder import has_database
    from assayline.core.database_server import database_server, open_database

    settings = read_settings(data_dir)
    if must_exist and settings.database_url is None and not has_database(settings.data_dir):
        raise StartupError(f"There is no database in {settings.data_dir}. Give the service's --data-dir.")
    with database_server(settings, join=True) as server, open_database(server.url, migrated) as database:
        yield database
