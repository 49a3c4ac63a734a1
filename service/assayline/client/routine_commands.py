"""These commands serve a plant's daily routine: they set states, note grab samples, and close and release lots."""

from typing import Annotated

import typer

from assayline.client import display
from assayline.client.api import DEFAULT_URL
from assayline.client.arguments import AsJson, KeyOption, ReasonOption, Required, UrlOption, connected, show

commands = typer.Typer()

VerdictOption = Annotated[str | None, typer.Option(help="Do nothing and fail unless the lot has this verdict.")]


@commands.command()
def state(
    sensor: Required,
    mode: Annotated[str | None, typer.Option(help="production, cleaning or idle.")] = None,
    product: Annotated[str | None, typer.Option(help="The product, or '' to clear it.")] = None,
    lot: Annotated[str | None, typer.Option(help="The lot, or '' to clear it.")] = None,
    since: Annotated[str | None, typer.Option(help="When the state began, such as 2026-01-31T06:00:00Z.")] = None,
    reason: ReasonOption = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Print a sensor's mode, product and lot, or set those that are given."""
    change = {"mode": mode, "product": product, "lot": lot, "since": since, "reason": reason}
    with connected(url, key) as client:
        is_change = any(value is not None for value in change.values())
        show(client.set_state(sensor, **change) if is_change else client.state(sensor), as_json, display.show_state)


@commands.command()
def grab(
    sensor: Required,
    taken_at: Annotated[str | None, typer.Option(help="When it was taken, such as 2026-01-31T06:00:00Z.")] = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Note that a sample for the laboratory was taken now, and print the id for its container."""
    with connected(url, key) as client:
        show(client.grab_sample(sensor, taken_at), as_json, display.show_grab_sample)


@commands.command()
def void(
    measurement_id: str, reason: Required, url: UrlOption = DEFAULT_URL, key: KeyOption = None, as_json: AsJson = False
) -> None:
    """Take a measurement that was not of the product out of its lot. This cannot be undone."""
    with connected(url, key) as client:
        show(client.void(measurement_id, reason), as_json, display.show_measurement)


@commands.command()
def close(
    product: Required,
    lot: Required,
    verdict: VerdictOption = None,
    reason: ReasonOption = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Close a lot, which freezes its verdict. This cannot be undone."""
    with connected(url, key) as client:
        show(client.close_lot(product, lot, verdict=verdict, reason=reason), as_json, display.show_lot)


@commands.command()
def disposition(
    disposition: Annotated[str, typer.Argument(help="released, held or rejected.", show_default=False)],
    product: Required,
    lot: Required,
    verdict: VerdictOption = None,
    reason: ReasonOption = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    as_json: AsJson = False,
) -> None:
    """Release, hold or reject a lot. Releasing or rejecting it also closes it."""
    with connected(url, key) as client:
        answer = client.set_disposition(product, lot, disposition, verdict=verdict, reason=reason)
    show(answer, as_json, display.show_lot)
