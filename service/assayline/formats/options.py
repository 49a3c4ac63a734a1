"""What a reader is given: named bytes, and the options that settle what a file leaves open."""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

from assayline.formats.cells import DecimalMark, name_key
from assayline.formats.errors import FileError, quoted

Orientation = Literal["rows", "columns"]

_EXTENSION = re.compile(r"\.(csv|tsv|txt|dat|asc|prn|dpt|sam|spc|j?dx|jcm|jcamp|xls[xmb]?|ods)$", re.IGNORECASE)


def without_extension(name: str) -> str:
    """OPUS numbers its files `.0`, `.1` and so on. That is a replicate's number, and stays."""
    return _EXTENSION.sub("", name) or name


def sheet_named(wanted: str, names: list[str]) -> str:
    found = [name for name in names if name == wanted] or [name for name in names if name_key(name) == name_key(wanted)]
    if not found and wanted in map(str, range(1, len(names) + 1)):
        found = [names[int(wanted) - 1]]
    if not found:
        listed = ", ".join(map(quoted, names[:20]))
        raise FileError("unknown_sheet", f"There is no sheet {quoted(wanted)}. The sheets are {listed}.")
    return found[0]


class NamedBytes(NamedTuple):
    """The name labels spectra and messages. It never chooses the reader, and is never a path on disk."""

    name: str
    content: bytes


@dataclass(frozen=True)
class ReadOptions:
    sheet: str | None = None
    block: str | None = None
    orientation: Orientation | None = None
    decimal_mark: DecimalMark | None = None
    encoding: str | None = None
    spectra: bool = True
    """False for a laboratory's table, in which no number is a wavelength."""
