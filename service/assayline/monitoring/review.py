"""What follows from a new pair or control point: alarms, and a new running line.

The measurement path does none of this. A lab result is reviewed as it is stored; a measurement that a lab result was
waiting for, or of a control sample, when the worker or a reader catches up with the feed.
"""

from collections.abc import Iterable, Sequence
from uuid import UUID

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from assayline.calibrations.live import live_calibration
from assayline.calibrations.tables import Calibration
from assayline.chemometrics.refitting import Results, refit
from assayline.core.generation import commit_change, take_turn
from assayline.limits.thresholds import LINE, limits_in_force
from assayline.measurements.following import move_cursor, next_stretch
from assayline.measurements.tables import Measurement
from assayline.monitoring.alarms import Chart, Plotted, raise_alarms
from assayline.monitoring.controls import control_points
from assayline.monitoring.pairs import Selection, find_pairs
from assayline.monitoring.points import Point, State, breaches_of, chart_points, comparable_results
from assayline.monitoring.tables import LabResult
from assayline.products.tables import Analyte
from assayline.standing.current import Standing, line_of, policy_of, standing_of
from assayline.standing.tables import StoredRefit

CURSOR = "review"
RECENT_PAIRS = 300
STEP = 100_000
"""Measurements in one transaction."""


def _store_refit(
    session: Session, calibration: Calibration, chart: Chart, standing: Standing, points: Sequence[Point]
) -> bool:
    state, window = State(calibration.id, standing.correction_id), policy_of(session, chart.analyte_id).running_results
    used, results = comparable_results(session, points, state)
    ids = [str(point.pair.lab_result_id) for point in used[-window:]]
    if ids == (standing.refit.lab_result_ids if standing.refit else []):
        return False
    made = refit(Results(*(values[-window:] for values in results)), line_of(calibration, standing.correction))
    line = made.line and LINE.dump_python(made.line, mode="json")
    own = {"analyte_id": chart.analyte_id, "sensor_id": chart.sensor_id, **state._asdict()}
    session.add(StoredRefit(**own, kind=made.kind, line=line, note=made.note, lab_result_ids=ids))
    return any(revision.basis == "running" for revision in limits_in_force(session, chart.analyte_id))


def _review_lab_results(session: Session, calibration: Calibration, chart: Chart, most: int) -> bool:
    standing = standing_of(session, calibration, chart.sensor_id)
    points = chart_points(session, find_pairs(session, Selection(calibration.analyte, chart.sensor_id), most))
    current = [point for point in points if point.state == (calibration.id, standing.correction_id)]
    plotted = [
        Plotted(
            each.pair.measurement_id,
            each.pair.known_at,
            each.difference > 0,
            f"the lab found {each.pair.reference:g} and NIR {each.result['concentration']:.4g}, "
            f"with an SEP of {each.sep:.2g}",
        )
        for each in current
    ]
    alarmed = raise_alarms(session, chart, plotted, breaches_of(current))
    return _store_refit(session, calibration, chart, standing, points) or alarmed


def _review_control(session: Session, calibration: Calibration, chart: Chart) -> bool:
    points, breaches = control_points(session, calibration, chart.sensor_id, chart.control or "")
    plotted = [
        Plotted(
            each.measurement_id,
            each.received_at,
            (each.score or 0) > 0,
            f"{each.value:.4g} is {abs(each.score or 0):.1f} standard deviations from its mean",
        )
        for each in points
    ]
    return raise_alarms(session, chart, plotted, breaches)


def review(session: Session, charts: Iterable[Chart], new_pairs: int = 0) -> bool:
    """In a transaction that has taken its turn. Returns whether the measurement path must reload."""
    session.flush()
    is_live = False
    for chart in dict.fromkeys(charts):
        if (calibration := live_calibration(session, chart.analyte_id)) is None:
            continue
        if chart.control is None:
            is_live |= _review_lab_results(session, calibration, chart, RECENT_PAIRS + new_pairs)
        else:
            is_live |= _review_control(session, calibration, chart)
    return is_live


def refit_other_versions(session: Session, charts: Iterable[Chart], superseded: set[str]) -> None:
    """A rollback must not bring back a line through a value that has been corrected since."""
    for chart in dict.fromkeys(charts):
        versions = select(StoredRefit.calibration_id).filter_by(analyte_id=chart.analyte_id, sensor_id=chart.sensor_id)
        for calibration in session.scalars(select(Calibration).where(Calibration.id.in_(versions))).all():
            standing = standing_of(session, calibration, chart.sensor_id)
            if standing.refit and not superseded.isdisjoint(standing.refit.lab_result_ids):
                pairs = find_pairs(session, Selection(calibration.analyte, chart.sensor_id), 10 * RECENT_PAIRS)
                _store_refit(session, calibration, chart, standing, chart_points(session, pairs))


def sensors_with_refits(session: Session, analyte_id: UUID) -> list[Chart]:
    sensors = session.scalars(select(StoredRefit.sensor_id).where(StoredRefit.analyte_id == analyte_id).distinct())
    return [Chart(analyte_id, sensor_id, None) for sensor_id in sensors]


def _charts_touched(session: Session, first: int, last: int) -> tuple[list[Chart], int]:
    is_new = Measurement.position.between(first, last)
    of_product = select(Analyte.id, Measurement.sensor_id, Measurement.control, func.count()).join(
        Analyte, Analyte.product_id == Measurement.product_id
    )
    charts = of_product.where(is_new).group_by(Analyte.id, Measurement.sensor_id, Measurement.control)
    is_awaited = (LabResult.analyte_id == Analyte.id) & (LabResult.sample == Measurement.sample)
    awaited = charts.join(LabResult, is_awaited).where(
        LabResult.measurement_id.is_(None), Measurement.control.is_(None)
    )
    rows = [*session.execute(awaited), *session.execute(charts.where(Measurement.control.is_not(None)))]
    return [Chart(*row[:3]) for row in rows], max((row[3] for row in rows), default=0)


def catch_up(session: Session) -> bool:
    """Reviews the next measurements of the feed, and commits. Returns whether more may be waiting."""
    if next_stretch(session, CURSOR, 1) is None:
        return False
    # A lab result that is being stored has not seen these measurements, and must not be missed here too.
    take_turn(session)
    is_live = False
    if stretch := next_stretch(session, CURSOR, STEP):
        is_live = review(session, *_charts_touched(session, *stretch))
        move_cursor(session, CURSOR, stretch[1])
    commit_change(session, is_live)
    return stretch is not None and stretch[1] - stretch[0] + 1 >= STEP
