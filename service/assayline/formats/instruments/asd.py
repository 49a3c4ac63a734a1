"""Read the files of ASD spectrometers, such as the FieldSpec and LabSpec, with the optional pyASDReader library.

Whatever type a file states, it stores the detector's counts for the target and for the white reference. Only their
ratio is a reflectance.
"""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from assayline.formats.cells import name_key
from assayline.formats.errors import FileError, damaged, quoted
from assayline.formats.foreign import missing_extra
from assayline.formats.table import Table, instrument_table

_EXPORT = "export it from ViewSpec Pro or Indico as text"
_RATIOS = {"dt_REF_TYPE": "reflectance", "dt_TRANS_TYPE": "transmittance"}
"""The signal of the ratio, for each type of file that was saved as one."""


def _open(content: bytes) -> Any:
    """Return the library's reading of the file, in which a part that does not parse is None."""
    try:
        # On import, the library would create a log file in the working directory and send all logging to it.
        with patch("logging.FileHandler"), patch("logging.basicConfig"):
            from pyASDReader import ASDFile
    except ImportError:
        raise missing_extra("an ASD spectrum", _EXPORT) from None
    logging.getLogger("pyASDReader").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # Windows keeps a file that is open.
        path = Path(folder) / "spectrum.asd"  # The library reads only from a path.
        path.write_bytes(content)
        try:
            return ASDFile(str(path))
        except Exception as error:  # The library has no exception class of its own.
            raise damaged(f"it starts as an ASD file, but does not parse ({type(error).__name__})") from None


def _unsupported(reason: str) -> FileError:
    """Return the error for a sound file that is not read. `reason` completes "The ASD file"."""
    return FileError("unreadable_file", f"The ASD file {reason}. Measure it as reflectance, or {_EXPORT}.")


def _signal(scan: Any, block: str | None) -> str:
    """Return the signal of the target's ratio to the white reference, or reject a file that has no such ratio."""
    if not scan.referenceFileHeader.referenceFlag:
        raise _unsupported("holds raw counts and no white reference")
    if signal := _RATIOS.get(scan.metadata.dataType.name):
        return signal
    if block is not None and name_key(block) in _RATIOS.values():
        return name_key(block)
    raise FileError(
        "unknown_block",
        "The ASD file was saved as raw counts, radiance or another signal that is no ratio"
        f"{'' if block is None else f', and has no block {quoted(block)}'}. If its white reference belongs to this "
        "scan, give block=reflectance to divide by it.",
    )


@np.errstate(all="ignore")
def read_asd(content: bytes, block: str | None = None) -> list[Table]:
    """Return the table of the target's counts divided by those of the white reference."""
    if content[:3] in (b"ASD", b"as9"):
        raise _unsupported("is of a revision that Assayline does not read")
    scan = _open(content)
    if (header := scan.metadata) is None:
        raise FileError(
            "unreadable_file",
            f"The ASD file's header is incomplete, or has settings that are not known. Copy it again, or {_EXPORT}.",
        )
    if header.dataFormat.name != "df_DOUBLE":  # The library takes all values for doubles.
        raise _unsupported("does not store its values in double precision")
    parts = (scan.spectrumData, scan.referenceData)
    target, reference = (None if part is None else part.spectra for part in parts)
    if target is None or reference is None:
        raise damaged("it starts as an ASD file, but its spectrum or its white reference is incomplete")
    signal = _signal(scan, block)
    axis = header.channel1Wavelength + header.wavelengthStep * np.arange(header.channels, dtype=float)
    if (reference == 0).any():
        raise _unsupported(f"has a white reference of 0 at {axis[reference == 0][0]:g} nm")
    table = instrument_table(axis, (target / reference)[None, :], "nm", signal, {})
    if alarms := [alarm.name.replace("_", " ") for alarm in header.flags2]:
        table.warnings.append(f"The instrument reported {', '.join(alarms)}. Check the spectrum, or measure it again.")
    return [replace(table, block=signal, blocks=[signal])]
