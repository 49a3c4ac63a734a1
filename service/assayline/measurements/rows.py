"""A decided measurement: as a row for the database, and as the JSON of `MeasurementOut`."""

from datetime import datetime
from typing import Any, NamedTuple

import orjson

from assayline.measurements.tables import Verdict


class Row(NamedTuple):
    """`metadata` and `results` are JSON text, which is stored and answered without being parsed again."""

    id: str
    sensor: str
    product: str
    lot: str | None
    sample: str | None
    request_id: str | None
    measured_at: datetime
    received_at: datetime
    replicates: int
    verdict: Verdict
    control: str | None
    metadata: str | None
    results: bytes

    @property
    def moment(self) -> datetime:
        """When it was measured, as far as that can be believed: a gateway's clock may be ahead."""
        return min(self.measured_at, self.received_at)

    def fields(self) -> dict[str, Any]:
        metadata = None if self.metadata is None else orjson.Fragment(self.metadata)
        return dict(zip(self._fields, (*self[:-2], metadata, orjson.Fragment(self.results)), strict=False))


def to_json(value: object) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_UTC_Z)
