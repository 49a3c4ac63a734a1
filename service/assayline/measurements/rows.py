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
    metadata: bytes | str | None
    results: bytes | str

    def fields(self) -> dict[str, Any]:
        fields = self._asdict()
        fields["metadata"] = None if self.metadata is None else orjson.Fragment(self.metadata)
        fields["results"] = orjson.Fragment(self.results)
        return fields


def to_json(value: object) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_UTC_Z)
