"""This module prints the service's answers as tables and lines for a terminal.

Text that came from users is never interpreted as markup or as a control sequence.
"""

import os
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from assayline.client.api import Json

_STYLES = {"compliant": "green", "non_compliant": "bold red", "indeterminate": "bold yellow"}


def printable(value: object) -> str:
    """Return the value as text, with a space for each unprintable character. None becomes the empty string."""
    return "" if value is None else "".join(each if each.isprintable() else " " for each in str(value))


def _text(value: object) -> Text:
    """Return the value as literal text, coloured if it is a verdict."""
    return Text(printable(value), style=_STYLES.get(str(value), ""))


def _show_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. The header row is left out if all headers are empty."""
    table = Table(box=box.SIMPLE_HEAD, show_header=any(headers), show_edge=False)
    for header in headers:
        table.add_column(_text(header), overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    console = Console()
    if not console.is_terminal and "COLUMNS" not in os.environ:
        console.width = 1000  # A file or a pipe has no width, and a broken word could not be searched for.
    console.print(table)


def _show_facts(facts: Json) -> None:
    """Print a table of names and values, leaving out the values that are None."""
    _show_table(("", ""), [(name, value) for name, value in facts.items() if value is not None])


def _show_notes(notes: Iterable[str], label: str = "Warning") -> None:
    """Print each distinct note on a line of its own, after the label."""
    for note in dict.fromkeys(notes):
        Console().print(Text(f"{label}: {printable(note)}", style="yellow"), soft_wrap=True)


def _format_concentration(result: Json) -> str:
    """Format a result as its concentration with its 95 % interval, or as "no value" if it has no interval."""
    if result["interval"] is None:
        return "no value"
    low, high = result["interval"]
    return f"{result['concentration']:.4g} {result['unit']} ({low:.4g} to {high:.4g})"


def _conditional_zone(subject: Json, parts: str) -> str:
    """Return the worst zone of a measurement or a lot if that zone is conditional, and otherwise "".

    The other zones only repeat the verdict. `parts` is the key of the list whose entries hold the decisions.
    """
    zones = {decision.get("zone") for part in subject[parts] for decision in part["decisions"]}
    worst = next((each for each in ("fail", "conditional_fail", "conditional_pass") if each in zones), "fail")
    return "" if worst == "fail" or subject["verdict"] == "indeterminate" else worst


def _marks(measurement: Json) -> list[str]:
    """Return what a reader must know beside a measurement's verdict: its mode, its voiding and a conditional zone."""
    mode = measurement.get("mode", "production")
    marks = "" if mode == "production" else mode, "voided" if measurement.get("voided") else ""
    return [each for each in (*marks, _conditional_zone(measurement, "results")) if each]


def _format_time(time: str) -> str:
    """Format one of the service's times, which are in UTC, to the second."""
    return f"{time[:19].replace('T', ' ')}Z"


def show_state(state: Json) -> None:
    """Print a sensor's state and the warnings about it."""
    facts = {name: state[name] or "none" for name in ("sensor", "mode", "product", "lot")}
    _show_facts(facts | {"since": state["since"] and _format_time(state["since"]), "set by": state["set_by"]})
    _show_notes(state["warnings"])


def show_grab_sample(sample: Json) -> None:
    """Print the id for a grab sample's container, and the measurement that it is tied to."""
    Console().print(Text(f"Write {printable(sample['sample'])} on the container.", style="bold"))
    facts = {name: sample[name] for name in ("sensor", "product", "lot", "verdict")}
    _show_facts(facts | {"measured": _format_time(sample["measured_at"])})


def show_choice(choice: Json) -> None:
    """Print the samples to send to the laboratory, and the spectra that are faulty."""
    Console().print(f"Send these {len(choice['items'])} of {choice['samples']} samples to the laboratory:")
    _show_table(("Sample", "Stands for"), [(each["sample"], each["represents"]) for each in choice["items"]])
    faults = (f"Scan {each['replicate']} of {each['sample']}: {each['reason']}." for each in choice["faulty"])
    _show_notes(faults, "Faulty")
    _show_notes(choice["warnings"])


def show_preview(preview: Json) -> None:
    """Print how the service read a file."""
    axis = preview["axis"]
    facts = {
        "format": preview["format"],
        "sheet": preview["sheet"],
        "block": preview["block"],
        "spectra": preview["spectra"],
        "samples": f"{preview['samples']} (ids: {preview['sample_column'] or 'none'}; "
        f"replicate rule: {preview['replicate_rule']})",
        "axis": f"{len(axis)} channels, {axis[0]:g} to {axis[-1]:g} {preview['axis_unit']}" if axis else None,
        "signal": f"{preview['signal']} (from: {preview['signal_source']})",
        "columns": ", ".join(preview["columns"]) or None,
    }
    _show_facts(facts)
    _show_notes(preview["warnings"])


def show_measured_file(answer: Json) -> None:
    """Print a row for each stored sample of a file, and then the reasons, errors and warnings."""
    stored = [item for item in answer["items"] if "measurement" in item]
    analytes = list(dict.fromkeys(result["analyte"] for item in stored for result in item["measurement"]["results"]))
    rows = []
    for item in stored:
        measurement = item["measurement"]
        values = {result["analyte"]: _format_concentration(result) for result in measurement["results"]}
        notes = *_marks(measurement), "stored before" if item["status"] == 200 else ""
        cells = item["sample"], measurement["replicates"], *map(values.get, analytes), measurement["verdict"]
        rows.append((*cells, ", ".join(filter(None, notes))))
    _show_table(("sample", "scans", *analytes, "verdict", ""), rows)
    places = ((item["measurement"]["product"], item["measurement"]["lot"]) for item in stored)
    for product, lot in dict.fromkeys(places):
        Console().print(_text(f"Stored as {product}, {f'lot {lot}' if lot else 'in no lot'}."), soft_wrap=True)
    for item in answer["items"]:
        results = item["measurement"]["results"] if "measurement" in item else []
        _show_notes([reason for result in results for reason in result["reasons"][:1]][:1], printable(item["sample"]))
        _show_notes([item["error"]["detail"]] if "error" in item else [], f"{printable(item['sample'])} was not stored")
    warnings = [note for item in stored for result in item["measurement"]["results"] for note in result["warnings"]]
    _show_notes(answer["warnings"] + warnings)


def show_calibration(calibration: Json) -> None:
    """Print a calibration version's main figures, summary and warnings."""
    data, unit = calibration["data"], calibration["unit"]
    state = "live" if calibration["active"] else "not live until it is activated"
    facts = {
        "calibration": f"{calibration['analyte']} in {calibration['product']}",
        "version": f"{calibration['version']}, {state}",
        "data": f"{data['samples']} samples, {data['spectra']} spectra",
        "method": calibration.get("method"),
        "preprocessing": calibration["preprocessing"],
        "components": calibration["components"] if calibration.get("method") in (None, "pls") else None,
        "RMSECV": calibration["rmsecv"] and f"{calibration['rmsecv']:.3g} {unit}",
        "id": calibration["id"],
    }
    _show_facts(facts)
    Console().print(_text(calibration["summary"]), soft_wrap=True)
    _show_notes(calibration["warnings"])


def show_limit(limit: Json) -> None:
    """Print a limit with its thresholds and warnings."""
    facts = {
        "limit": f"{limit['kind']} of {limit['value']:g} for {limit['analyte']} in {limit['product']}",
        "revision": limit["revision"],
        "risks": f"α {limit['alpha']:g}, β {limit['beta']:g}, benefit of the doubt to the {limit['benefit_of_doubt']}",
        "replicates": limit["replicates"],
    }
    thresholds = limit["thresholds"] or {"warnings": []}
    for side, word in (("lower", "below"), ("upper", "above")):
        if threshold := thresholds.get(side):
            facts[f"non-compliant {word}"] = f"{threshold['cd_alpha']:.4g} (CDα); CDβ is {threshold['cd_beta']:.4g}"
    _show_table(("", ""), facts.items())
    _show_notes(limit.get("warnings", []) + thresholds["warnings"])


def show_measurement(measurement: Json) -> None:
    """Print a measurement on one line, so that a stream of them reads as a table."""
    values = "; ".join(f"{result['analyte']} {_format_concentration(result)}" for result in measurement["results"])
    labels = " ".join(filter(None, (measurement[name] for name in ("sensor", "product", "lot", "sample"))))
    verdict = _text(measurement["verdict"])
    verdict.pad_right(len("non_compliant") - len(verdict))
    moment = Text(_format_time(measurement["measured_at"]))
    marks = [Text(printable(each), style="yellow") for each in _marks(measurement)]
    Console().print(Text("  ").join([moment, verdict, _text(labels), _text(values), *marks]), soft_wrap=True)


def show_posted_file(posted: Json) -> None:
    """Print the measurements that the gateway has newly stored from one file, and their warnings."""
    answer = posted["answer"] or {"items": [], "warnings": []}
    created = [item["measurement"] for item in answer["items"] if item["status"] == 201]
    for measurement in created:
        show_measurement(measurement)
    warnings = [note for measurement in created for result in measurement["results"] for note in result["warnings"]]
    _show_notes(answer["warnings"] + warnings, printable(posted["file"]))


def show_lot(lot: Json) -> None:
    """Print one lot as `show_lots` does."""
    show_lots({"items": [lot]})


def show_lots(answer: Json) -> None:
    """Print a row for each lot, and then the lots' reasons and warnings."""
    if not answer["items"]:
        Console().print("No lot matches. Its name must be written exactly.")
        return
    rows = []
    for lot in answer["items"]:
        means = [f"{each['analyte']} {each['mean']:.4g} {each['unit']}" for each in lot["analytes"] if each["count"]]
        counts = lot["measurements"], lot["counts"]["non_compliant"], lot["counts"]["indeterminate"]
        status = ", ".join(filter(None, ("closed" if lot.get("closed_at") else "open", lot.get("disposition"))))
        notes = _conditional_zone(lot, "analytes"), f"{lot['voided']} voided" if lot.get("voided") else ""
        names = lot["product"], lot["lot"]
        rows.append((*names, lot["verdict"], status, "; ".join(means), *counts, ", ".join(filter(None, notes))))
    _show_table(("product", "lot", "verdict", "status", "means", "n", "failed", "undecided", ""), rows)
    for lot in answer["items"]:
        _show_notes(lot["reasons"] + lot["warnings"], printable(lot["lot"]))
