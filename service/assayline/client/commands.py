"""The commands that talk to a running service."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from assayline.client import display
from assayline.client.api import DEFAULT_URL, ApiError, Client

commands = typer.Typer()

Url = Annotated[str, typer.Option(envvar="ASSAYLINE_URL", help="The service.")]
Key = Annotated[str | None, typer.Option(envvar="ASSAYLINE_KEY", help="Prefer the variable: others can see arguments.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the service's answer as JSON.")]
Files = Annotated[list[Path], typer.Argument(exists=True, dir_okay=False, help="Exports, or a zip of them.")]
Options = Annotated[
    list[str] | None, typer.Option("--option", "-o", metavar="NAME=VALUE", help="Any field of the route, as sheet=2.")
]


@contextmanager
def connected(url: str, key: str | None) -> Iterator[Client]:
    try:
        with Client(url, key) as client:
            yield client
    except ApiError as error:
        sys.exit(f"Error: {display.printable(str(error))}")


def fields_of(options: list[str] | None) -> dict[str, str]:
    if malformed := [option for option in options or [] if "=" not in option]:
        raise typer.BadParameter(f"Write {malformed[0]!r} as NAME=VALUE.", param_hint="--option")
    return {name.replace("-", "_"): value for name, _, value in (option.partition("=") for option in options or [])}


@commands.command()
def preview(
    files: Files, options: Options = None, url: Url = DEFAULT_URL, key: Key = None, as_json: AsJson = False
) -> None:
    """Show how files are read. Nothing is stored."""
    with connected(url, key) as client:
        answer = client.preview(*files, **fields_of(options))
    if as_json:
        typer.echo(json.dumps(answer))
    else:
        display.show_preview(answer)


@commands.command()
def measure(
    files: Files,
    sensor: Annotated[str, typer.Option()],
    product: Annotated[str, typer.Option()],
    lot: str | None = None,
    sample: Annotated[str | None, typer.Option(help="Makes all spectra replicates of this one sample.")] = None,
    options: Options = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Post an instrument's export as measurements. Exits with 1 if any sample was not stored."""
    fields = {"sensor": sensor, "product": product, "lot": lot, "sample": sample, **fields_of(options)}
    with connected(url, key) as client:
        answer = client.measure_files(*files, **fields)  # type: ignore[arg-type]
    if as_json:
        typer.echo(json.dumps(answer))
    else:
        display.show_measured_file(answer)
    if any("error" in item for item in answer["items"]):
        raise typer.Exit(1)
