"""Each lot's running sums, kept up from the feed, so that a lot of any size is judged in the same time."""

import time
from bisect import insort
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

import orjson
from pydantic import TypeAdapter
from sqlalchemy import Text, cast, select
from sqlalchemy.orm import Session

from assayline.chemometrics.lots import Moments
from assayline.core.errors import UnavailableError
from assayline.lots.tables import Lot
from assayline.measurements.following import advance
from assayline.measurements.results import Result
from assayline.measurements.tables import Measurement

EXTREMES = 5
STEP = 2000
PATIENCE_SECONDS = 20


class Value(NamedTuple):
    concentration: float
    measurement_id: str


@dataclass
class Values:
    """`extremes` are the lowest and the highest few, in rising order."""

    moments: Moments = field(default_factory=Moments)
    extremes: list[Value] = field(default_factory=list)

    def add(self, value: Value) -> None:
        self.moments.add(value.concentration)
        insort(self.extremes, value)
        if len(self.extremes) > 2 * EXTREMES:
            del self.extremes[EXTREMES]


@dataclass
class PartTally:
    """The decisions that one limit revision made by one line, on one number of replicates."""

    revision: int
    calibration_id: str
    correction_id: str | None
    refit_id: str | None
    replicates: int
    values: Values = field(default_factory=Values)


@dataclass
class LimitTally:
    """`withheld` are sound values that got no verdict, as under an alarm."""

    revision: int
    parts: dict[str, PartTally] = field(default_factory=dict)
    withheld: Values = field(default_factory=Values)
    failed: int = 0


@dataclass
class AnalyteTally:
    """`unplaced` are out of range too, on an unknown side: their value includes a refused replicate."""

    unit: str | None = None
    values: Values = field(default_factory=Values)
    out_of_range: Values = field(default_factory=Values)
    unplaced: Values = field(default_factory=Values)
    under_alarm: int = 0
    limits: dict[str, LimitTally] = field(default_factory=dict)

    def add(self, result: Result, measurement_id: str) -> None:
        self.unit = result["unit"] or self.unit
        self.under_alarm += "alarm_id" in result
        if result["interval"] is not None:
            self.values.add(Value(result["concentration"], measurement_id))
        elif any(finding["code"] == "out_of_range" for finding in result["findings"]):
            own = self.out_of_range if len(result["findings"]) == 1 else self.unplaced
            own.add(Value(result["concentration"], measurement_id))
        for decision in result["decisions"]:
            limit = self.limits.setdefault(decision["limit_id"], LimitTally(decision["revision"]))
            limit.revision = decision["revision"]
            limit.failed += decision["verdict"] == "non_compliant"
            if decision["verdict"] != "indeterminate":
                line = result["calibration_id"], result.get("correction_id"), decision.get("refit_id")
                fields = decision["revision"], *line, result["replicates_used"]
                if (part := limit.parts.get(key := " ".join(map(str, fields)))) is None:
                    part = limit.parts[key] = PartTally(*fields)
                part.values.add(Value(decision["concentration"], measurement_id))
            elif result["interval"] is not None:
                limit.withheld.add(Value(result["concentration"], measurement_id))


@dataclass
class Tally:
    first_measured_at: datetime
    last_measured_at: datetime
    counts: dict[str, int] = field(default_factory=dict)
    analytes: dict[str, AnalyteTally] = field(default_factory=dict)

    def add(self, measurement_id: str, measured_at: datetime, verdict: str, results: list[Result]) -> None:
        self.first_measured_at = min(self.first_measured_at, measured_at)
        self.last_measured_at = max(self.last_measured_at, measured_at)
        self.counts[verdict] = self.counts.get(verdict, 0) + 1
        for result in results:
            if result["analyte"] not in self.analytes:
                self.analytes[result["analyte"]] = AnalyteTally()
            self.analytes[result["analyte"]].add(result, measurement_id)


TALLY = TypeAdapter(Tally)


def _add_stretch(session: Session, first: int, last: int) -> None:
    row = Measurement
    columns: Any = row.product_id, row.lot, cast(row.id, Text), row.measured_at, row.verdict, cast(row.results, Text)
    new = select(*columns).where(row.position.between(first, last), row.lot.is_not(None), row.control.is_(None))
    rows = session.execute(new.order_by(row.position)).all()
    known = session.scalars(select(Lot).where(Lot.lot.in_({each.lot for each in rows})))
    lots = {(lot.product_id, lot.lot): lot for lot in known}
    tallies: dict[tuple[UUID, str], Tally] = {}
    for product_id, name, measurement_id, measured_at, verdict, results in rows:
        if (key := (product_id, name)) not in tallies:
            tallies[key] = TALLY.validate_python(lots[key].tally) if key in lots else Tally(measured_at, measured_at)
        tallies[key].add(measurement_id, measured_at, verdict, orjson.loads(results))
    for (product_id, name), tally in tallies.items():
        lot = lots.get((product_id, name)) or Lot(product_id=product_id, lot=name)
        lot.tally = TALLY.dump_python(tally, mode="json")
        session.add(lot)


def tally_lots(session: Session) -> bool:
    """Returns whether more may be waiting."""
    return advance(session, "lots", STEP, _add_stretch)


def bring_up_to_date(session: Session) -> None:
    """A verdict on a lot covers every measurement that was acknowledged before it was asked for."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while tally_lots(session):
        if time.monotonic() > deadline:
            raise UnavailableError("catching_up", "Earlier measurements are still being added up. Ask again shortly.")
    session.expire_all()  # The worker may have done the last stretch.
