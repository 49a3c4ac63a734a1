"""The `assayline` command where only the client is installed. It has the subcommands that talk to a running service."""

import sys

import typer

from assayline.client import line_commands, setup_commands
from assayline.client.output import tolerate_any_encoding


def client_program(description: str) -> typer.Typer:
    """Return a command line with the subcommands that talk to a running service."""
    program = typer.Typer(help=description, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    program.add_typer(setup_commands.commands)
    program.add_typer(line_commands.commands)
    return program


app = client_program("Send spectra to an Assayline service, set it up, and read its decisions.")


def main() -> None:
    """Run the command line, and print a fault of the system as a message without a traceback."""
    tolerate_any_encoding()
    try:
        app()
    except OSError as error:
        sys.exit(f"Error: {error}")
