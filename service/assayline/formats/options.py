"""What a reader is given: named bytes, and the options that settle what a file leaves open."""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

from assayline.formats.cells import DecimalMark

Orientation = Literal["rows", "columns"]

_EXTENSION = re.compile(r"\.(csv|tsv|txt|dat|asc|prn|dpt|sam|spc|j?dx|jcm|jcamp|xls[xmb]?|ods)$", re.IGNORECASE)


def without_extension(name: str) -> str:
    """OPUS numbers its files `.0`, `.1` and so on. That is a replicate's number, and stays."""
    return _EXTENSION.sub("", name) or name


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
