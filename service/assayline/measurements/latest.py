"""Each sensor's latest measurement, by the time of measuring: what a gateway sends late is not the latest."""

from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import func, join, select, true
from sqlalchemy.dialects.postgresql import distinct_on
from sqlalchemy.orm import Session

from assayline.measurements.feed import select_rows
from assayline.measurements.rows import Row
from assayline.measurements.tables import Measurement
from assayline.sensors.tables import Sensor

DEPTHS = (50, 2_000, 40_000)
"""How many of a sensor's last arrivals are searched. The next is tried if a backlog may be hiding a later one."""

_STALE_ANYWAY = timedelta(hours=1)


def _among_last(session: Session, depth: int, *which: Any) -> list[Any]:
    """For each sensor: its id, the position and time of its latest, and whether an earlier arrival could be later."""
    moment = func.least(Measurement.measured_at, Measurement.received_at).label("moment")
    arrivals = select(Measurement.position, moment, Measurement.received_at)
    arrivals = arrivals.where(Measurement.sensor_id == Sensor.id, Measurement.control.is_(None))
    last = arrivals.order_by(Measurement.position.desc()).limit(depth).correlate(Sensor).lateral()
    is_full = func.count().over(partition_by=Sensor.id) == depth
    is_open = is_full & (func.min(last.c.received_at).over(partition_by=Sensor.id) > last.c.moment)
    latest = (
        select(Sensor.id, last.c.position, last.c.moment, is_open).select_from(join(Sensor, last, true())).where(*which)
    )
    return list(
        session.execute(
            latest.ext(distinct_on(Sensor.id)).order_by(Sensor.id, last.c.moment.desc(), last.c.position.desc())
        )
    )


def latest_of_sensors(session: Session) -> list[Row]:
    positions: dict[object, int] = {}
    which: list[Any] = []
    for depth in DEPTHS:
        found = _among_last(session, depth, *which)
        positions |= {sensor_id: position for sensor_id, position, _, _ in found}
        unsure = [
            sensor_id for sensor_id, _, at, is_open in found if is_open and at > datetime.now(UTC) - _STALE_ANYWAY
        ]
        if not unsure:
            break
        which = [Sensor.id.in_(unsure)]
    return [Row(*each[1:]) for each in session.execute(select_rows(Measurement.position.in_(positions.values())))]
