"""Keeps each lot's running totals up to date from the feed, so that judging a lot does not slow down with its size."""

import re
import time
from bisect import insort
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple
from uuid import UUID

import orjson
from pydantic import TypeAdapter
from sqlalchemy import Select, Text, cast, select
from sqlalchemy.orm import Session

from assayline.chemometrics.decision.lots import Moments
from assayline.chemometrics.monitoring.refitting import WAITING_WARNING
from assayline.chemometrics.outliers.findings import INSTRUMENT_FAULTS
from assayline.chemometrics.outliers.gate import MARGINAL_TIMES_LIMIT
from assayline.core.errors import UnavailableError
from assayline.production.feed.cursors import advance, cursor_of, lock_cursor, move_cursor, next_batch
from assayline.production.feed.queries import last_position
from assayline.production.feed.tables import ArchivedLot
from assayline.production.measurements.repeats import STUCK_WARNING
from assayline.production.measurements.results import SET_ASIDE_WARNING
from assayline.production.measurements.rows import Result, accepted_figures
from assayline.production.measurements.snapshot import ALARM_WARNING
from assayline.production.measurements.tables import IS_OF_PRODUCT, Measurement
from assayline.quality.lots.tables import Lot

FORMAT = 3
"""The format of a stored tally. An older one lacks some totals, and is rebuilt when it is first read.

The tally of an `ArchivedLot` cannot be rebuilt, so every later format must be able to go on from this one.
"""


EXTREMES = 5
"""A summary keeps this many of its lowest values, and as many of its highest."""

MAX_STEPS = 60
"""A lot's trend has at most this many steps. Beyond that, each two are merged into one."""

MAX_NOTES = 12
"""A tally keeps at most this many kinds of warning for each analyte."""

CURSOR = "lots"
BATCH_SIZE = 2000
CATCH_UP_SECONDS = 20
"""A request spends at most this long on catching up with the feed."""


class MeasuredValue(NamedTuple):
    """A concentration, and the measurement that gave it."""

    concentration: float
    measurement_id: str


@dataclass
class ValueSummary:
    """The count, mean and variance of some values. `extremes` holds the lowest and the highest few, in rising order."""

    moments: Moments = field(default_factory=Moments)
    extremes: list[MeasuredValue] = field(default_factory=list)

    def add(self, value: MeasuredValue) -> None:
        """Add a value to the summary."""
        self.moments.add(value.concentration)
        insort(self.extremes, value)
        if len(self.extremes) > 2 * EXTREMES:
            del self.extremes[EXTREMES]


@dataclass
class Trend:
    """A lot's values in the order of arrival, in steps of `step_size` values.

    Each step is its count, the sum of its Unix times, and the sum, the lowest and the highest of its values.
    """

    step_size: int = 1
    steps: list[tuple[int, float, float, float, float]] = field(default_factory=list)

    def _merge(self, first: int) -> None:
        """Merge the step at `first` with the next one."""
        a, b = self.steps[first : first + 2]
        self.steps[first : first + 2] = [(a[0] + b[0], a[1] + b[1], a[2] + b[2], min(a[3], b[3]), max(a[4], b[4]))]

    def add(self, at: datetime, value: float) -> None:
        """Add a value that was measured at a time."""
        self.steps.append((1, at.timestamp(), value, value, value))
        if len(self.steps) > 1 and self.steps[-2][0] < self.step_size:
            self._merge(len(self.steps) - 2)
        if len(self.steps) > MAX_STEPS:
            self.step_size *= 2
            for first in range(MAX_STEPS // 2):
                self._merge(first)


@dataclass
class PartTally:
    """The values that were tested by one limit revision, with one accuracy line, replicate count and widening."""

    revision: int
    calibration_id: str
    correction_id: str | None
    refit_id: str | None
    replicates: int
    widening: float = 1.0
    instrument: str | None = None
    values: ValueSummary = field(default_factory=ValueSummary)


@dataclass
class LimitTally:
    """The totals of one lot for one limit.

    `withheld` holds the values that the gate accepted but that got no verdict, for example under an alarm. `failed`
    counts the non-compliant measurements.
    """

    revision: int
    parts: dict[str, PartTally] = field(default_factory=dict)
    withheld: ValueSummary = field(default_factory=ValueSummary)
    failed: int = 0


@dataclass
class CountedWarning:
    """The latest wording of a warning, and how many measurements had it."""

    text: str
    count: int = 0


@lru_cache(maxsize=256)
def _kind_of(warning: str) -> str | None:
    """Return a key that ignores a warning's numbers, or None for a warning that a lot does not repeat."""
    if warning.startswith((ALARM_WARNING, STUCK_WARNING, WAITING_WARNING, SET_ASIDE_WARNING)):
        return None
    return re.sub(r"[\d.+-]+", "", warning)[:60]


@dataclass
class AnalyteTally:
    """The totals of one lot for one analyte.

    `values` holds the results that the gate accepted, and `out_of_range` those that it flagged only for being outside
    the calibrated range. `flagged` holds the lowest and highest scan of each flagged sample. `unlike` counts the
    samples whose spectra were far from the product's, `stuck` the repeated measurements, and `under_alarm` those made
    while an action alarm was open. `notes` holds the results' warnings, and `limits` is keyed by limit id.
    `half_widths` is the sum over the accepted results' 95 % intervals, and `versions` lists the calibrations used.
    """

    unit: str | None = None
    values: ValueSummary = field(default_factory=ValueSummary)
    out_of_range: ValueSummary = field(default_factory=ValueSummary)
    flagged: ValueSummary = field(default_factory=ValueSummary)
    unlike: int = 0
    stuck: int = 0
    notes: dict[str, CountedWarning] = field(default_factory=dict)
    under_alarm: int = 0
    limits: dict[str, LimitTally] = field(default_factory=dict)
    trend: Trend = field(default_factory=Trend)
    half_widths: float = 0.0
    versions: list[int] = field(default_factory=list)

    def _add_flagged(self, result: Result, measurement_id: str) -> None:
        codes = [finding["code"] for finding in result["findings"]]
        mean = result["concentration"]
        if mean is not None and codes == ["out_of_range"]:
            self.out_of_range.add(MeasuredValue(mean, measurement_id))
        # Results of rules version 1 have no `scan_range`, only the mean of their scans.
        has_mean = "rules" not in result and not set(codes) <= set(INSTRUMENT_FAULTS)
        for value in set(result.get("scan_range") or ([mean] if has_mean and mean is not None else [])):
            self.flagged.add(MeasuredValue(value, measurement_id))
        self.unlike += any((finding.get("times_limit") or 0) > MARGINAL_TIMES_LIMIT for finding in result["findings"])

    def add(self, result: Result, measurement_id: str, at: datetime) -> None:
        """Add the result for this analyte of a measurement that was made at a time."""
        self.versions += [version] if (version := result["version"]) and version not in self.versions else []
        self.unit = result["unit"] or self.unit
        self.under_alarm += "alarm_id" in result
        self.stuck += "repeats" in result
        for warning in result["warnings"]:
            if (kind := _kind_of(warning)) and (kind in self.notes or len(self.notes) < MAX_NOTES):
                self.notes[kind] = CountedWarning(warning, self.notes[kind].count + 1 if kind in self.notes else 1)
        if figures := accepted_figures(result):
            self.values.add(MeasuredValue(figures.concentration, measurement_id))
            self.trend.add(at, figures.concentration)
            self.half_widths += (figures.interval[1] - figures.interval[0]) / 2
        else:
            self._add_flagged(result, measurement_id)
        for decision in result["decisions"]:
            limit = self.limits.setdefault(decision["limit_id"], LimitTally(decision["revision"]))
            limit.revision = decision["revision"]
            limit.failed += decision["verdict"] == "non_compliant"
            if decision["concentration"] is not None:
                line = result["calibration_id"] or "", result.get("correction_id"), decision.get("refit_id")
                fields = decision["revision"], *line, result["replicates_used"]
                key = " ".join(map(str, fields)) + (f" {result['widening']}" if "widening" in result else "")
                key += f" on {result['instrument']}" if "instrument" in result else ""
                if (part := limit.parts.get(key)) is None:
                    part = limit.parts[key] = PartTally(*fields, result.get("widening", 1.0), result.get("instrument"))
                part.values.add(MeasuredValue(decision["concentration"], measurement_id))
            elif figures:
                limit.withheld.add(MeasuredValue(figures.concentration, measurement_id))


@dataclass
class Tally:
    """The totals of one lot.

    `counts` is keyed by verdict. `periods` holds, for each sensor id, when the sensor first measured the lot and when
    its last measurement arrived.
    """

    first_measured_at: datetime
    last_measured_at: datetime
    format: int = 1
    counts: dict[str, int] = field(default_factory=dict)
    analytes: dict[str, AnalyteTally] = field(default_factory=dict)
    periods: dict[str, tuple[datetime, datetime]] = field(default_factory=dict)

    def add(self, row: Any) -> None:
        """Add a measurement, given as a row of the query that `counted_measurements` returns."""
        _, _, measurement_id, sensor_id, measured_at, received_at, verdict, results, _ = row
        self.first_measured_at = min(self.first_measured_at, measured_at)
        self.last_measured_at = max(self.last_measured_at, measured_at)
        first, last = self.periods.get(sensor_id, (received_at, received_at))
        self.periods[sensor_id] = min(first, measured_at, received_at), max(last, received_at)
        self.counts[verdict] = self.counts.get(verdict, 0) + 1
        for result in orjson.loads(results):
            if result["analyte"] not in self.analytes:
                self.analytes[result["analyte"]] = AnalyteTally()
            self.analytes[result["analyte"]].add(result, measurement_id, min(measured_at, received_at))


TALLY_ADAPTER = TypeAdapter(Tally)


def counted_measurements(*conditions: Any) -> Select[Any]:
    """Return a query for the matching measurements that count, in feed order."""
    row = Measurement
    ids, times = (cast(row.id, Text), cast(row.sensor_id, Text)), (row.measured_at, row.received_at)
    columns: Any = row.product_id, row.lot, *ids, *times, row.verdict, cast(row.results, Text), row.position
    return select(*columns).where(IS_OF_PRODUCT, *conditions).order_by(row.position)


def _add_batch(session: Session, first: int, last: int) -> None:
    """Add the measurements at the feed positions `first` to `last` to their lots, and create the lots that are new."""
    rows = session.execute(
        counted_measurements(Measurement.position.between(first, last), Measurement.lot.is_not(None))
    ).all()
    known = session.scalars(select(Lot).where(Lot.lot.in_({each.lot for each in rows})))
    lots = {(lot.product_id, lot.lot): lot for lot in known}
    tallies: dict[tuple[UUID, str], Tally] = {}
    for row in rows:
        if (key := (row.product_id, row.lot)) not in tallies:
            empty = Tally(row.measured_at, row.measured_at, FORMAT)
            tallies[key] = TALLY_ADAPTER.validate_python(lots[key].tally) if key in lots else empty
        tallies[key].add(row)
    for (product_id, name), tally in tallies.items():
        lot = lots.get((product_id, name)) or Lot(product_id=product_id, lot=name)
        lot.tally = TALLY_ADAPTER.dump_python(tally, mode="json")
        session.add(lot)


def rebuild_tally(session: Session, lot: Lot) -> Tally:
    """Add up a lot's measurements again, as far as the cursor has come. The caller commits.

    The sum goes on from the totals of the lot's archived measurements, so no failure is lost with them.
    """
    lock_cursor(session, CURSOR)
    old = TALLY_ADAPTER.validate_python(lot.tally)
    archived = session.get(ArchivedLot, (lot.lot, lot.product_id), populate_existing=True)
    tally = TALLY_ADAPTER.validate_python(archived.tally) if archived else None
    is_counted = Measurement.position.between(
        archived.last_position + 1 if archived else 0, cursor_of(session, CURSOR) or 0
    )
    rows = counted_measurements(Measurement.lot == lot.lot, Measurement.product_id == lot.product_id, is_counted)
    for row in session.execute(rows.execution_options(yield_per=BATCH_SIZE)):
        tally = tally or Tally(row.measured_at, row.measured_at, FORMAT)
        tally.add(row)
    tally = tally or Tally(old.first_measured_at, old.last_measured_at, FORMAT)
    lot.tally = TALLY_ADAPTER.dump_python(tally, mode="json")
    return tally


def tally_of(session: Session, lot: Lot) -> Tally:
    """Return a lot's tally. If it is stored in an older format, rebuild it from the measurements and commit."""
    if (tally := TALLY_ADAPTER.validate_python(lot.tally)).format != FORMAT:
        tally = rebuild_tally(session, lot)
        session.commit()
    return tally


def catch_up_locked(session: Session) -> int:
    """Add the last measurements to the tallies without committing, and return the position that they then cover.

    The tallies stay locked until the caller commits. Call `bring_up_to_date` first, so that little is left to do.
    """
    lock_cursor(session, CURSOR)
    session.expire_all()
    head = last_position(session)
    while (cursor_of(session, CURSOR) or 0) < head and (batch := next_batch(session, CURSOR, BATCH_SIZE)):
        move_cursor(session, CURSOR, batch[1])
        _add_batch(session, *batch)
    return cursor_of(session, CURSOR) or 0


def tally_lots(session: Session) -> bool:
    """Add the next batch of the feed to the tallies, and commit. Return whether more measurements may be waiting."""
    return advance(session, CURSOR, BATCH_SIZE, _add_batch)


def bring_up_to_date(session: Session) -> None:
    """Add all stored measurements to the tallies, so that a verdict covers every one that came before the request.

    Raise `UnavailableError` if that takes longer than `CATCH_UP_SECONDS`.
    """
    deadline = time.monotonic() + CATCH_UP_SECONDS
    while tally_lots(session):
        if time.monotonic() > deadline:
            raise UnavailableError("catching_up", "Earlier measurements are still being added up. Ask again shortly.")
    session.expire_all()  # The worker may have added the last batch.
