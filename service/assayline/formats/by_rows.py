"""The table with one spectrum a row, under a header that names the wavelengths; or with no spectra at all."""

import re
from statistics import median_high
from typing import NamedTuple

import numpy as np

from assayline.formats import bounds
from assayline.formats.cells import channel, is_missing, is_number, is_summary, likely_position, name_key, plain
from assayline.formats.errors import FileError, quoted
from assayline.formats.grid import Grid, Parsed, Row, some_cells
from assayline.formats.quantities import looks_like_wavelengths, signal_named, unit_named, unit_of, without_strangers
from assayline.formats.table import SAMPLE_COLUMNS, Column, Table, summary_warning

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


def _channel_names(names: list[str]) -> dict[int, str]:
    """By column. Any prefix will do, as in `abs_1100`, if enough columns share it."""
    known = {i: name for i, name in enumerate(names) if likely_position(name) is not None}
    if len(known) >= FEWEST_PREFIXED and not any(re.search(r"\d_\d", name) for name in names):
        return known
    by_prefix: dict[str, dict[int, str]] = {}
    for i, name in enumerate(names):
        if (match := _PREFIXED.fullmatch(re.sub(r"(?<=\d{3})_(?=\d)", ".", plain(name)))) and likely_position(
            match[2]
        ) is not None:
            by_prefix.setdefault(match[1].casefold(), {})[i] = match[2]
    prefixed = max(by_prefix.values(), key=len, default={})
    if len(prefixed) >= FEWEST_PREFIXED and looks_like_wavelengths(
        [likely_position(n) or 0 for n in prefixed.values()]
    ):
        return prefixed
    return known if len(known) >= 3 else {}


def _header_of(row: Row) -> Header:
    found = _channel_names(row.cells)
    positions = {i: likely_position(name) or 0.0 for i, name in found.items()}
    spectral = list(found)[without_strangers(list(positions.values()))]
    strangers = sorted(set(found) - set(spectral))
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
    if len(wide[0].cells) == width - 1 and all(grid.starts_with_quote(row) for row in grid.head[:3]):
        wide[0] = Row(wide[0].line, ["", *wide[0].cells])  # R's write.table gives its row names no header.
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


def _is_header_again(line: int, cells: list[str], names: list[str], same_axis: bool) -> bool:
    """Files that were pasted together repeat their header. If it differs, the rows below mean something else."""
    if cells == names and same_axis:
        return True
    words = {name_key(name) for name in names if plain(name)}
    if len(words & {name_key(cell) for cell in cells}) < max(1, min(2, len(words))):
        return False
    raise FileError(
        "second_header",
        f"Line {line} is a second header, and differs from the first. Save each table as a file of its own.",
    )


def _is_data(row: Row, header: Header, is_amid_data: bool) -> bool:
    """False for a note. Amid a lab's values, a mistyped one must be named, not passed over."""
    if not header.spectral:
        if is_amid_data and any(re.fullmatch(r"\S*\d\S*", cell) and len(cell) < 9 for cell in row.cells[1:]):
            return True
        if len(row.cells) == 1 and len(header.names) == 2:  # An id with no value, rather than a note.
            return " " not in row.cells[0].strip() and any(map(str.isdigit, row.cells[0]))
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


def _axis(header: Header, grid: Grid, others: list[int]) -> tuple[list[float], str | None]:
    names, spectral = header.names, header.spectral
    if stray := [i for i in others if spectral and spectral[0] < i < spectral[-1] and plain(names[i])]:
        raise FileError(
            "invalid_axis",
            f"Column {stray[0] + 1}, {quoted(names[stray[0]])}, stands between wavelengths but is none. "
            "Correct its header, or move it before or after the spectrum.",
        )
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


def read_by_rows(grid: Grid, header: Header, is_lab: bool = False) -> Table:
    names, spectral = header.names, header.spectral
    others = sorted(set(range(len(names))) - set(spectral))
    grid.learn_mark([row for row in grid.head if row.line > header.line], spectral or others)
    positions, unit = _axis(header, grid, others)
    axis = np.array(positions)

    in_one_piece = bool(spectral) and spectral[-1] - spectral[0] + 1 == len(spectral)
    block = range(spectral[0], spectral[-1] + 1) if in_one_piece else range(0)
    own_names, values, repeated_axis = [names[i] for i in others], bytearray(), axis.tobytes()
    rows, lines, skipped, summaries = [], list[int](), [], list[str]()
    words = {plain(name).casefold() for name in own_names} - {""}
    for row in grid.rows(header.line, block, len(names)):
        if isinstance(row, Parsed):
            cells, same_axis = row.cells, row.numbers == repeated_axis
        else:
            cells, same_axis = [row.cell(i) for i in others], all(row.cell(i) == names[i] for i in spectral)
        may_be_header = not words.isdisjoint(cell.strip().casefold() for cell in cells)
        if others[:1] == [0] and is_summary(cells[0], bool(summaries)):
            summaries.append(cells[0])
        elif (
            (spectral and same_axis and not may_be_header)
            or (may_be_header and _is_header_again(row.line, cells, own_names, same_axis))
            or (isinstance(row, Row) and not _is_data(row, header, is_lab and bool(lines)))
        ):
            skipped.append(str(row.line))
        else:
            if isinstance(row, Row):
                _check_width(row, header)
            values += (
                row.numbers if isinstance(row, Parsed) else grid.numbers(row, spectral, names) if spectral else b""
            )
            rows.append(cells)
            lines.append(row.line)
            bounds.check_values(len(lines) * len(spectral))
    while summaries and rows and is_summary(rows[-1][0], beside_one=True):
        summaries.append(rows.pop()[0])
        lines.pop()
    if not lines:
        raise FileError("empty_file", "The file has no rows of numbers below its header. Check the export.")

    warnings = header.warnings + summary_warning(summaries)
    if skipped:
        warnings.append(f"Lines with no measurement were skipped ({len(skipped)}): {', '.join(skipped[:10])}.")
    columns = [Column(plain(name), list(cells)) for name, *cells in zip(own_names, *rows, strict=True)]
    spectra = np.frombuffer(values)[: len(lines) * len(spectral)].reshape(len(lines), len(spectral))
    prefix = re.split(r"[ _.:-]*\d", plain(names[spectral[0]]))[0] if spectral else ""
    stated = prefix if len(prefix) > 1 and signal_named(prefix) else None
    table = Table(axis, unit_of(axis), spectra, columns, lines, grid.mark, warnings, stated_signal=stated)
    return table.with_unit(unit)
