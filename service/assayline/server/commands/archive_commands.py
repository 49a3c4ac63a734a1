"""The commands for the archive of old measurements."""

import typer

commands = typer.Typer()
