"""The commands that look after the database as a whole."""

from pathlib import Path
from typing import Annotated

import typer

from assayline.server.commands.context import DataDir, maintenance_database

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
