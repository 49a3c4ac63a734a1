"""Measurements paired with their lab results."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import select, text
from sqlalchemy.orm import Session

from assayline.measurements.results import Result
from assayline.measurements.spectra import LiveSensor
from assayline.measurements.submission import Posted
from assayline.measurements.tables import Measurement, RawValues
from assayline.products.tables import Analyte
from assayline.sensors.tables import Sensor

MOST_LAB_RESULTS = 20_000
"""An analyte's older ones are not looked at."""

MOST_MEASUREMENTS_OF_A_SAMPLE = 20
MOST_REPEATS = 5000
"""Pairs beyond the first of each lab result, in one query."""

_FILTERS = {"sensor_id": "sensor_id =", "since": "measured_at >=", "until": "measured_at <"}

# "+ 0" keeps the planner from walking the whole feed in order, in the hope of meeting the sample soon.
_PAIRS = f"""
WITH lab AS (
    SELECT * FROM lab_results WHERE analyte_id = :analyte ORDER BY id DESC LIMIT {MOST_LAB_RESULTS}
), met AS (
    SELECT lab.*, position, least(measured_at, received_at) AS moment
    FROM lab JOIN measurements ON measurements.id = measurement_id WHERE {{wanted}}
    UNION ALL
    SELECT lab.*, position, moment FROM lab, LATERAL (
        SELECT position, least(measured_at, received_at) AS moment FROM measurements
        WHERE sample = lab.sample AND product_id = :product AND {{wanted}}
        ORDER BY position + 0 LIMIT {MOST_MEASUREMENTS_OF_A_SAMPLE}
    ) AS of_sample WHERE measurement_id IS NULL
), latest AS (
    SELECT DISTINCT ON (position) * FROM met ORDER BY position, created_at DESC, id DESC
), standing AS (
    SELECT *, max(moment) OVER of_result AS last_moment, max(position) OVER of_result AS last_position
    FROM latest WHERE :with_withdrawn OR NOT withdrawn WINDOW of_result AS (PARTITION BY id)
), chosen AS (
    SELECT *, dense_rank() OVER (ORDER BY last_moment DESC, last_position DESC) AS recency
    FROM standing ORDER BY recency LIMIT :most + {MOST_REPEATS}
)
SELECT position, m.id, sensor_id, m.sample, m.measured_at, greatest(received_at, created_at),
       chosen.id, value, withdrawn, results
FROM chosen JOIN measurements AS m USING (position) WHERE recency <= :most ORDER BY moment, position
"""


class Pair(NamedTuple):
    """`known_at` is when the later of the two arrived. `result` is the measurement's for this analyte, if any."""

    position: int
    measurement_id: UUID
    sensor_id: UUID
    sample: str | None
    measured_at: datetime
    known_at: datetime
    lab_result_id: UUID
    reference: float
    withdrawn: bool
    result: Result | None

    @property
    def subject(self) -> object:
        """Equal for the pairs of one sample, also if its value was posted for each of its measurements."""
        return (self.sample, self.reference) if self.sample else self.lab_result_id

    @property
    def other_name(self) -> str:
        """In a data set, for a sample that has no name, or whose name is taken."""
        return f"{self.sample or 'lab'} {str(self.lab_result_id)[-8:]}"


class Selection(NamedTuple):
    """Which of an analyte's measurements."""

    analyte: Analyte
    sensor_id: UUID | None = None
    since: datetime | None = None
    until: datetime | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: value for name in _FILTERS if (value := getattr(self, name)) is not None}

    def as_sql(self, placeholder: str = ":{}") -> list[str]:
        return [f"{_FILTERS[name]} {placeholder.format(name)}" for name in self.parameters]

    def conditions(self) -> list[Any]:
        own = [text(f"measurements.{each}") for each in self.as_sql()]
        given = [
            condition.bindparams(**{name: value})
            for condition, (name, value) in zip(own, self.parameters.items(), strict=True)
        ]
        return [Measurement.product_id == self.analyte.product_id, *given]


def result_for(analyte: Analyte, results: Any) -> Result | None:
    return next((result for result in results if result["analyte"] == analyte.name), None)


def find_pairs(session: Session, selection: Selection, most: int, with_withdrawn: bool = False) -> list[Pair]:
    """Those of the `most` latest lab results, in the order in which they were measured. Control samples have none."""
    analyte, wanted = selection.analyte, " AND ".join(["control IS NULL", *selection.as_sql()])
    given = {"analyte": analyte.id, "product": analyte.product_id, **selection.parameters}
    rows = session.execute(text(_PAIRS.format(wanted=wanted)), given | {"most": most, "with_withdrawn": with_withdrawn})
    return [Pair._make([*row[:-1], result_for(analyte, row[-1])]) for row in rows]


def posted_values(session: Session, positions: Sequence[int]) -> Iterator[tuple[int, Posted, LiveSensor]]:
    """In the order given, for those whose spectra are still kept."""
    sensors: dict[UUID, LiveSensor] = {}
    raw = RawValues
    columns = (raw.packed, raw.channels, raw.has_axis, raw.predicted, raw.signal, raw.axis_unit)
    joined = select(raw.position, Measurement.sensor_id, *columns).join(
        Measurement, Measurement.position == raw.position
    )
    for start in range(0, len(positions), 1000):
        part = positions[start : start + 1000]
        found: dict[int, Any] = {row[0]: row for row in session.execute(joined.where(raw.position.in_(part)))}
        for position, sensor_id, *values in (found[position] for position in part if position in found):
            if sensor_id not in sensors:
                sensors[sensor_id] = LiveSensor.of(session.get_one(Sensor, sensor_id))
            yield position, Posted.unpack(*values), sensors[sensor_id]
