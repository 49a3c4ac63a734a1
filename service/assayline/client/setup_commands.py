"""These commands set up a production line: its calibrations, limits and sensors."""

from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import Progress

from assayline.client import display
from assayline.client.api import DEFAULT_URL, Json
from assayline.client.arguments import (
    AsJson,
    ExtraFields,
    FilePaths,
    KeyOption,
    ReasonOption,
    Required,
    UrlOption,
    connected,
    parse_options,
    show,
)
from assayline.client.several_analytes import calibrate_several, comma_list, require_no_failure

commands = typer.Typer()

OtherFile = Annotated[Path | None, typer.Option(exists=True, dir_okay=False)]
Confirm = Annotated[
    bool, typer.Option("--confirm", help="Make a change that was rejected as implausible. This needs --reason.")
]
Analytes = Annotated[list[str], typer.Option(show_default=False, help="Repeat it for several analytes.")]
Bound = Annotated[float | None, typer.Option(help="Give one of --minimum, --maximum and --target.")]


def _show_versions(answer: Json) -> None:
    """Print one version, or each ready one among the `items` of an answer."""
    for version in answer.get("items", [answer]):
        if version["status"] == "ready":
            display.show_calibration(version)


@commands.command()
def preview(
    files: FilePaths,
    options: ExtraFields = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Show how the service reads files. Nothing is stored."""
    with connected(url, key) as client:
        show(client.preview(*files, **parse_options(options)), as_json, display.show_preview)


@commands.command()
def calibrate(
    files: FilePaths,
    product: Required,
    analyte: Analytes,
    unit: Annotated[list[str] | None, typer.Option(help="Give one for all analytes, or one for each.")] = None,
    reference_file: OtherFile = None,
    validation_file: OtherFile = None,
    reason: ReasonOption = None,
    options: ExtraFields = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Fit the next version of each analyte's calibration. They are not live until they are activated."""
    if unit and len(unit) not in (1, len(analyte)):
        raise typer.BadParameter("Give one unit for all analytes, or one for each.", param_hint="--unit")
    units = {"units": comma_list(unit)} if unit and len(unit) > 1 else {"unit": unit[0] if unit else None}
    extra_files = {"reference_file": reference_file, "validation_file": validation_file}
    names = {"analytes": comma_list(analyte)} if len(analyte) > 1 else {"analyte": analyte[0]}
    fields = {"product": product, **names, **units, **extra_files, **parse_options(options)}
    console = Console(stderr=True)
    with connected(url, key, reason) as client:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task("Calibrating", total=None)

            def progress(done: float) -> None:
                bar.update(task, total=1, completed=done)

            if len(analyte) > 1:
                answer = {"items": calibrate_several(client, files, fields, progress)}
            else:
                answer = client.calibrate(*files, progress=progress, **fields)
        show(answer, as_json, _show_versions)
        require_no_failure(answer.get("items", []))


@commands.command()
def cancel(
    product: Required,
    analyte: Required,
    version: Annotated[int | None, typer.Option(min=1, help="Default: the one that is being fitted.")] = None,
    reason: ReasonOption = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Stop a fit that is queued or running."""
    with connected(url, key) as client:
        found = client.find_version(product, analyte, version) if version else client.find_fit(product, analyte)
        answer = client.cancel_fit(found["id"], reason)
    show(answer, as_json, lambda _: typer.echo(f"Cancelled the fit of version {answer['version']}."))


@commands.command()
def choose(
    files: FilePaths,
    count: Annotated[int, typer.Option(show_default=False, help="How many samples the laboratory is to analyse.")],
    product: Annotated[str | None, typer.Option(help="With --analyte, add to the live version's samples.")] = None,
    analyte: str | None = None,
    options: ExtraFields = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Choose the samples to send to the laboratory, from spectra without lab values. Nothing is stored."""
    fields = {"count": count, "product": product, "analyte": analyte, **parse_options(options)}
    with connected(url, key) as client:
        show(client.choose_samples(*files, **fields), as_json, display.show_choice)


@commands.command()
def activate(
    product: Required,
    analyte: Analytes,
    version: Annotated[
        list[int] | None, typer.Option(help="Give one for each analyte. Default: the latest version that is ready.")
    ] = None,
    carry: Annotated[bool, typer.Option("--carry", help="Also in the products that use these calibrations.")] = False,
    reason: ReasonOption = None,
    confirm: Confirm = False,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Make a version of each analyte live, all at one moment. To roll back, name older versions."""
    if version and len(version) != len(analyte):
        raise typer.BadParameter("Give one version for each analyte, or none.", param_hint="--version")
    with connected(url, key) as client:
        ids = [client.find_version(product, *each)["id"] for each in zip_longest(analyte, version or [])]
        if len(ids) == 1 and not carry:
            answer = client.activate(ids[0], reason, confirm)
        else:
            body = {"calibration_ids": ids, "carry": carry, "reason": reason, "confirm": confirm}
            answer = client.request("POST", "calibrations/activate", json=body)
    show(answer, as_json, _show_versions)


@commands.command()
def limit(
    product: Required,
    analyte: Required,
    minimum: Bound = None,
    maximum: Bound = None,
    target: Bound = None,
    alpha: Annotated[float | None, typer.Option(help="The risk of a false non-compliance. Default: 0.05.")] = None,
    beta: Annotated[float | None, typer.Option(help="The risk of a false compliance. Default: 0.05.")] = None,
    replicates: int | None = None,
    basis: str | None = None,
    benefit_of_doubt: Annotated[str | None, typer.Option(help="Give producer (the default) or consumer.")] = None,
    reason: ReasonOption = None,
    confirm: Confirm = False,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Set a limit. If the analyte has one of this kind, it is revised, and omitted settings keep their values."""
    bounds = {"minimum": minimum, "maximum": maximum, "target": target}
    if len(given := [(kind, value) for kind, value in bounds.items() if value is not None]) != 1:
        raise typer.BadParameter("Give one of --minimum, --maximum and --target.")
    settings: dict[str, Any] = {"alpha": alpha, "beta": beta, "replicates": replicates, "basis": basis}
    settings |= {"benefit_of_doubt": benefit_of_doubt, "reason": reason, "confirm": confirm or None}
    with connected(url, key) as client:
        show(client.set_limit(product, analyte, *given[0], **settings), as_json, display.show_limit)


@commands.command()
def sensor(
    name: str,
    signal: Annotated[str | None, typer.Option(help="The kind of values it sends. Default: the calibration's.")] = None,
    reason: ReasonOption = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Register a sensor."""
    with connected(url, key, reason) as client:
        answer = client.register_sensor(name, signal=signal)
    show(answer, as_json, lambda _: typer.echo(f"Registered {display.printable(answer['name'])}."))
