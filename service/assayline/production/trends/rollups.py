"""Sums of the feed's results in steps of time.

A week's trend therefore costs no more to read than an hour's. Each step keeps its extremes and its count of
non-compliant results, so averaging hides no failure.
"""

import math
import typing
from collections import defaultdict
from dataclasses import dataclass, fields
from datetime import UTC, datetime, timedelta
from typing import Any, Literal
from uuid import UUID

import orjson
from sqlalchemy import Text, cast, delete, func, select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.orm import Session

from assayline.production.feed.archived import overlaps_archive
from assayline.production.feed.cursors import advance, cursor_of, lock_cursor
from assayline.production.measurements.rows import Result
from assayline.production.measurements.tables import BLOCK_SIZE, IS_OF_PRODUCT, FeedBlock, Measurement
from assayline.production.trends.tables import TrendStep

Period = Literal["hour", "shift", "week"]

STEPS = 120
"""Every period is divided into this many steps."""
STEP_SECONDS: dict[Period, int] = {"hour": 30, "shift": 240, "week": 5040}
BATCH_SIZE = 2000
CURSOR = "trends"

_MOMENT = func.least(Measurement.measured_at, Measurement.received_at)


def plotted_value(result: Result) -> float | None:
    """Return the concentration to plot for a result, or None if the result is indeterminate.

    This is the value that was compared with CDα. It can differ a little from the reported concentration.
    """
    if result["verdict"] == "indeterminate":
        return None
    tested = [each for each in result["decisions"] if each["verdict"] == result["verdict"]]
    value: float | None = (tested[0] if tested else result)["concentration"]
    return value


def _widened(lowest: float | None, highest: float | None, value: float) -> tuple[float, float]:
    """Return a range, which may be empty so far, extended to include a value."""
    return (value, value) if lowest is None or highest is None else (min(lowest, value), max(highest, value))


@dataclass(slots=True)
class Rollup:
    """The counts and extremes of the results in one step. `decided` counts the values that are summed in `total`."""

    decided: int = 0
    total: float = 0.0
    lowest: float | None = None
    highest: float | None = None
    non_compliant: int = 0
    lowest_non_compliant: float | None = None
    highest_non_compliant: float | None = None
    indeterminate: int = 0

    def add(self, verdict: str, value: float | None) -> "Rollup":
        """Add one result in place, and return this rollup."""
        self.indeterminate += verdict == "indeterminate"
        if value is not None:
            self.decided, self.total = self.decided + 1, self.total + value
            self.lowest, self.highest = _widened(self.lowest, self.highest, value)
        if value is not None and verdict == "non_compliant":
            self.non_compliant += 1
            failed = _widened(self.lowest_non_compliant, self.highest_non_compliant, value)
            self.lowest_non_compliant, self.highest_non_compliant = failed
        return self

    def merge(self, other: "Rollup") -> None:
        """Add all the results of another rollup in place."""
        self.decided, self.total = self.decided + other.decided, self.total + other.total
        self.non_compliant += other.non_compliant
        self.indeterminate += other.indeterminate
        for value in (each for each in (other.lowest, other.highest) if each is not None):
            self.lowest, self.highest = _widened(self.lowest, self.highest, value)
        for value in (each for each in (other.lowest_non_compliant, other.highest_non_compliant) if each is not None):
            failed = _widened(self.lowest_non_compliant, self.highest_non_compliant, value)
            self.lowest_non_compliant, self.highest_non_compliant = failed


ROLLUP_FIELDS = [field.name for field in fields(Rollup)]


def oldest_shown(seconds: int) -> datetime:
    """Return the start of the oldest step in a trend whose steps are `seconds` long."""
    return datetime.fromtimestamp((datetime.now(UTC).timestamp() // seconds - STEPS) * seconds, UTC)


def _store(session: Session, steps: dict[tuple[Any, ...], Rollup]) -> None:
    """Merge rollups into the stored steps."""
    new, keys = insert(TrendStep), ("sensor_id", "product_id", "seconds", "start", "analyte")
    merged: dict[str, Any] = {}
    for name in ROLLUP_FIELDS:
        old, added = getattr(TrendStep, name), new.excluded[name]
        merge = func.least if name.startswith("lowest") else func.greatest if name.startswith("highest") else None
        merged[name] = old + added if merge is None else merge(old, added)
    rows = [
        dict(zip(keys, key, strict=True)) | {name: getattr(sums, name) for name in ROLLUP_FIELDS}
        for key, sums in steps.items()
    ]
    for row in rows:
        row["start"] = datetime.fromtimestamp(row["start"], UTC)
    session.connection().execute(new.on_conflict_do_update(index_elements=keys, set_=merged), rows)


def _add(session: Session, oldest: dict[int, datetime], *conditions: Any) -> None:
    """Add the matching measurements to the steps of each length in `oldest`, from the time that it gives on."""
    row, finest = Measurement, math.gcd(*oldest)
    subject = cast(row.sensor_id, Text), cast(row.product_id, Text)
    new = select(*subject, func.floor(func.date_part("epoch", _MOMENT) / finest), cast(row.results, Text))
    new = new.where(*conditions, IS_OF_PRODUCT, min(oldest.values()) <= _MOMENT)
    # Every step is made up of whole finest steps, so each result needs to be added only once.
    parts: dict[tuple[str, str, float, str], Rollup] = defaultdict(Rollup)
    for sensor_id, product_id, number, results in session.connection().execute(new).all():
        for result in orjson.loads(results):
            parts[sensor_id, product_id, number, result["analyte"]].add(result["verdict"], plotted_value(result))
    steps: dict[tuple[Any, ...], Rollup] = defaultdict(Rollup)
    for (sensor_id, product_id, number, analyte), part in parts.items():
        for seconds in (each for each in oldest if number * finest >= oldest[each].timestamp()):
            start = number * finest // seconds * seconds
            steps[UUID(sensor_id), UUID(product_id), seconds, start, analyte].merge(part)
    if steps:
        _store(session, steps)


def _add_batch(session: Session, first: int, last: int) -> None:
    """Add a range of the feed to the steps of every period, and delete the steps that have become too old."""
    oldest = {seconds: oldest_shown(seconds) for seconds in STEP_SECONDS.values()}
    _add(session, oldest, Measurement.position.between(first, last))
    for seconds, start in oldest.items():
        session.execute(delete(TrendStep).where(TrendStep.seconds == seconds, TrendStep.start < start))


def update_rollups(session: Session) -> bool:
    """Add the next batch of the feed to the trends, and commit. Return whether more may be waiting."""
    return advance(session, CURSOR, BATCH_SIZE, _add_batch)


def _take_out(session: Session, voided: Measurement, seconds: int, start: datetime) -> None:
    """Subtract a measurement from a step that cannot be rebuilt. The extremes stay unless no value is left."""
    for result in typing.cast(list[Result], voided.results):
        step = session.get(TrendStep, (voided.sensor_id, voided.product_id, seconds, start, result["analyte"]))
        if step is None:
            continue
        own = Rollup().add(result["verdict"], plotted_value(result))
        for name in ("decided", "total", "non_compliant", "indeterminate"):
            setattr(step, name, getattr(step, name) - getattr(own, name))
        if not step.non_compliant:
            step.lowest_non_compliant = step.highest_non_compliant = None
        if not step.decided:
            step.lowest = step.highest = None


def sum_up_again(session: Session, voided: Measurement) -> None:
    """Rebuild the steps that hold a measurement which has just been voided. The caller commits."""
    lock_cursor(session, CURSOR)
    row, at = Measurement, min(voided.measured_at, voided.received_at)
    subject = {"sensor_id": voided.sensor_id, "product_id": voided.product_id}
    for seconds in (each for each in STEP_SECONDS.values() if at >= oldest_shown(each)):
        start = datetime.fromtimestamp(at.timestamp() // seconds * seconds, UTC)
        if overlaps_archive(session, start, start + timedelta(seconds=seconds)):
            if voided.position <= (cursor_of(session, CURSOR) or 0) and not (voided.control or voided.mode):
                _take_out(session, voided, seconds, start)
            continue
        session.execute(delete(TrendStep).filter_by(**subject, seconds=seconds, start=start))
        block = session.scalar(select(func.min(FeedBlock.block)).where(FeedBlock.latest >= start)) or 0
        is_summed = row.position.between(block * BLOCK_SIZE, cursor_of(session, CURSOR) or 0)
        is_in_step = start + timedelta(seconds=seconds) > _MOMENT
        is_alike = (row.sensor_id == voided.sensor_id) & (row.product_id == voided.product_id)
        _add(session, {seconds: start}, is_summed, is_in_step, is_alike)
