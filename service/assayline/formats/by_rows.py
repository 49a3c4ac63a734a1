"""The table with one spectrum a row, under a header that names the wavelengths; or with no spectra at all."""

import re
from statistics import median_high
from typing import NamedTuple

import numpy as np

from assayline.formats import bounds
from assayline.formats.cells import channel, is_missing, is_number, is_summary, name_key, plain
from assayline.formats.errors import FileError, quoted
from assayline.formats.grid import Grid, Parsed, Row, some_cells
from assayline.formats.quantities import looks_like_wavelengths, unit_named, unit_of
from assayline.formats.table import SAMPLE_COLUMNS, Column, Table

FEWEST_PREFIXED = 8
_PREFIXED = re.compile(r"([^\W\d][^\d]{0,20}?)[ _.:-]*(\d.*)")


class Header(NamedTuple):
    """`spectral` are the columns of the spectrum, and `channels` their names without any common prefix."""

    line: int
    names: list[str]
    spectral: list[int]
    channels: list[str]
    positions: list[float]
    warnings: list[str]


def _position(name: str) -> float | None:
    found = channel(name, "," if "," in name and "." not in name else ".") or channel(name, ",")
    if found and found[0] < 100 and re.search(r"\d[.,]\d{3}(?!\d)", name):
        return found[0] * 1000  # Only for telling the layout: the body's decimal mark settles 1.100 later.
    return found[0] if found else None


def _channel_names(names: list[str]) -> dict[int, str]:
    """By column. Any prefix will do, as in `abs_1100`, if enough columns share it."""
    known = {i: name for i, name in enumerate(names) if _position(name) is not None}
    if len(known) >= FEWEST_PREFIXED:
        return known
    by_prefix: dict[str, dict[int, str]] = {}
    for i, name in enumerate(names):
        if (match := _PREFIXED.fullmatch(plain(name))) and _position(match[2]) is not None:
            by_prefix.setdefault(match[1].casefold(), {})[i] = match[2]
    prefixed = max(by_prefix.values(), key=len, default={})
    if len(prefixed) >= FEWEST_PREFIXED and looks_like_wavelengths([_position(n) or 0 for n in prefixed.values()]):
        return prefixed
    return known if len(known) >= 3 else {}


def _without_strangers(found: dict[int, float]) -> tuple[list[int], list[int]]:
    """A column beside the spectrum may be headed by a number too, such as a year. It does not continue the axis."""
    columns, positions = list(found), list(found.values())
    if len(columns) < FEWEST_PREFIXED:
        return columns, []
    steps = np.diff(positions)
    usual = float(np.median(steps))
    breaks = [i for i, step in enumerate(steps) if step * usual < 0 or abs(step) > 50 * abs(usual)]
    start = max((i + 1 for i in breaks if i < 2), default=0)
    stop = min((i + 1 for i in breaks if i >= len(steps) - 2), default=len(columns))
    if not looks_like_wavelengths(positions[start:stop]):
        return columns, []
    return columns[start:stop], columns[:start] + columns[stop:]


def _header_of(row: Row) -> Header:
    found = _channel_names(row.cells)
    positions = {i: _position(name) or 0.0 for i, name in found.items()}
    spectral, strangers = _without_strangers(positions)
    warnings = [
        f"Column {i + 1}, {quoted(row.cells[i])}, does not continue the axis, and was not taken for a wavelength."
        for i in strangers
    ]
    return Header(
        row.line, row.cells, spectral, [found[i] for i in spectral], [positions[i] for i in spectral], warnings
    )


def _names_alone(wide: list[Row], head: list[Row]) -> Row:
    """The header of a table without spectra, below a letterhead that may be just as wide."""
    wordy = [row for row in wide if not any(map(is_number, some_cells(row)))]
    with_ids = [row for row in wordy if any(name_key(cell) in SAMPLE_COLUMNS for cell in row.cells)]
    below = dict(zip((row.line for row in head), head[1:], strict=False))
    over_numbers = [row for row in wordy if row.line in below and any(map(is_number, some_cells(below[row.line])))]
    return next(iter([row for row in with_ids if row in over_numbers] or with_ids or over_numbers or wide))


def find_header(grid: Grid, spectra: bool) -> Header:
    width = median_high([len(row.cells) for row in grid.head if any(map(is_number, some_cells(row)))] or [1])
    wide = [row for row in grid.head[:-1] if len(row.cells) >= 0.8 * width]
    if not wide:
        raise FileError("empty_file", "The file has no rows below a header. Give a header, and one spectrum a row.")
    first = _header_of(wide[0]) if spectra else None
    if first and not looks_like_wavelengths(first.positions) and len(wide) > 1:
        # The wavelengths may stand in a second header row, below the names or the channel numbers.
        second, above = _header_of(wide[1]), wide[0]
        numbered = bool((np.diff(first.positions) == 1).all())
        if numbered and len(second.spectral) >= FEWEST_PREFIXED and _is_even_axis(second.positions):
            return second._replace(names=[plain(name) or above.cell(i) for i, name in enumerate(second.names)])
    if first and first.spectral:
        return first
    row = _names_alone(wide, grid.head)
    return Header(row.line, row.cells, [], [], [], [])


def _is_even_axis(positions: list[float]) -> bool:
    """Unlike a spectrum of counts that merely keeps rising."""
    steps = np.diff(positions)
    return looks_like_wavelengths(positions) and bool(np.median(np.abs(np.diff(steps))) <= 0.02 * abs(np.median(steps)))


def _is_data(row: Row, header: Header) -> bool:
    """False for a note or a repeated header."""
    if row.cells == header.names:
        return False
    if not header.spectral:
        return any(is_number(cell) or is_missing(cell) or cell.startswith(("<", ">")) for cell in row.cells if cell)
    return any(is_number(row.cell(i)) for i in header.spectral)


def _check_width(row: Row, header: Header) -> None:
    if len(row.cells) > len(header.names) or (header.spectral and len(row.cells) <= header.spectral[-1]):
        raise FileError(
            "ragged_row",
            f"Line {row.line} has {len(row.cells)} values, and the header {len(header.names)}. If the file was cut "
            "short, copy it again. Else complete or remove the row; if a value holds the separator, such as a "
            "decimal comma, put it in quotes.",
        )


def _axis(header: Header, grid: Grid) -> tuple[list[float], str | None]:
    channels = [channel(name, grid.mark) for name in header.channels]
    if None in channels:
        column = header.spectral[channels.index(None)]
        raise FileError(
            "invalid_axis", f"Column {column + 1}, {quoted(header.names[column])}, is no wavelength. Correct it."
        )
    units = {each[1] for each in channels if each and each[1]}
    if len(units) > 1:
        raise FileError("invalid_axis", "The header mixes nm and cm-1. Write all channels in one unit.")
    corner = unit_named(header.names[0]) if header.spectral[:1] == [1] else None
    return [each[0] for each in channels if each], units.pop() if units else corner


def read_by_rows(grid: Grid, header: Header) -> Table:
    names, spectral = header.names, header.spectral
    others = sorted(set(range(len(names))) - set(spectral))
    if stray := [i for i in others if spectral and spectral[0] < i < spectral[-1] and plain(names[i])]:
        raise FileError(
            "invalid_axis",
            f"Column {stray[0] + 1}, {quoted(names[stray[0]])}, stands between wavelengths but is none. "
            "Correct its header, or move it before or after the spectrum.",
        )
    grid.learn_mark([row for row in grid.head if row.line > header.line], spectral or others)
    positions, unit = _axis(header, grid)
    axis = np.array(positions)

    in_one_piece = bool(spectral) and spectral[-1] - spectral[0] + 1 == len(spectral)
    block = range(spectral[0], spectral[-1] + 1) if in_one_piece else range(0)
    own_names, values = [names[i] for i in others], bytearray()
    rows, lines, skipped, repeated_header = [], [], [], axis.tobytes()
    for row in grid.rows(header.line, block, len(names)):
        if isinstance(row, Parsed):
            cells, numbers = row.cells, row.numbers
            wanted = not (others[:1] == [0] and is_summary(cells[0])) and (not cells or cells != own_names)
        elif wanted := _is_data(row, header) and not is_summary(row.cells[0]):
            _check_width(row, header)
            cells, numbers = [row.cell(i) for i in others], grid.numbers(row, spectral, names) if spectral else b""
        if not wanted or (spectral and numbers == repeated_header):
            skipped.append(str(row.line))
            continue
        rows.append(cells)
        lines.append(row.line)
        values += numbers
        bounds.check_values(len(lines) * len(spectral))
    if not lines:
        raise FileError("empty_file", "The file has no rows of numbers below its header. Check the export.")

    warnings = list(header.warnings)
    if skipped:
        warnings.append(f"Lines with no measurement were skipped ({len(skipped)}): {', '.join(skipped[:10])}.")
    columns = [Column(plain(name), list(cells)) for name, *cells in zip(own_names, *rows, strict=True)]
    spectra = np.frombuffer(values).reshape(len(lines), len(spectral))
    return Table(axis, unit_of(axis), spectra, columns, lines, grid.mark, warnings).with_unit(unit)
