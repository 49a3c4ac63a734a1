"""This module builds request bodies whose spectra are binary floats, without needing NumPy."""

import struct
from collections.abc import Iterable
from typing import Any, Literal

from assayline.client.transport import Json, to_json

ValueType = Literal["float32", "float64"]

_CODES = {"float32": "f", "float64": "d"}


def _packed(spectra: Any, value_type: ValueType) -> tuple[Json, bytes]:
    """Return the layout and the bytes of spectra that are given as lists or as an array."""
    if value_type not in _CODES:
        raise ValueError(f"{value_type!r} is not a type of packed values. Give 'float32' or 'float64'.")
    rows = spectra.tolist() if hasattr(spectra, "tolist") else spectra
    try:
        if len(lengths := {len(row) for row in rows}) != 1:
            raise ValueError("Give at least one spectrum, and all with the same number of channels.")
        layout = struct.Struct(f"<{max(lengths)}{_CODES[value_type]}")
        values = b"".join([layout.pack(*row) for row in rows])
    except (TypeError, struct.error):
        raise TypeError("Give spectra as a list of replicates, each a list of numbers, such as [[...]].") from None
    except OverflowError:
        raise ValueError(f"A value is too large for {value_type}. Check the spectra.") from None
    return {"type": value_type, "replicates": len(rows), "channels": max(lengths)}, values


def _split(measurement: Json, value_type: ValueType) -> tuple[Json, bytes]:
    """Return a measurement's fields with a layout in place of its spectra, and the bytes of those spectra."""
    fields = {name: value for name, value in measurement.items() if value is not None}
    if "spectra" not in fields:
        return fields, b""
    fields["packed"], values = _packed(fields.pop("spectra"), value_type)
    return fields, values


def pack_measurement(measurement: Json, value_type: ValueType = "float32") -> bytes:
    """Return a measurement as a packed body, to post by HTTP or to publish by MQTT.

    Args:
        measurement: The fields of `POST /v1/measurements`. Its `spectra` are lists or an array with the shape
            (replicates, channels).
        value_type: `float32` rounds each value to about seven digits, and takes half the space of `float64`.

    Raises:
        TypeError: The spectra are not lists of numbers, or a field cannot be converted to JSON.
        ValueError: The spectra differ in length, or a value is too large for the type.
    """
    fields, values = _split(measurement, value_type)
    return b"".join([to_json(fields), b"\0", values])


def pack_batch(measurements: Iterable[Json], value_type: ValueType = "float32") -> bytes:
    """Return several measurements as a packed body for `POST /v1/measurements/batch`. See `pack_measurement`."""
    parts = [_split(each, value_type) for each in measurements]
    return b"".join([to_json({"measurements": [fields for fields, _ in parts]}), b"\0", *(each for _, each in parts)])
