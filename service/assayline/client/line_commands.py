"""These commands serve a running production line: they post measurements, and print decisions and lots."""

import hashlib
import re
import signal
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated

import platformdirs
import typer

from assayline.client import display, routine_commands
from assayline.client.api import DEFAULT_URL
from assayline.client.arguments import (
    AsJson,
    ExtraFields,
    FilePaths,
    KeyOption,
    Required,
    UrlOption,
    connected,
    parse_options,
    show,
)
from assayline.client.folder import WatchedFolder
from assayline.client.gateway import FolderGateway, PostedFile
from assayline.client.spool import Spool

commands = typer.Typer()
commands.add_typer(routine_commands.commands)

ProductOption = Annotated[str | None, typer.Option(help="The product. Default: that of the sensor's state.")]


def _warn(message: str) -> None:
    typer.echo(f"Warning: {display.printable(message)}", err=True)


@commands.command()
def measure(
    files: FilePaths,
    sensor: Required,
    product: ProductOption = None,
    lot: str | None = None,
    sample: Annotated[str | None, typer.Option(help="Treat all spectra as replicates of this sample.")] = None,
    options: ExtraFields = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Post an instrument's export as measurements. The exit status is 1 if any sample was not stored."""
    fields = {"sensor": sensor, "product": product, "lot": lot, "sample": sample, **parse_options(options)}
    with connected(url, key) as client:
        answer = client.measure_files(*files, **fields)
    show(answer, as_json, display.show_measured_file)
    if any("error" in item for item in answer["items"]):
        raise typer.Exit(1)


@commands.command()
def decisions(
    product: str | None = None,
    sensor: str | None = None,
    lot: str | None = None,
    verdict: str | None = None,
    since: Annotated[str | None, typer.Option(help="Start at this time, such as 2026-01-31T06:00:00Z.")] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep printing new decisions until Ctrl-C.")] = False,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each decision as a line of JSON.")] = False,
    skip_archived: Annotated[
        bool, typer.Option("--skip-archived", help="Print what the database holds, even if the rest is archived.")
    ] = False,
) -> None:
    """Print decisions, oldest first."""
    filters = {"product": product, "sensor": sensor, "lot": lot, "verdict": verdict, "since": since}
    with connected(url, key) as client, suppress(KeyboardInterrupt):
        for page in client.decision_pages(follow=follow, warn=_warn, skip_archived=skip_archived or None, **filters):
            for measurement in page["items"]:
                show(measurement, as_json, display.show_measurement)


@commands.command()
def lots(
    product: str | None = None,
    lot: str | None = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Print the verdicts on lots, and whether each is closed and released."""
    with connected(url, key) as client:
        show({"items": client.lots(product, lot)}, as_json, display.show_lots)


def _default_spool(folder: Path, pattern: str) -> Path:
    """Return a spool path in the user's data folder that is unique to this folder and pattern."""
    name = hashlib.sha256(f"{folder}\0{pattern}".encode(errors="surrogateescape")).hexdigest()[:16]
    return platformdirs.user_data_path("assayline-gateway", appauthor=False) / f"{name}.sqlite"


def _lot_pattern(text: str | None) -> re.Pattern[str] | None:
    try:
        return re.compile(text) if text else None
    except re.error as error:
        raise typer.BadParameter(f"The regular expression is invalid: {error}.", param_hint="--lot-pattern") from None


@commands.command()
def gateway(
    folder: Annotated[
        Path, typer.Argument(exists=True, file_okay=False, resolve_path=True, help="The folder is only read.")
    ],
    sensor: Required,
    product: ProductOption = None,
    pattern: Annotated[str, typer.Option(help="The files to post, such as *.spc. **/* includes subfolders.")] = "*",
    lot_pattern: Annotated[str | None, typer.Option(help="A regular expression that finds the lot in a name.")] = None,
    settle: Annotated[float, typer.Option(min=0, help="Post a file once it is unchanged for this many seconds.")] = 2,
    spool: Annotated[Path | None, typer.Option(dir_okay=False, resolve_path=True, help="The spool's file.")] = None,
    once: Annotated[bool, typer.Option("--once", help="Post all files, then exit (1 if any is left).")] = False,
    retry_refused: Annotated[bool, typer.Option("--retry-refused", help="Post rejected files again.")] = False,
    forget_refused: Annotated[bool, typer.Option("--forget-refused", help="Delete spooled rejected files.")] = False,
    options: ExtraFields = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each file.")] = False,
) -> None:
    """Watch an instrument's export folder and post each file.

    Each complete file is first copied to the spool on disk, where it waits while the service is unavailable.

    Without --product and --lot-pattern, a file gets the product and lot that its sensor had when it was written.

    A rejected file stays in the spool. --retry-refused posts it with the current options, unless it is partly stored.
    """
    if not pattern or Path(pattern).anchor or any("**" in part != "**" for part in Path(pattern).parts):
        raise typer.BadParameter("Give a pattern within the folder, like *.csv or **/*.csv.", param_hint="--pattern")
    if product is not None and not product.strip():
        raise typer.BadParameter("The name is empty. Give one, or leave the option out.", param_hint="--product")
    fields = {"sensor": sensor, **({"product": product} if product else {}), **parse_options(options)}
    if retry_refused and forget_refused:
        raise typer.BadParameter("Give this or --retry-refused, not both.", param_hint="--forget-refused")
    if "request_id" in fields:
        raise typer.BadParameter("One request_id cannot serve many files. Leave it out.", param_hint="--option")
    watched = WatchedFolder(folder, pattern, settle, _lot_pattern(lot_pattern), _warn)

    def report(posted: PostedFile) -> None:
        show(posted._asdict(), as_json, display.show_posted_file)
        if posted.refusal:
            _warn(f"{posted.file} is kept in the spool for --retry-refused. {posted.refusal}")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with connected(url, key) as client, closing(Spool(spool or _default_spool(folder, pattern))) as store:
        if retry_refused:
            store.retry_refused(lambda name: watched.fields_for(name, fields))
        elif forget_refused:
            store.forget_refused()
        typer.echo(f"Watching {folder}. The spool is {store.path}, with {store.waiting()} files waiting.", err=True)
        folder_gateway = FolderGateway(client, store, report, _warn)
        with suppress(KeyboardInterrupt):
            (folder_gateway.run_once if once else folder_gateway.run)(watched, fields)
        if once and (store.waiting() or store.refused() or not watched.is_fully_spooled(store)):
            rejected = ", ".join(store.refused()[:10]) or "none"
            _warn(f"Not all files are stored. Rejected files kept for --retry-refused or --forget-refused: {rejected}.")
            raise typer.Exit(1)
