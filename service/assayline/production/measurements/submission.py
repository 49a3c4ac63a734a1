"""A posted measurement, in the compact form in which it is queued, scored and stored."""

import hashlib
import struct
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
import orjson

from assayline.auth.callers import Caller
from assayline.chemometrics.arrays import Matrix, Vector
from assayline.chemometrics.spectra.axes import AxisUnit
from assayline.chemometrics.spectra.signals import Signal
from assayline.core.fields import casefolded
from assayline.production.measurements.live_calibration import LiveSensor
from assayline.production.measurements.schemas import MeasurementIn

FLOAT = np.dtype("<f8")
"""Spectra and axes are held as little-endian float64."""
_SINGLE = np.dtype("<f4")


def _to_matrix(rows: list[list[float]]) -> Matrix:
    """Convert rows of equal length to a read-only matrix, in half the time that `numpy.array` takes."""
    layout = f"<{len(rows[0])}d"
    return np.ndarray((len(rows), len(rows[0])), FLOAT, b"".join([struct.pack(layout, *row) for row in rows]))


@dataclass(slots=True, eq=False)
class RawValues:
    """The values that a decision is made from: spectra, an instrument's own predictions, or both.

    `spectra` has the shape (replicates, channels), and `predicted` is keyed by analyte. `axis`, `signal` and
    `axis_unit` are None unless the measurement states them in place of the sensor's.
    """

    spectra: Matrix | None
    axis: Vector | None
    predicted: dict[str, list[float]] | None
    signal: Signal | None = None
    axis_unit: AxisUnit | None = None
    repeats: int | None = None
    """The length of the run of identical measurements that this one belongs to, if it is suspiciously long."""
    value_bytes: int | None = None
    """This is 4 if the spectra were sent as float32, and are stored so. In memory they are always float64."""

    @property
    def replicates(self) -> int:
        """The number of spectra or, without spectra, the largest number of predictions for an analyte."""
        return len(self.spectra) if self.spectra is not None else max(map(len, (self.predicted or {}).values()))

    @property
    def channels(self) -> int:
        """The length of each spectrum, or 0 without spectra."""
        return 0 if self.spectra is None else int(self.spectra.shape[1])

    def predicted_for(self, analyte: str) -> list[float] | None:
        """Return the instrument's predictions for an analyte, ignoring the case of its name."""
        return next(
            (each for name, each in (self.predicted or {}).items() if casefolded(name) == casefolded(analyte)), None
        )

    def axis_and_sensor(self, sensor: LiveSensor) -> tuple[bytes | None, LiveSensor]:
        """Return the packed axis and the sensor, overridden by any axis, unit or signal stated here."""
        if self.signal or self.axis_unit:
            sensor = replace(sensor, signal=self.signal or sensor.signal, axis_unit=self.axis_unit or sensor.axis_unit)
        return sensor.axis if self.axis is None else self.axis.tobytes(), sensor

    def pack(self) -> bytes:
        """Return the bytes to store: the spectra row by row as they were sent, and then the axis if there is one."""
        if self.spectra is None:
            return b""
        packed = (self.spectra.astype(_SINGLE) if self.value_bytes else self.spectra).tobytes()
        return packed if self.axis is None else packed + self.axis.tobytes()

    def content(self) -> bytes:
        """Return the spectra and any axis as float64. These bytes are the same however the values were sent."""
        return b"".join([values.tobytes() for values in (self.spectra, self.axis) if values is not None])

    @classmethod
    def unpack(
        cls,
        packed: bytes,
        channels: int,
        has_axis: bool,
        predicted: dict[str, list[float]] | None,
        signal: Signal | None = None,
        axis_unit: AxisUnit | None = None,
        value_bytes: int | None = None,
    ) -> "RawValues":
        """Rebuild the values from the columns of `StoredRawValues`."""
        if not channels:
            return cls(None, None, predicted)
        end = len(packed) - has_axis * channels * FLOAT.itemsize
        spectra = np.frombuffer(packed[:end], f"<f{value_bytes or 8}").astype(FLOAT, copy=False).reshape(-1, channels)
        axis = np.frombuffer(packed[end:], FLOAT) if has_axis else None
        return cls(spectra, axis, predicted, signal, axis_unit if has_axis else None, value_bytes=value_bytes)


@dataclass(slots=True, eq=False)
class Submission:
    """A valid measurement that waits to be decided. Its sensor and product have not been looked up yet."""

    caller: Caller
    sensor: str
    product: str | None
    raw: RawValues
    request_id: str | None
    lot: str | None
    sample: str | None
    measured_at: datetime | None
    metadata: str | None
    received_at: datetime
    control: str | None = None

    @classmethod
    def of(cls, request: MeasurementIn, caller: Caller) -> "Submission":
        """Convert a request to a submission. This empties `request.spectra` to free its memory."""
        raw = RawValues(
            spectra=None if request.spectra is None else _to_matrix(request.spectra),
            axis=None if request.axis is None else np.array(request.axis, FLOAT),
            predicted=request.predicted or None,
            signal=request.signal,
            axis_unit=request.axis_unit,
        )
        (request.spectra or []).clear()  # As lists they take four times the memory, and the request may have to wait.
        return cls(
            caller,
            request.sensor,
            request.product,
            raw,
            request.request_id,
            request.lot,
            request.sample,
            request.measured_at,
            None if request.metadata is None else orjson.dumps(request.metadata, option=orjson.OPT_SORT_KEYS).decode(),
            datetime.now(UTC),
            request.control,
        )

    @property
    def moment(self) -> datetime:
        """The time of measuring, but no later than the arrival, because a gateway's clock may be ahead."""
        return min(self.measured_at, self.received_at) if self.measured_at else self.received_at

    def digest(self) -> str:
        """Return a hash that is equal for a retry of the same content, however that is laid out or packed."""
        raw = self.raw
        predicted = {casefolded(name): values for name, values in (raw.predicted or {}).items()}
        fields = (casefolded(self.product or ""), self.lot, self.sample, self.measured_at, raw.channels, predicted)
        hashed = hashlib.sha256(orjson.dumps((*fields, raw.axis is None), option=orjson.OPT_SORT_KEYS))
        hashed.update((self.metadata or "null").encode())
        hashed.update(raw.content())
        hashed.update(f"{raw.signal or ''}{raw.axis_unit or ''}{self.control or ''}".encode())
        return hashed.hexdigest()[:32]
