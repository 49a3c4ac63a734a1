"""The query that pairs measurements with their lab results."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import ARRAY, Uuid, bindparam, select, text
from sqlalchemy.orm import Session

from assayline.production.measurements.live_calibration import LiveSensor
from assayline.production.measurements.rows import Result
from assayline.production.measurements.submission import RawValues
from assayline.production.measurements.tables import RAW_COLUMNS, Measurement, StoredRawValues
from assayline.registry.products.tables import Analyte
from assayline.registry.sensors.tables import Sensor

MAX_LAB_RESULTS = 20_000
"""A query considers only this many of an analyte's latest lab results."""

MAX_MEASUREMENTS_OF_A_SAMPLE = 20
"""A value that is posted by sample name pairs with at most this many measurements of each sensor."""
MAX_NAMED = 500
"""Those are sought among this many measurements of that name."""
MAX_REPEATS = 5000
"""A query returns at most this many pairs beyond one for each lab result that it asks for."""

SAME_SAMPLE_HOURS = 12
"""When one sensor measures a name again after this long, it is taken to be a new sample. See `sample_names`."""

_FILTERS = {"sensor_id": "sensor_id =", "since": "measured_at >=", "until": "measured_at <"}

_SAME_SAMPLES = """(
    sample IN (SELECT sample FROM lab_results WHERE id = ANY(:ids))
    OR measurement_id IN (SELECT measurement_id FROM lab_results WHERE id = ANY(:ids))
)"""

# `matched` joins each lab result to its measurements, by id or by sample name. `latest` keeps the newest value for each
# measurement, `valid` drops withdrawals, and `chosen` keeps the lab results whose samples were measured last.
# "+ 0" keeps the planner from scanning the whole feed in order, in the hope of finding the sample early.
_PAIRS = f"""
WITH lab AS (
    SELECT * FROM lab_results WHERE analyte_id = :analyte AND {{relevant}} ORDER BY id DESC LIMIT {MAX_LAB_RESULTS}
), matched AS (
    SELECT lab.*, position, least(measured_at, received_at) AS moment
    FROM lab JOIN measurements ON measurements.id = measurement_id WHERE {{wanted}}
    UNION ALL
    SELECT lab.*, position, moment FROM lab, LATERAL (
        SELECT *, row_number() OVER of_sensor AS number, moment - first_value(moment) OVER of_sensor AS since_first,
               first_value(lot) OVER (ORDER BY position) AS first_lot
        FROM (
            SELECT position, sensor_id, lot, control, mode, measured_at, least(measured_at, received_at) AS moment
            FROM measurements
            WHERE sample = lab.sample AND product_id = :product AND position > lab.after_position AND {{named}}
            ORDER BY position + 0 LIMIT {MAX_NAMED}
        ) AS named WINDOW of_sensor AS (PARTITION BY sensor_id ORDER BY position)
    ) AS of_sample
    WHERE measurement_id IS NULL AND {{wanted}} AND number <= {MAX_MEASUREMENTS_OF_A_SAMPLE}
      AND coalesce(lot = first_lot, true) AND abs(extract(epoch FROM since_first)) <= {SAME_SAMPLE_HOURS * 3600}
), latest AS (
    SELECT DISTINCT ON (position) * FROM matched
    WHERE :with_voided OR position NOT IN (SELECT position FROM voids) ORDER BY position, created_at DESC, id DESC
), valid AS (
    SELECT *, max(moment) OVER of_result AS last_moment, max(position) OVER of_result AS last_position
    FROM latest WHERE :with_withdrawn OR NOT withdrawn WINDOW of_result AS (PARTITION BY id)
), ranked AS (
    SELECT *, dense_rank() OVER (ORDER BY last_moment DESC, last_position DESC) AS recency FROM valid
), chosen AS (
    SELECT * FROM ranked WHERE recency <= :limit OR id = ANY(:ids)
    ORDER BY id = ANY(:ids) DESC, recency LIMIT :limit + cardinality(:ids) + {MAX_REPEATS}
)
SELECT position, m.id, sensor_id, m.sample, m.lot, m.measured_at, moment, greatest(received_at, chosen.created_at),
       chosen.id, value, withdrawn, after_position, confirmed.reason IS NOT NULL,
       (SELECT min(message) FROM lab_doubts WHERE lab_result_id = chosen.id AND confirmed.reason IS NULL), results
FROM chosen JOIN measurements AS m USING (position)
LEFT JOIN lab_confirmations AS confirmed ON lab_result_id = chosen.id
ORDER BY moment, position
"""


class LabPair(NamedTuple):
    """A measurement with the lab result that counts for it.

    `moment` is the time of measuring, but never later than the arrival. `known_at` is when the later of the measurement
    and the lab result arrived. `reference` is the lab value, and `doubt` says why it is suspect, if it is. `result` is
    the measurement's result for this analyte.
    """

    position: int
    measurement_id: UUID
    sensor_id: UUID
    sample: str | None
    lot: str | None
    measured_at: datetime
    moment: datetime
    known_at: datetime
    lab_result_id: UUID
    reference: float
    withdrawn: bool
    after_position: int
    confirmed: bool
    doubt: str | None
    result: Result | None

    @property
    def sample_key(self) -> object:
        """A key that is equal for all pairs of one sample, even if its value was posted for each measurement."""
        return (self.sample, self.after_position, self.reference) if self.sample else self.lab_result_id

    @property
    def unique_name(self) -> str:
        """The name to use in a data set if the sample has no name, or if its name is taken."""
        return f"{self.sample or 'lab'} {str(self.lab_result_id)[-8:]}"


class MeasurementFilter(NamedTuple):
    """A selection of an analyte's measurements, by sensor and by a period of `measured_at`."""

    analyte: Analyte
    sensor_id: UUID | None = None
    since: datetime | None = None
    until: datetime | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        """The filters that are set, as bind parameters for `as_sql`."""
        return {name: value for name in _FILTERS if (value := getattr(self, name)) is not None}

    def as_sql(self, placeholder: str = ":{}") -> list[str]:
        """Return an SQL condition for each filter that is set. `placeholder` formats the name of its parameter."""
        return [f"{_FILTERS[name]} {placeholder.format(name)}" for name in self.parameters]

    def conditions(self) -> list[Any]:
        """Return the filters, and the analyte's product, as SQLAlchemy conditions on `Measurement`."""
        given = [
            text(f"measurements.{sql}").bindparams(**{name: value})
            for sql, (name, value) in zip(self.as_sql(), self.parameters.items(), strict=True)
        ]
        return [Measurement.product_id == self.analyte.product_id, *given]


def result_for(analyte: Analyte, results: Any) -> Result | None:
    """Return an analyte's result from a measurement's stored results, or None if it has none."""
    return next((result for result in results if result["analyte"] == analyte.name), None)


def find_pairs(
    session: Session,
    selection: MeasurementFilter,
    limit: int,
    with_withdrawn: bool = False,
    include_ids: Collection[UUID] = (),
    remeasured: bool = False,
    with_voided: bool = False,
) -> list[LabPair]:
    """Return the pairs of the latest lab results, in the order of measuring. Control samples have none.

    Args:
        limit: How many of the latest lab results to take. With 0, only those in `also` are taken.
        with_withdrawn: Whether to include the measurements whose value was withdrawn.
        include_ids: Lab results to include whatever their age.
        remeasured: Whether a named sample may have been kept, and measured again within the selected period.
        with_voided: Whether to include voided measurements, whose lab values still say something of their lots.
    """
    analyte, wanted = selection.analyte, " AND ".join(["control IS NULL AND mode IS NULL", *selection.as_sql()])
    query = _PAIRS.format(
        relevant="true" if limit else _SAME_SAMPLES,
        wanted=wanted,
        named=wanted if remeasured else "control IS NULL",
    )
    given = {
        "analyte": analyte.id,
        "product": analyte.product_id,
        "limit": limit,
        "with_withdrawn": with_withdrawn,
        "with_voided": with_voided,
    }
    ids = bindparam("ids", list(include_ids), ARRAY(Uuid))
    rows = session.execute(text(query).bindparams(ids), given | selection.parameters)
    return [LabPair._make([*row[:-1], result_for(analyte, row[-1])]) for row in rows]


def raw_values_at(session: Session, positions: Sequence[int]) -> Iterator[tuple[int, RawValues, LiveSensor]]:
    """Yield the position, raw values and sensor of measurements, in the order given.

    Measurements whose raw values have been deleted are skipped.
    """
    sensors: dict[UUID, LiveSensor] = {}
    raw = StoredRawValues
    joined = select(raw.position, Measurement.sensor_id, *RAW_COLUMNS)
    joined = joined.join(Measurement, Measurement.position == raw.position)
    for start in range(0, len(positions), 1000):
        part = positions[start : start + 1000]
        found: dict[int, Any] = {row[0]: row for row in session.execute(joined.where(raw.position.in_(part)))}
        for position, sensor_id, *values in (found[position] for position in part if position in found):
            if sensor_id not in sensors:
                sensors[sensor_id] = LiveSensor.of(session.get_one(Sensor, sensor_id))
            yield position, RawValues.unpack(*values), sensors[sensor_id]
