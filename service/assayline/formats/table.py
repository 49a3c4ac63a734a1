"""The table that every reader returns, and the lookup of its named columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from assayline.formats.cells import DecimalMark, is_missing, name_key, number, plain
from assayline.formats.errors import FileError, quoted

SAMPLE_COLUMNS = ("sampleid", "sample", "samplename", "samplecode", "sampleno", "samplenumber", "id", "name")
LONGEST_ID = 200


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table:
    """One row a spectrum. `lines` gives each row's line in the file; `axis` is empty if there are no spectra."""

    axis: NDArray[np.float64]
    axis_unit: Literal["nm", "cm-1"]
    spectra: NDArray[np.float64]
    columns: list[Column]
    lines: list[int]
    decimal_mark: DecimalMark
    warnings: list[str]

    def find(self, name: str) -> Column | None:
        """By its name; else by its name less a unit, so that `fat` finds `Fat (%)`."""
        wanted = name_key(name)
        found = [column for column in self.columns if name_key(column.name) == wanted] or [
            column for column in self.columns if re.sub(r"(\(.*\)|\[.*\]|%)$", "", name_key(column.name)) == wanted
        ]
        if len(found) > 1:
            found = [column for column in found if column.name == name] or found
        if len(found) > 1:
            raise FileError(
                "ambiguous_column",
                f"The file has {len(found)} columns named {quoted(name)}. Rename all but one.",
            )
        return found[0] if found else None

    def require(self, name: str, option: str) -> Column:
        if column := self.find(name):
            return column
        names = ", ".join(quoted(column.name) for column in self.columns[:20]) or "none"
        raise FileError(
            "missing_column",
            f"The file has no column {quoted(name)}. Its columns beside the spectrum are: {names}. "
            f"Name the right one in {option}; the file must have one spectrum a row.",
        )

    def sample_column(self, candidates: Sequence[str] = SAMPLE_COLUMNS) -> Column | None:
        for name in candidates:
            if column := self.find(name):
                return column
        unnamed = self.columns[0] if self.columns and not self.columns[0].name else None
        return unnamed if unnamed and any(map(plain, unnamed.cells)) else None

    def ids(self, column: Column) -> list[str]:
        ids = [plain(cell) for cell in column.cells]
        for line, sample in zip(self.lines, ids, strict=True):
            if not 0 < len(sample) <= LONGEST_ID:
                raise FileError(
                    "invalid_cell",
                    f"Line {line} needs a sample id of 1 to {LONGEST_ID} characters in column "
                    f"{quoted(column.name)}. Fill it in, or name another sample_column.",
                )
        return ids

    def values(self, column: Column) -> NDArray[np.float64]:
        """NaN where the cell is missing, or is a bound such as `<0.1`."""
        values = np.full(len(column.cells), np.nan)
        for row, cell in enumerate(column.cells):
            text = plain(cell)
            if is_missing(text) or text.startswith(("<", ">", "≤", "≥")):
                continue
            value = number(text.removesuffix("%"), self.decimal_mark)
            if value is None and not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
                # Lab values are often typed with the other mark. Only 1,234 and its like are ambiguous.
                value = number(text.removesuffix("%"), "," if self.decimal_mark == "." else ".")
            if value is None or not np.isfinite(value):
                raise FileError(
                    "invalid_cell",
                    f"Line {self.lines[row]}, column {quoted(column.name)}: {quoted(cell)} is not a finite "
                    f"number with the file's decimal mark, '{self.decimal_mark}'. Correct it or empty the cell.",
                )
            values[row] = value
        return values
