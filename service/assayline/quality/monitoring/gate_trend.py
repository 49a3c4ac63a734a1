"""The trend of the gate (the outlier check): how Q, T² and the share of flagged samples move over time.

It needs no lab results, so it can show a fault before the laboratory does.
"""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from statistics import median
from typing import Any
from uuid import UUID

import numpy as np
from pydantic import BaseModel, Field
from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.chemometrics.monitoring.charts import proportion_interval
from assayline.production.feed.archived import archived_until
from assayline.production.measurements.rows import Result
from assayline.production.measurements.tables import BLOCK_SIZE, IS_OF_PRODUCT, FeedBlock, Measurement
from assayline.quality.lab_data.pairs import MeasurementFilter, result_for
from assayline.registry.sensors.tables import Sensor

MAX_PERIODS, MEASUREMENTS_PER_PERIOD, MIN_MEASUREMENTS = 20, 100, 10
DAYS = 30
"""The periods of a long history are spread over this many days, unless the query gives a start."""

MAX_FLAGGED_SHARE = 0.10
"""A flagged share significantly above this brings a warning. The gate flags 1 to 5 % of sound samples."""


_COLUMNS = (Measurement.position, Measurement.measured_at, Measurement.results)


class StretchOut(BaseModel):
    """A summary of the gate's findings in one period."""

    since: datetime
    until: datetime
    measurements: int = Field(description=f"At most the period's last {MEASUREMENTS_PER_PERIOD} are counted.")
    refused: float = Field(description="The share of them that the gate flagged, or let through with a wider margin.")
    q: float | None = Field(description="The median of Q.")
    t2: float | None = Field(description="The median of T².")


def _rows_by_period(session: Session, selection: MeasurementFilter) -> list[list[Any]]:
    """Return the measurements to summarise for each period, oldest first.

    A short history is split evenly and used whole. A long one is cut at positions spread over the feed, and only the
    last measurements of each period are read. The few archived ones that stay in the database are no fair sample.
    """
    query = select(*_COLUMNS).where(
        IS_OF_PRODUCT, Measurement.position > archived_until(session), *selection.conditions()
    )
    newest = query.order_by(Measurement.position.desc())
    older = newest.with_only_columns(Measurement.position).offset(MAX_PERIODS * MEASUREMENTS_PER_PERIOD)
    if session.scalar(older.limit(1)) is None:
        rows = session.execute(newest).all()[::-1]
        count = max(1, min(MAX_PERIODS, len(rows) // MIN_MEASUREMENTS))
        return [list(rows[n * len(rows) // count : (n + 1) * len(rows) // count]) for n in range(count)]
    since = selection.since or datetime.now(UTC) - timedelta(days=DAYS)
    blocks = session.scalars(select(FeedBlock.block).where(FeedBlock.latest >= since).order_by(FeedBlock.block)).all()
    places = np.linspace(0, len(blocks), MAX_PERIODS, endpoint=False)[1:].tolist() if blocks else []
    edges = [0, *(blocks[int(place)] * BLOCK_SIZE + int(place % 1 * BLOCK_SIZE) for place in places), 2**62]
    parts = (newest.where(Measurement.position.between(start, stop - 1)) for start, stop in pairwise(edges))
    return [list(session.execute(part.limit(MEASUREMENTS_PER_PERIOD)).all()[::-1]) for part in parts]


def _is_beyond_gate(result: Result) -> bool:
    """Return whether a sample was flagged, or was decided with a wider margin. Either can be the start of a fault."""
    return result["interval"] is None or "widening" in result


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return median(known) if known else None


def gate_trend_periods(session: Session, selection: MeasurementFilter) -> list[StretchOut]:
    """Return the share of flagged samples and the medians of Q and T² for each period, oldest first."""
    periods = []
    for rows in _rows_by_period(session, selection):
        found = [(at, result_for(selection.analyte, results)) for _, at, results in rows]
        if assessed := [(at, each) for at, each in found if each and (each["interval"] or each["findings"])]:
            periods.append(
                StretchOut(
                    since=min(at for at, _ in assessed),
                    until=max(at for at, _ in assessed),
                    measurements=len(assessed),
                    refused=sum(_is_beyond_gate(each) for _, each in assessed) / len(assessed),
                    q=_median([each["q"] for _, each in assessed]),
                    t2=_median([each["t2"] for _, each in assessed]),
                )
            )
    return periods


def _flagged_warning(flagged: int, count: int, where: str = "") -> list[str]:
    """Return a warning if the share of flagged measurements is significantly above `MAX_FLAGGED_SHARE`."""
    if proportion_interval(flagged, count)[0] <= MAX_FLAGGED_SHARE:
        return []
    return [
        f"The outlier check flagged {100 * flagged / count:.0f} % of the last {count} measurements{where}. "
        "Check the probe. If it is sound, recalibrate or, for another instrument, make a correction."
    ]


def flagged_share_warnings(session: Session, selection: MeasurementFilter) -> list[str]:
    """Return a warning for each sensor whose latest samples are mostly flagged, which the pooled trend can hide."""
    if selection.sensor_id is not None:
        return []
    rows = select(Measurement.sensor_id, Measurement.results).where(IS_OF_PRODUCT, *selection.conditions())
    flagged: dict[UUID, list[bool]] = {}
    newest = rows.order_by(Measurement.position.desc()).limit(5 * MEASUREMENTS_PER_PERIOD)
    for sensor_id, results in session.execute(newest):
        if (result := result_for(selection.analyte, results)) and (result["interval"] or result["findings"]):
            flagged.setdefault(sensor_id, []).append(_is_beyond_gate(result))
    latest = {sensor_id: flags[:MIN_MEASUREMENTS] for sensor_id, flags in flagged.items()}
    return [
        warning
        for sensor_id, flags in latest.items()
        if len(latest) > 1 and 2 * sum(flags) > len(flags)
        for warning in _flagged_warning(sum(flags), len(flags), f" of {session.get_one(Sensor, sensor_id).name}")
    ]


def trend_warnings(periods: list[StretchOut], q_limit: float | None) -> list[str]:
    """Return a warning if, in the latest period, too many samples were flagged or Q has risen towards its limit."""
    if not periods:
        return []
    last, count = periods[-1], periods[-1].measurements
    if warnings := _flagged_warning(round(last.refused * count), count):
        return warnings
    base_q = periods[0].q
    if q_limit and base_q and last.q and count >= MIN_MEASUREMENTS and last.q > max(2 * base_q, q_limit / 2):
        return [
            f"Q has risen to {last.q / base_q:.1f} times what it was, and nears its limit. "
            "Check the probe and the lamp."
        ]
    return []
