"""Answers as tables for a terminal. Users' text is never markup, and never a control sequence."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from assayline.client.api import Json

_STYLES = {"compliant": "green", "non_compliant": "bold red", "indeterminate": "bold yellow"}


def printable(value: object) -> str:
    return "" if value is None else "".join(each if each.isprintable() else " " for each in str(value))


def _text(value: object) -> Text:
    return Text(printable(value), style=_STYLES.get(str(value), ""))


def show_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_header=any(headers), show_edge=False)
    for header in headers:
        table.add_column(_text(header), overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    Console().print(table)


def show_notes(notes: Iterable[str], label: str = "Warning") -> None:
    for note in dict.fromkeys(notes):
        Console().print(Text(f"{label}: {printable(note)}", style="yellow"), soft_wrap=True)


def concentration(result: Json) -> str:
    if result["interval"] is None:
        return "no value"
    return f"{result['concentration']:.4g} ± {result['interval'][1] - result['concentration']:.2g} {result['unit']}"


def show_preview(preview: Json) -> None:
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
    show_table(("", ""), [fact for fact in facts.items() if fact[1] is not None])
    show_notes(preview["warnings"])


def show_measured_file(answer: Json) -> None:
    stored = [item for item in answer["items"] if "measurement" in item]
    analytes = list(dict.fromkeys(result["analyte"] for item in stored for result in item["measurement"]["results"]))
    rows = []
    for item in stored:
        measurement = item["measurement"]
        values = {result["analyte"]: concentration(result) for result in measurement["results"]}
        note = "stored before" if item["status"] == 200 else ""
        rows.append(
            (item["sample"], measurement["replicates"], *map(values.get, analytes), measurement["verdict"], note)
        )
    show_table(("sample", "scans", *analytes, "verdict", ""), rows)
    for item in answer["items"]:
        results = item["measurement"]["results"] if "measurement" in item else []
        show_notes([reason for result in results for reason in result["reasons"][:1]][:1], printable(item["sample"]))
        show_notes([item["error"]["detail"]] if "error" in item else [], f"{printable(item['sample'])} was not stored")
    of_results = [note for item in stored for result in item["measurement"]["results"] for note in result["warnings"]]
    show_notes(answer["warnings"] + of_results)
