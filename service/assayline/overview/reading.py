"""Each sensor's state, and its trends."""

from collections import defaultdict
from datetime import UTC, datetime
from typing import Any

import orjson
from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.measurements.feed import head_of, read_rows
from assayline.measurements.latest import latest_of_sensors
from assayline.measurements.schemas import FeedQuery, MeasurementOut
from assayline.overview.schemas import OverviewOut, SensorStateOut, TrendPointOut, TrendQuery, TrendsOut
from assayline.overview.steps import STEP_SECONDS, SUMS, Sums, oldest_shown, sum_up_trends, value_of
from assayline.overview.tables import TrendStep
from assayline.products.catalogue import require_product
from assayline.sensors.register import require_sensor
from assayline.sensors.tables import Sensor

LATEST = 60


def overview(session: Session, silent_seconds: float) -> OverviewOut:
    latest, now, items = {row.sensor: row for row in latest_of_sensors(session)}, datetime.now(UTC), []
    for name in session.scalars(select(Sensor.name).order_by(Sensor.folded_name)):
        age = (now - row.moment).total_seconds() if (row := latest.get(name)) else None
        is_silent = age is None or age > silent_seconds
        measurement = MeasurementOut.of(row) if row else None
        items.append(SensorStateOut(sensor=name, silent=is_silent, seconds_ago=age, measurement=measurement))
    return OverviewOut(items=items)


def _point(at: datetime, sums: Any) -> TrendPointOut:
    mean = sums.total / sums.decided if sums.decided else None
    return TrendPointOut(at=at, mean=mean, **{name: getattr(sums, name) for name in SUMS if name != "total"})


def trends(session: Session, query: TrendQuery) -> TrendsOut:
    sensor, product = require_sensor(session, query.sensor), require_product(session, query.product)
    analytes: dict[str, list[TrendPointOut]] = defaultdict(list)
    if query.period == "latest":
        feed = FeedQuery(sensor=sensor.name, product=product.name, newest_first=True, limit=LATEST)
        rows = [row for _, row in read_rows(session, feed, head_of(session))[0]]
        for row in sorted(rows, key=lambda each: (each.moment, each.id)):
            for result in orjson.loads(row.results):
                analytes[result["analyte"]].append(_point(row.moment, Sums().add(result["verdict"], value_of(result))))
        return TrendsOut(step_seconds=None, complete=True, analytes=analytes)
    seconds, is_behind = STEP_SECONDS[query.period], sum_up_trends(session)
    steps = select(*TrendStep.__table__.columns).filter_by(sensor_id=sensor.id, product_id=product.id, seconds=seconds)
    for step in session.execute(steps.where(TrendStep.start >= oldest_shown(seconds)).order_by(TrendStep.start)):
        analytes[step.analyte].append(_point(step.start, step))
    return TrendsOut(step_seconds=seconds, complete=not is_behind, analytes=analytes)
