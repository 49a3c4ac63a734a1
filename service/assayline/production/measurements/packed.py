"""Spectra that are sent as binary floats.

A packed body is the usual JSON, one zero byte, and then the values of every measurement that has a `packed` layout, in
order. JSON cannot hold a zero byte, so the body needs no content type, which MQTT 3.1.1 could not carry.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from assayline.chemometrics.arrays import Matrix
from assayline.core.errors import InvalidInputError
from assayline.core.json_outline import Text
from assayline.production.measurements.schemas import PackedLayout
from assayline.production.measurements.submission import FLOAT, Submission

_WIDTHS = {"float32": 4, "float64": 8}
_PLAUSIBLE = 1e12
"""No instrument reports a value of this size. Bytes in the wrong order nearly always give one, or a NaN."""


def split_body(body: Text) -> tuple[Text, memoryview]:
    """Return a body's JSON, and the bytes that follow its first zero byte."""
    if (end := body.find(0)) < 0:
        return body, memoryview(b"")
    return body[:end], memoryview(body)[end + 1 :]


def _size(layout: PackedLayout) -> int:
    return _WIDTHS[layout["type"]] * layout["replicates"] * layout["channels"]


def _wrong_length(layouts: Sequence[PackedLayout], found: int) -> InvalidInputError:
    """Return the error for values that do not fill their layouts exactly, with its likeliest cause."""
    wanted = sum(map(_size, layouts))
    if not wanted:
        remedy = "Give each measurement's layout as packed. If this is plain JSON, send it as UTF-8."
    elif not found:
        remedy = "Send the JSON, one zero byte, and then the values."
    elif found in (2 * wanted, wanted / 2):
        remedy = "Check packed.type: a float32 has 4 bytes, and a float64 has 8."
    else:
        remedy = "Check replicates and channels, and send the values as raw bytes, with no header or line end."
    return InvalidInputError(
        "wrong_packed_length", f"packed describes {wanted:,} bytes of values, and {found:,} follow the JSON. {remedy}"
    )


def _checked(sent: Matrix) -> Matrix | InvalidInputError:
    """Return spectra with absurd values as float64, for the gate to flag, or the error that they were misread."""
    if 1 / _PLAUSIBLE < np.abs(sent.byteswap()).max() < _PLAUSIBLE:
        return InvalidInputError(
            "wrong_byte_order", "The packed values make sense only as big-endian floats. Send them little-endian."
        )
    if not np.isfinite(sent).all():
        replicate, channel = np.argwhere(~np.isfinite(sent))[0]
        return InvalidInputError(
            "not_finite",
            f"Channel {channel + 1} of packed replicate {replicate + 1} is NaN or infinity. Send finite numbers.",
        )
    return sent.astype(FLOAT)


@np.errstate(invalid="ignore")  # Widening a signalling NaN would warn.
def _read(layouts: Sequence[PackedLayout], values: memoryview) -> list[Matrix | InvalidInputError]:
    """Return the spectra of each layout as float64, or their error. A run of equal layouts is converted at once."""
    if sum(map(_size, layouts)) != len(values):
        raise _wrong_length(layouts, len(values))
    spectra: list[Matrix | InvalidInputError] = []
    start = 0
    for layout, run in groupby(layouts):
        shape = len(list(run)), layout["replicates"], layout["channels"]
        sent = np.ndarray(shape, f"<f{_WIDTHS[layout['type']]}", values, start)
        start += sent.nbytes
        if -_PLAUSIBLE < sent.min() <= sent.max() < _PLAUSIBLE:
            spectra.extend(sent.astype(FLOAT))
        else:
            spectra.extend(each.astype(FLOAT) if np.abs(each).max() < _PLAUSIBLE else _checked(each) for each in sent)
    return spectra


def attach_spectra(
    items: list[Submission | InvalidInputError], layouts: dict[int, PackedLayout], values: memoryview
) -> None:
    """Give the items their packed spectra. An item whose values are at fault is replaced by its error.

    `layouts` is keyed by the items' positions, and includes those of invalid items, whose bytes are skipped. If the
    layouts do not account for every byte, no item's values can be trusted, and `InvalidInputError` is raised.
    """
    for (position, layout), spectra in zip(layouts.items(), _read(list(layouts.values()), values), strict=True):
        if isinstance(item := items[position], Submission):
            if isinstance(spectra, InvalidInputError):
                items[position] = spectra
            else:
                item.raw.spectra, item.raw.value_bytes = spectra, 4 if layout["type"] == "float32" else None
