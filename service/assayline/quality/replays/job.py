"""The job that runs a replay. It reads the feed in batches, changes no measurement, and can safely run again."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any
from uuid import UUID

import orjson
from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from assayline.core.database import Database
from assayline.core.jobs import JobError, run_job
from assayline.production.feed.archived import period_warnings
from assayline.production.measurements.live_calibration import LiveSensor
from assayline.production.measurements.rows import Result
from assayline.production.measurements.submission import RawValues
from assayline.production.measurements.tables import Measurement
from assayline.quality.lab_data.pairs import MeasurementFilter, result_for
from assayline.quality.replays.candidate import CandidateDecider
from assayline.quality.replays.lab_comparison import compare_with_lab
from assayline.quality.replays.schemas import MAX_LISTED, Change, LabComparison, ReplayPlan, ReplayReport, Transition
from assayline.quality.replays.tables import Replay
from assayline.registry.sensors.tables import Sensor

REPLAY_TASK = "replay"
BATCH_BYTES = 2**21
"""About this many bytes of spectra are held in memory at a time."""


_BATCH_QUERY = """
SELECT position, sensor_id::text, convert_to(results::text, 'UTF8'),
       packed, channels, has_axis, predicted, signal, axis_unit, value_bytes
FROM (
    SELECT position, sensor_id, results FROM measurements
    WHERE position > %(after)s AND position <= %(head)s AND product_id = %(product)s AND control IS NULL
      AND mode IS NULL AND NOT EXISTS (SELECT FROM voids WHERE measurement_id = measurements.id) {wanted}
    ORDER BY position LIMIT %(count)s
) AS batch LEFT JOIN spectra USING (position) ORDER BY position
"""


def _batches(session: Session, selection: MeasurementFilter, head: int) -> Iterator[Sequence[Any]]:
    """Yield the selected measurements up to the feed position `head`, in batches of `_BATCH_QUERY` rows.

    The query goes straight to the database driver, whose binary format returns the spectra without decoding.
    """
    query = _BATCH_QUERY.format(wanted="".join(f" AND {each}" for each in selection.as_sql("%({})s")))
    parameters = {"head": head, "product": selection.analyte.product_id, **selection.parameters}
    after, count = 0, 10
    while True:
        connection = session.connection().connection.driver_connection
        assert connection is not None
        rows = connection.execute(query, parameters | {"after": after, "count": count}, binary=True).fetchall()
        if not rows:
            return
        yield rows
        after, count = rows[-1][0], max(1, min(1000, BATCH_BYTES // max(len(row[3] or b".") for row in rows)))


def _change(measurement: Measurement, stored: Result | None, result: Result) -> Change:
    """Describe a measurement whose verdict would change from the `stored` result to the new one."""
    return Change(
        measurement_id=measurement.id,
        sample=measurement.sample,
        lot=measurement.lot,
        measured_at=measurement.measured_at,
        was=stored["verdict"] if stored else "unassessed",
        would_be=result["verdict"],
        concentration_was=stored["concentration"] if stored else None,
        concentration=result["concentration"],
        reason=next(iter(result["reasons"]), None),
    )


def _warnings(plan: ReplayPlan, lab: LabComparison, held: int) -> list[str]:
    """Return the caveats of a replay. `held` counts the stored verdicts that were withheld."""
    warnings = [f"An alarm withheld {held} of the stored verdicts. A replay withholds none."] if held else []
    if any(limit.basis == "running" for limit in plan.limits):
        warnings.append("Limits on the running basis were replayed on their initial accuracy line, without refits.")
    if plan.live_corrections.keys() - plan.corrections.keys():
        warnings.append("Some sensors have a correction under the live version, and none under the candidate.")
    if lab.samples < 25:
        warnings.append(
            f"Only {lab.samples} lab samples are new to both versions. ISO 21543 asks for 25 to validate on."
        )
    return warnings


def _run(session: Session, replay: Replay) -> ReplayReport:
    """Replay the selected measurements and return the report. Commit the progress about twice a second."""
    start, plan, analyte = time.monotonic(), ReplayPlan.model_validate(replay.request), replay.calibration.analyte
    selection = MeasurementFilter(analyte, plan.sensor_id, plan.since, plan.until)
    decider = CandidateDecider(session, replay.calibration, plan.limits, plan.corrections)
    sensors = {str(sensor.id): LiveSensor.of(sensor) for sensor in session.scalars(select(Sensor))}
    total = session.scalar(select(func.count()).where(Measurement.position <= replay.head, *selection.conditions()))
    transitions: Counter[tuple[Any, Any]] = Counter()
    changed: list[tuple[int, Result | None, Result]] = []
    expired, held, reported_at = 0, 0, start
    for rows in _batches(session, selection, replay.head):
        kept = [row for row in rows if row[3] is not None]
        expired += len(rows) - len(kept)
        results = decider.results([(RawValues.unpack(*row[3:]), sensors[row[1]]) for row in kept])
        for row, result in zip(kept, results, strict=True):
            stored = result_for(analyte, orjson.loads(row[2]))
            held += bool(stored and stored.get("held"))
            transitions[was := stored["verdict"] if stored else "unassessed", result["verdict"]] += 1
            if was != result["verdict"] and len(changed) < MAX_LISTED:
                changed.append((row[0], stored, result))
        if time.monotonic() - reported_at > 0.5:
            reported_at, replay.progress = (
                time.monotonic(),
                round(0.99 * (transitions.total() + expired) / (total or 1), 3),
            )
            session.commit()
    rows_changed = select(Measurement).where(Measurement.position.in_([each[0] for each in changed]))
    stored_now = {each.position: each for each in session.scalars(rows_changed)}  # Some may be archived by now.
    changes = [_change(stored_now[each[0]], *each[1:]) for each in changed if each[0] in stored_now]
    lab = compare_with_lab(session, selection, replay.calibration, plan)
    return ReplayReport(
        measurements=transitions.total(),
        not_replayed=expired,
        changed=sum(count for (was, would_be), count in transitions.items() if was != would_be),
        transitions=[Transition(was=was, would_be=to, count=count) for (was, to), count in sorted(transitions.items())],
        changes=changes,
        lab=lab,
        warnings=period_warnings(session, plan.since, plan.until) + _warnings(plan, lab, held),
        seconds=round(time.monotonic() - start, 3),
    )


def run_replay(database: Database, replay_id: UUID, earlier_attempts: int) -> None:
    """Run a replay, and store it as `ready` or `failed`. A database fault is raised, so that the job is tried again."""
    with database.session() as session:
        replay = session.get_one(Replay, replay_id)
        if replay.status != "running":
            return
        outcome: dict[str, Any]
        try:
            report = run_job("replay", earlier_attempts, "Replay a shorter period.", lambda: _run(session, replay))
            outcome = {"status": "ready", "progress": 1.0, "report": report.model_dump(mode="json")}
        except JobError as error:
            outcome = {"status": "failed", "error": str(error)}
        session.rollback()
        session.execute(update(Replay).where(Replay.id == replay_id).values(**outcome))
        session.commit()
