"""The wide text table: a header that names the wavelengths, and one spectrum a row."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from statistics import median_high
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from assayline.formats.cells import DecimalMark, channel, is_number, name_key, number, plain
from assayline.formats.errors import FileError, quoted
from assayline.formats.table import Column, Table
from assayline.formats.text import decode

DELIMITERS = ("\t", ";", "|", ",", " ")
LOOK_AHEAD = 100
LONGEST_WAVELENGTH_NM = 3000
"""An axis that reaches beyond this is taken to be in cm⁻¹."""

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_SUMMARY_LABELS = {"total", "totals", "sum", "mean", "average"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Without empty rows, and without empty cells at the ends of the others."""
    lines = (match[0] for match in _LINE.finditer(text))  # A StringIO would copy the text at four bytes a letter.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            while cells and not plain(cells[-1]):
                cells.pop()
            if cells:
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise FileError(
            "unreadable_file", f"Line {reader.line_num} is no row of a table ({error}). Check its quotes."
        ) from None


def _delimiter(text: str) -> str:
    """The one that splits the file's first rows into the most numbers."""
    start = text[:300_000]

    def numbers(delimiter: str) -> int:
        if delimiter not in start:
            return 0
        try:
            rows = list(islice(_rows(start, delimiter), LOOK_AHEAD))
        except FileError:
            return 0
        return sum(is_number(cell) for row in rows for cell in row.cells[:40])

    return max(DELIMITERS, key=numbers)


def _decimal_mark(rows: list[Row], columns: list[int]) -> DecimalMark:
    cells = [row.cells[i] for row in rows[:20] for i in columns[:200] if i < len(row.cells)]
    numbers = [cell for cell in cells if is_number(cell)]
    return "," if sum("," in cell for cell in numbers) > sum("." in cell for cell in numbers) else "."


def unit_of(axis: NDArray[np.float64]) -> Literal["nm", "cm-1"]:
    return "cm-1" if axis.max(initial=0) > LONGEST_WAVELENGTH_NM else "nm"


def _axis(names: list[str], mark: DecimalMark) -> tuple[NDArray[np.float64], Literal["nm", "cm-1"]]:
    channels = [found for name in names if (found := channel(name, mark))]
    axis = np.array([position for position, _ in channels])
    units = {unit for _, unit in channels if unit}
    if len(units) > 1:
        raise FileError("invalid_axis", "The header mixes nm and cm-1. Write all channels in one unit.")
    return axis, units.pop() if units else unit_of(axis)


def _spectrum(row: Row, columns: list[int], names: list[str], mark: DecimalMark) -> NDArray[np.float64]:
    cells = [row.cells[i] for i in columns]
    joined = "\n".join(cells)
    if not re.search("[_,]" if mark == "." else "[_.]", joined):
        try:
            values = np.array(joined.replace(",", ".").split("\n"), dtype=float)
            if len(values) == len(cells) and np.isfinite(values).all():
                return values
        except ValueError:
            pass
    slow = [number(cell, mark) for cell in cells]
    for value, cell, column in zip(slow, cells, columns, strict=True):
        if value is None or not np.isfinite(value):
            raise FileError(
                "invalid_cell",
                f"Line {row.line}, column {quoted(names[column])}: {quoted(cell)} is not a finite number. "
                "A spectrum must be complete: correct the value, or remove the row.",
            )
    return np.array(slow, dtype=float)


def _is_data(row: Row, names: list[str], spectral: list[int]) -> bool:
    """False for a note, a repeated header or a row of totals."""
    if row.cells == names or name_key(row.cells[0]) in _SUMMARY_LABELS:
        return False
    if not spectral:
        return any(map(is_number, row.cells))
    return any(is_number(row.cells[i]) for i in spectral if i < len(row.cells))


def _full_width(row: Row, names: list[str], spectral: list[int]) -> Row:
    if len(row.cells) > len(names) or (spectral and len(row.cells) <= spectral[-1]):
        raise FileError(
            "ragged_row",
            f"Line {row.line} has {len(row.cells)} values, and the header {len(names)}. Complete or remove "
            "the row; if a value holds the separator, such as a decimal comma, put it in quotes.",
        )
    return Row(row.line, row.cells + [""] * (len(names) - len(row.cells)))


def read_delimited(content: bytes) -> Table:
    text, warnings = decode(content)
    text = re.sub(r"\Asep=.(?=[\r\n])", "", text)
    rows = _rows(text, _delimiter(text))
    first = list(islice(rows, LOOK_AHEAD))
    width = median_high([len(row.cells) for row in first if any(map(is_number, row.cells))] or [1])
    top = next((i for i, row in enumerate(first) if len(row.cells) >= 0.8 * width), None)
    if top is None or top + 1 == len(first):
        raise FileError("empty_file", "The file has no rows below a header. Give one spectrum a row.")
    names, body = first[top].cells, first[top + 1 :]

    spectral = [i for i, name in enumerate(names) if channel(name, ".") or channel(name, ",")]
    if len(spectral) < 3:
        spectral = []
    mark = _decimal_mark(body, spectral or list(range(len(names))))
    spectral = [i for i in spectral if channel(names[i], mark)]
    others = sorted(set(range(len(names))) - set(spectral))
    if stray := [i for i in others if spectral and spectral[0] < i < spectral[-1] and plain(names[i])]:
        raise FileError(
            "invalid_axis",
            f"Column {stray[0] + 1}, {quoted(names[stray[0]])}, stands between wavelengths but is none. "
            "Correct its header, or move it before or after the spectrum.",
        )

    columns = [Column(plain(names[i]), []) for i in others]
    spectra, lines, skipped = [], [], []
    for row in chain(body, rows):
        if not _is_data(row, names, spectral):
            skipped.append(str(row.line))
            continue
        row = _full_width(row, names, spectral)
        spectra.append(_spectrum(row, spectral, names, mark) if spectral else np.empty(0))
        lines.append(row.line)
        for column, i in zip(columns, others, strict=True):
            column.cells.append(row.cells[i])
    if not lines:
        raise FileError("empty_file", "The file has no rows of numbers below its header. Check the export.")
    if skipped:
        warnings.append(f"Lines with no measurement were skipped ({len(skipped)}): {', '.join(skipped[:10])}.")
    axis, unit = _axis([names[i] for i in spectral], mark)
    return Table(axis, unit, np.array(spectra), columns, lines, mark, warnings)
