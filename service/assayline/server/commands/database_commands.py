"""The commands that look after the database as a whole."""

from pathlib import Path
from typing import Annotated

import typer

from assayline.core.errors import StartupError
from assayline.server.commands.context import DataDir, maintenance_database, read_settings

commands = typer.Typer()


@commands.command()
def backup(file: Annotated[Path, typer.Argument(help="The zip file to write.")], data_dir: DataDir = None) -> None:
    """Copy all data into one file. The service may be running."""
    from assayline.core.backup import back_up

    with maintenance_database(data_dir, migrated=False) as database:
        back_up(database, file)
    typer.echo(f"Wrote {file}.")


@commands.command()
def restore(file: Annotated[Path, typer.Argument(exists=True, dir_okay=False)], data_dir: DataDir = None) -> None:
    """Load a backup into a new data folder or an empty database."""
    from assayline.core.backup import restore

    with maintenance_database(data_dir, must_exist=False, migrated=False) as database:
        restore(database, file)
    typer.echo(f"Restored {file}.")


@commands.command()
def upgrade_database(
    to: Annotated[int | None, typer.Option(help="The major version. Default: the latest that is installed.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Move the embedded database to a later major version of PostgreSQL. The service must be stopped."""
    from assayline.core.postgres_upgrade import upgrade_cluster

    settings = read_settings(data_dir)
    if settings.database_url is not None:
        raise StartupError(
            "ASSAYLINE_DATABASE_URL is set, and this command upgrades only the embedded database. "
            "Upgrade your own server with its own tools, or unset the variable."
        )
    upgrade_cluster(settings.data_dir, settings.postgres_bin, to, typer.echo)
