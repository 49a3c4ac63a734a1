"""Raising, showing and acknowledging alarms."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from pydantic import BaseModel, Field
from sqlalchemy import select
from sqlalchemy.dialects.postgresql import distinct_on
from sqlalchemy.orm import Session

from assayline.access import audit
from assayline.access.callers import Caller
from assayline.chemometrics.charts import Breach, Rule
from assayline.core.database import fetch
from assayline.core.errors import ConflictError
from assayline.core.fields import Output
from assayline.core.generation import change
from assayline.monitoring.events import EventType, record_event
from assayline.standing.tables import Acknowledgement, Alarm, Level

_WORDS: dict[Rule, str] = {
    "beyond_action_limit": "A point lies {side} the action limit",
    "two_of_three": "Two of three points in a row lie {side} the warning limit",
    "nine_in_a_row": "Nine points in a row lie {side} the centre line",
}


class Chart(NamedTuple):
    analyte_id: UUID
    sensor_id: UUID
    control: str | None


class Plotted(NamedTuple):
    """`figure` describes the point in a message."""

    measurement_id: UUID
    known_at: datetime
    is_high: bool
    figure: str


class AcknowledgementOut(Output):
    reason: str
    created_by: str
    created_at: datetime


class AlarmOut(BaseModel):
    id: UUID
    product: str
    analyte: str
    sensor: str
    control: str | None = Field(description="The control sample, or null for the chart of lab results.")
    rule: Rule
    level: Level
    measurement_id: UUID
    message: str
    created_at: datetime
    open: bool
    acknowledgement: AcknowledgementOut | None


def view_alarm(alarm: Alarm) -> AlarmOut:
    own = ("id", "control", "rule", "level", "measurement_id", "message", "created_at", "acknowledgement")
    names = {"product": alarm.analyte.product.name, "analyte": alarm.analyte.name, "sensor": alarm.sensor.name}
    fields = {name: getattr(alarm, name) for name in own} | names | {"open": alarm.acknowledgement is None}
    return AlarmOut.model_validate(fields, from_attributes=True)


def _announce(session: Session, type_: EventType, alarm: Alarm, message: str) -> None:
    shown = view_alarm(alarm).model_dump(include={"product", "sensor", "analyte", "level", "measurement_id"})
    record_event(session, type_, alarm_id=alarm.id, message=message, **shown)


def raise_alarms(session: Session, chart: Chart, points: Sequence[Plotted], breaches: Sequence[Breach]) -> bool:
    """Whether an action alarm was raised.

    A chart has at most one open alarm for each rule. An acknowledgement covers all that was known at its time.
    """
    if not breaches:
        return False
    of_chart = (
        select(Alarm)
        .filter_by(**chart._asdict())
        .ext(distinct_on(Alarm.rule))
        .order_by(Alarm.rule, Alarm.position.desc())
    )
    covered = {
        alarm.rule: alarm.acknowledgement.created_at if alarm.acknowledgement else None
        for alarm in session.scalars(of_chart)
    }
    raised = []
    for rule, involved in breaches:
        known_at, last = max(points[each].known_at for each in involved), points[involved[-1]]
        if rule in covered and ((until := covered[rule]) is None or known_at <= until):
            continue
        what = "lab results" if chart.control is None else f"the control sample {chart.control!r}"
        message = f"{_WORDS[rule].format(side='above' if last.is_high else 'below')} of {what}: {last.figure}."
        level = "action" if rule == "beyond_action_limit" else "warning"
        alarm = Alarm(**chart._asdict(), rule=rule, level=level, measurement_id=last.measurement_id, message=message)
        session.add(alarm)
        session.flush()
        _announce(session, "alarm.raised", alarm, message)
        covered[rule] = None
        raised.append(level)
    return "action" in raised


def acknowledge(session: Session, caller: Caller, alarm_id: str, reason: str) -> Alarm:
    with change(session):
        alarm = fetch(session, Alarm, alarm_id, "alarm")
        if done := alarm.acknowledgement:
            raise ConflictError("alarm_acknowledged", f"{done.created_by} has acknowledged this alarm already.")
        _announce(session, "alarm.acknowledged", alarm, f"{caller.name}: {reason}")
        alarm.acknowledgement = Acknowledgement(reason=reason, created_by=caller.name)
        audit.record(session, caller, "alarm.acknowledged", alarm.id, reason, rule=alarm.rule, sensor=alarm.sensor.name)
    return alarm
