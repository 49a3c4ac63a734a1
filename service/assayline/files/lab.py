"""Lab values in a table of their own, matched to the spectra by sample id."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from assayline.chemometrics.arrays import Vector
from assayline.chemometrics.errors import some_of
from assayline.formats.cells import plain
from assayline.formats.errors import FileError, quoted
from assayline.formats.options import without_extension
from assayline.formats.replicates import stems
from assayline.formats.table import UNNAMED, Column, Table


@dataclass(frozen=True, eq=False)
class Match:
    """`lab_ids` has, for each spectrum, the id under which the lab's table knows it, or None."""

    lab_ids: list[str | None]
    by_stem: bool
    rows: dict[str, list[int]]

    def values(self, of_table: Vector) -> Vector:
        """For each spectrum, from the values of the table's rows."""
        wanted = filter(None, dict.fromkeys(self.lab_ids))
        known = {name: set(own[~np.isnan(own)].tolist()) for name in wanted for own in [of_table[self.rows[name]]]}
        if conflicts := [f"{name} ({', '.join(map(str, sorted(own)))})" for name, own in known.items() if len(own) > 1]:
            raise FileError(
                "conflicting_reference",
                f"The lab's table has different values for one sample: {some_of(conflicts)}. "
                "Keep one row a sample, with the mean if they are repeated analyses.",
            )
        return np.array([min(known.get(name or "", ()), default=np.nan) for name in self.lab_ids])


def id_column(
    table: Table, given: str | None, likely: str | None, values: Column | None, option: str = "reference_sample_column"
) -> Column:
    if given is not None:
        return table.require(given, option)
    found = (table.find(likely) if likely else None) or table.sample_column()
    if found is not None and found in table.columns and not found.is_index:
        return found
    # A first column that just counts the rows would match numbered samples, and match them wrongly.
    first = next((column for column in table.columns if not column.is_index), values)
    if first and first is not values and first.cells != [str(n + 1) for n in range(len(first.cells))]:
        return first
    names = ", ".join(quoted(column.name or UNNAMED) for column in table.columns[:20])
    raise FileError("missing_column", f"No column of sample ids was found among {names}. Name it in {option}.")


def _loosely(name: str) -> str:
    """Spreadsheets drop the zeros of 007 and add one to 7.0, and people vary the case."""
    bare = without_extension(name).casefold()
    return match[1] if (match := re.fullmatch(r"0*(\d+?)(\.0)?", bare)) else bare


def _finder(ids: Sequence[str], rows: dict[str, list[int]]) -> Callable[[str], str | None]:
    alike: dict[str, set[str]] = defaultdict(set)
    for name in rows:
        alike[_loosely(name)].add(name)
    taken = set(ids)

    def find(name: str) -> str | None:
        if name in rows:
            return name
        candidates = alike.get(_loosely(name), set())
        return min(candidates) if len(candidates) == 1 and not candidates <= taken else None

    return find


def match_ids(ids: Sequence[str], column: Column, use_stems: bool) -> Match:
    """By the whole id or, if that matches more spectra, by the id less its replicate's suffix."""
    rows: dict[str, list[int]] = defaultdict(list)
    for row, cell in enumerate(column.cells):
        if name := plain(cell):
            rows[name].append(row)
    whole = list(map(_finder(ids, rows), ids))
    if use_stems:
        bare = stems(ids)
        by_stem = list(map(_finder(bare, rows), bare))
        if by_stem.count(None) < whole.count(None):
            return Match(by_stem, True, dict(rows))
    return Match(whole, False, dict(rows))
