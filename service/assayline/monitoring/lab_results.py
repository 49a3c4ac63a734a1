"""Storing a laboratory's reference values. None is ever changed: a later one supersedes it."""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import ColumnElement, false, select
from sqlalchemy.orm import Session

from assayline.access import audit
from assayline.access.callers import Caller
from assayline.core.database import fetch
from assayline.core.errors import ConflictError, InvalidInputError, ServiceError
from assayline.core.fields import folded
from assayline.core.generation import commit_change, take_turn
from assayline.core.ids import new_id
from assayline.measurements.feed import find_measurement
from assayline.measurements.tables import Measurement
from assayline.monitoring.alarms import Chart
from assayline.monitoring.review import refit_other_versions, review
from assayline.monitoring.schemas import LabResultIn, LabResultOut
from assayline.monitoring.tables import LabResult
from assayline.products.catalogue import analyte_named
from assayline.products.tables import Analyte

_AS_STORED = (
    "id",
    "measurement_id",
    "sample",
    "value",
    "supersedes_id",
    "withdrawn",
    "reason",
    "created_at",
    "created_by",
)


class Added(NamedTuple):
    result: LabResult
    is_new: bool


def _sensors(session: Session, results: Sequence[LabResult]) -> dict[UUID, set[UUID]]:
    """For each result, the sensors that have measured its sample."""
    pairs = (
        select(LabResult.id, Measurement.sensor_id).where(LabResult.id.in_([each.id for each in results])).distinct()
    )
    by_id = pairs.join(Measurement, Measurement.id == LabResult.measurement_id)
    by_sample = pairs.join(Analyte).join(Measurement, Measurement.sample == LabResult.sample)
    by_sample = by_sample.where(
        LabResult.measurement_id.is_(None), Measurement.product_id == Analyte.product_id, Measurement.control.is_(None)
    )
    found: dict[UUID, set[UUID]] = {each.id: set() for each in results}
    for result_id, sensor_id in (*session.execute(by_id), *session.execute(by_sample)):
        found[result_id].add(sensor_id)
    return found


def views(session: Session, results: Sequence[LabResult]) -> list[LabResultOut]:
    sensors = _sensors(session, results)
    later = select(LabResult.supersedes_id, LabResult.id).where(LabResult.supersedes_id.in_(list(sensors)))
    successors = {row.supersedes_id: row.id for row in session.execute(later)}
    return [
        LabResultOut(
            product=result.analyte.product.name,
            analyte=result.analyte.name,
            matched=bool(sensors[result.id]),
            superseded_by=successors.get(result.id),
            **{name: getattr(result, name) for name in _AS_STORED},
        )
        for result in results
    ]


def _history(session: Session, analyte: Analyte, measurement_id: UUID | None, sample: str | None) -> list[LabResult]:
    """Latest first. A new result for this measurement, or for all of this sample, takes the place of the first."""
    applies: ColumnElement[bool] = false() if sample is None else LabResult.sample == sample
    if measurement_id is not None:
        applies = (LabResult.measurement_id == measurement_id) | (applies & LabResult.measurement_id.is_(None))
    results = select(LabResult).where(LabResult.analyte_id == analyte.id, applies)
    return list(session.scalars(results.order_by(LabResult.created_at.desc(), LabResult.id.desc()).limit(100)))


def _subject(session: Session, caller: Caller, request: LabResultIn) -> tuple[str, str | None, UUID | None]:
    if request.measurement_id is None:
        return request.product or "", request.sample, None
    _, row = find_measurement(session, caller, request.measurement_id)
    if folded(request.product or "") not in ("", folded(row.product)) or request.sample not in (None, row.sample):
        raise InvalidInputError(
            "wrong_measurement",
            f"That measurement is of {row.product!r}, sample {row.sample!r}. Check the measurement_id.",
        )
    if row.control:
        raise InvalidInputError(
            "wrong_measurement",
            "That is a control sample, which is charted against its own mean and needs no lab value.",
        )
    return row.product, row.sample, UUID(row.id)


def _review_and_commit(session: Session, results: Sequence[LabResult]) -> None:
    session.flush()
    sensors = _sensors(session, results)
    charts = [Chart(each.analyte_id, sensor_id, None) for each in results for sensor_id in sensors[each.id]]
    is_live = review(session, charts, len(results))
    if superseded := {str(each.supersedes_id) for each in results if each.supersedes_id}:
        refit_other_versions(session, charts, superseded)
    commit_change(session, is_live)


def add_lab_results(
    session: Session, caller: Caller, requests: Sequence[LabResultIn], in_bulk: bool = True
) -> list[Added | ServiceError]:
    """One that is at fault fails alone, and a value that stands already is not stored again.

    In bulk, a value that was corrected or withdrawn comes back only with a reason: the sheet may just be an old one.
    """
    take_turn(session)
    outcomes: list[Added | ServiceError] = []
    analytes: dict[tuple[str, str], Analyte] = {}
    for request in requests:
        try:
            product, sample, measurement_id = _subject(session, caller, request)
            analyte = analytes.get((product, request.analyte)) or analyte_named(session, product, request.analyte)
        except ServiceError as error:
            outcomes.append(error)
            continue
        analytes[product, request.analyte] = analyte
        history = _history(session, analyte, measurement_id, sample)
        before = history[0] if history else None
        stands = before and not before.withdrawn and before.value == request.value
        if before and stands and (in_bulk or (before.measurement_id == measurement_id and not request.reason)):
            outcomes.append(Added(before, is_new=False))
            continue
        if in_bulk and not request.reason and any(each.value == request.value for each in history):
            detail = f"The value {request.value:g} was corrected or withdrawn since. To bring it back, give a reason."
            outcomes.append(ConflictError("lab_result_superseded", detail))
            continue
        given = {"measurement_id": measurement_id, "sample": sample, "value": request.value, "reason": request.reason}
        result = LabResult(
            id=new_id(), analyte=analyte, supersedes_id=before and before.id, created_by=caller.name, **given
        )
        session.add(result)
        details = request.model_dump(exclude_none=True, exclude={"reason"})
        audit.record(session, caller, "lab_result.added", result.id, request.reason, **details)
        outcomes.append(Added(result, is_new=True))
    _review_and_commit(session, [each.result for each in outcomes if isinstance(each, Added) and each.is_new])
    return outcomes


def add_lab_result(session: Session, caller: Caller, request: LabResultIn) -> LabResult:
    [outcome] = add_lab_results(session, caller, [request], in_bulk=False)
    if isinstance(outcome, ServiceError):
        raise outcome
    return outcome.result


def withdraw_lab_result(session: Session, caller: Caller, lab_result_id: str, reason: str) -> LabResult:
    take_turn(session)
    wrong = fetch(session, LabResult, lab_result_id, "lab_result")
    if wrong.withdrawn or _history(session, wrong.analyte, wrong.measurement_id, wrong.sample)[0] is not wrong:
        raise ConflictError("lab_result_superseded", "This value no longer stands. Withdraw the latest one, if any.")
    same = {name: getattr(wrong, name) for name in ("analyte", "measurement_id", "sample", "value")}
    result = LabResult(**same, supersedes_id=wrong.id, withdrawn=True, reason=reason, created_by=caller.name)
    session.add(result)
    audit.record(session, caller, "lab_result.withdrawn", wrong.id, reason)
    _review_and_commit(session, [result])
    return result
