"""The commands that talk to a running service share these options and helpers."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from assayline.client import display
from assayline.client.api import ApiError, Client

UrlOption = Annotated[str, typer.Option(envvar="ASSAYLINE_URL", help="The address of the service.")]
KeyOption = Annotated[
    str | None, typer.Option(envvar="ASSAYLINE_KEY", help="The API key. Prefer the variable: others can see arguments.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the service's answer as JSON.")]
Required = Annotated[str, typer.Option(show_default=False)]
ReasonOption = Annotated[str | None, typer.Option(help="The reason, for the audit trail.")]
FilePaths = Annotated[list[Path], typer.Argument(exists=True, dir_okay=False, help="Export files, or a zip of them.")]
ExtraFields = Annotated[
    list[str] | None, typer.Option("--option", "-o", metavar="NAME=VALUE", help="Set any API field, such as sheet=2.")
]


@contextmanager
def connected(url: str, key: str | None, reason: str | None = None) -> Iterator[Client]:
    """Provide a client, and exit with a one-line message if an `ApiError` is raised."""
    try:
        with Client(url, key, reason=reason) as client:
            yield client
    except ApiError as error:
        sys.exit(f"Error: {display.printable(str(error))}")


def parse_options(options: list[str] | None) -> dict[str, Any]:
    """Parse the NAME=VALUE pairs of `--option` into form fields. Hyphens in a name become underscores."""
    if malformed := [option for option in options or [] if "=" not in option]:
        raise typer.BadParameter(f"Write {malformed[0]!r} as NAME=VALUE.", param_hint="--option")
    fields = {name.replace("-", "_"): value for name, _, value in (option.partition("=") for option in options or [])}
    if reserved := fields.keys() & {"self", "progress"}:  # These would collide with the client's own parameters.
        raise typer.BadParameter(f"There is no field {min(reserved)!r}.", param_hint="--option")
    return fields


def show(answer: Any, as_json: bool, readable: Callable[[Any], None]) -> None:
    """Print an answer as JSON, or for people by calling `readable`."""
    if as_json:
        typer.echo(json.dumps(answer))
    else:
        readable(answer)
