"""Adding, withdrawing and confirming lab results. A stored value is never changed: a later one supersedes it."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.auth import audit
from assayline.auth.callers import Caller
from assayline.core.database import fetch
from assayline.core.errors import ConflictError, InvalidInputError, ServiceError
from assayline.core.fields import casefolded
from assayline.core.generation import commit_config, lock_config
from assayline.core.ids import new_id
from assayline.production.feed.archived import archived_until, archived_up_to
from assayline.production.feed.queries import find_measurement
from assayline.production.measurements.tables import Measurement
from assayline.quality.alarms.chart_alarms import Chart
from assayline.quality.grab_samples.codes import codes_of, find_grab_sample
from assayline.quality.lab_data.calculated import calculate_lab_values
from assayline.quality.lab_data.sample_names import Binding, bind_to_measurement, bind_to_name
from assayline.quality.lab_data.screening import IS_SUSPECT, screen_new_results
from assayline.quality.lab_data.tables import LabConfirmation, LabDoubt, LabResult
from assayline.quality.lab_results.audit_entries import LabChange, describe_result, record_changes
from assayline.quality.lab_results.schemas import LabResultIn, LabResultOut
from assayline.quality.monitoring.review import review_charts
from assayline.registry.products.catalogue import analyte_named, require_product
from assayline.registry.products.tables import Analyte

_COPIED_FIELDS = LabResultOut.model_fields.keys() & LabResult.__table__.columns.keys()
"""The answer takes these fields straight from the columns of the same name."""


class AddedResult(NamedTuple):
    """The lab result for a posted value. `is_new` is false if that value was stored already."""

    result: LabResult
    is_new: bool
    corrected: float | None = None
    """The different value that it replaced, if any."""


def _sensors_by_result(session: Session, results: Sequence[LabResult]) -> dict[UUID, set[UUID]]:
    """Return the sensors that have measured each result's sample, keyed by the result's id."""
    found: dict[UUID, set[UUID]] = {each.id: set() for each in results}
    pairs = select(LabResult.id, Measurement.sensor_id).where(LabResult.id.in_(list(found))).distinct()
    by_id = pairs.join(Measurement, Measurement.id == LabResult.measurement_id)
    by_sample = pairs.join(Analyte).join(Measurement, Measurement.sample == LabResult.sample)
    by_sample = by_sample.where(
        LabResult.measurement_id.is_(None),
        Measurement.product_id == Analyte.product_id,
        Measurement.control.is_(None),
        Measurement.position > LabResult.after_position,
    )
    for result_id, sensor_id in (*session.execute(by_id), *session.execute(by_sample)):
        found[result_id].add(sensor_id)
    return found


def _archive_warning(session: Session) -> str | None:
    """Return the warning for a lab result without a measurement, if its measurement may have been archived."""
    if not archived_until(session):
        return None
    return (
        f"No measurement of this sample was found. If it was measured before {archived_up_to(session)}, it is archived "
        "and this value counts for no lot. In that case, withdraw the value, and check that lot yourself."
    )


def view_lab_results(session: Session, results: Sequence[LabResult]) -> list[LabResultOut]:
    """Return lab results as the API shows them, with their doubts, confirmations and successors."""
    sensors = _sensors_by_result(session, results)

    def by_result(key: Any, value: Any) -> dict[UUID, Any]:
        return {row[0]: row[1] for row in session.execute(select(key, value).where(key.in_(list(sensors))))}

    codes = codes_of(session, (result.measurement_id for result in results))
    successors = by_result(LabResult.supersedes_id, LabResult.id)
    confirmers = by_result(LabConfirmation.lab_result_id, LabConfirmation.created_by)
    doubts = by_result(LabDoubt.lab_result_id, LabDoubt.message)
    doubts = {id_: message for id_, message in doubts.items() if id_ not in confirmers and id_ not in successors}
    unmatched = None if all(sensors.values()) else _archive_warning(session)
    return [
        LabResultOut(
            product=result.analyte.product.name,
            analyte=result.analyte.name,
            matched=bool(sensors[result.id]),
            superseded_by=successors.get(result.id),
            suspect=result.id in doubts,
            confirmed_by=confirmers.get(result.id),
            warnings=list(
                filter(
                    None,
                    [
                        doubts.get(result.id),
                        result.note,
                        None if sensors[result.id] or result.withdrawn or result.id in successors else unmatched,
                    ],
                )
            ),
            grab_sample=codes.get(result.measurement_id),
            **{name: getattr(result, name) for name in _COPIED_FIELDS}
            | {"sample": result.sample or codes.get(result.measurement_id)},
        )
        for result in results
    ]


class _ResultSubject(NamedTuple):
    """What a lab result is for. `position` is that of its measurement in the feed, if it names one."""

    analyte: Analyte
    sample: str | None
    measurement_id: UUID | None = None
    position: int | None = None


def _find_subject(
    session: Session, caller: Caller, request: LabResultIn, find: Callable[[str, str], Analyte]
) -> _ResultSubject:
    """Return the analyte and sample that a request is for, or raise if it names an unsuitable measurement."""
    if (grabbed := find_grab_sample(session, request.sample)) and request.measurement_id in (
        None,
        str(grabbed.measurement_id),
    ):
        request = request.model_copy(update={"measurement_id": str(grabbed.measurement_id), "sample": None})
    if request.measurement_id is None:
        return _ResultSubject(find(request.product or "", request.analyte), request.sample)
    position, row = find_measurement(session, caller, request.measurement_id)
    is_other_product = (
        request.product and casefolded(request.product) not in require_product(session, row.product).folded_names
    )
    if is_other_product or request.sample not in (None, row.sample):
        sample = f"sample {row.sample!r}" if row.sample else "and names no sample"
        raise InvalidInputError(
            "wrong_measurement",
            f"That measurement is of {row.product!r}, {sample}. Check the measurement_id or the sample.",
        )
    if row.mode != "production":
        raise InvalidInputError(
            "wrong_measurement", f"That scan was made while the mode was {row.mode}. Name a measurement of the product."
        )
    if row.control:
        raise InvalidInputError(
            "wrong_measurement",
            "That is a control sample, which is charted against its own mean and needs no lab value.",
        )
    return _ResultSubject(find(row.product, request.analyte), row.sample, UUID(row.id), position)


def _history(session: Session, subject: _ResultSubject) -> list[LabResult]:
    """Return the results for the subject's sample name or, if it has none, for its measurement. The latest is first."""
    applies = (
        LabResult.sample == subject.sample if subject.sample else LabResult.measurement_id == subject.measurement_id
    )
    results = select(LabResult).where(LabResult.analyte_id == subject.analyte.id, applies)
    return list(session.scalars(results.order_by(LabResult.created_at.desc(), LabResult.id.desc()).limit(100)))


def _same_sample_results(history: Sequence[LabResult], subject: _ResultSubject, binding: Binding) -> list[LabResult]:
    """Return the results in `history` for the same physical sample. A new value supersedes the first."""
    return [
        each
        for each in history
        if (each.measurement_id and each.measurement_id == subject.measurement_id)
        or (each.after_position == binding.after_position and not (each.measurement_id and subject.measurement_id))
    ]


def _bind(session: Session, subject: _ResultSubject, request: LabResultIn, history: Sequence[LabResult]) -> Binding:
    """Decide which of the measurements with the subject's sample name a new value applies to."""
    if subject.sample is None:
        return Binding()
    if subject.position is not None:
        return bind_to_measurement(session, subject.analyte, subject.sample, subject.position, history)
    last = history[0] if history else None
    corrects = bool(last and request.reason and request.reason != last.reason)
    may_split = last is not None and not last.withdrawn and last.value != request.value
    if last and may_split:
        may_split = not session.scalar(select(IS_SUSPECT).select_from(LabResult).where(LabResult.id == last.id))
    return bind_to_name(session, subject.analyte, subject.sample, history, corrects, may_split)


def _confirm(session: Session, caller: Caller, result: LabResult, reason: str) -> bool:
    """Store a confirmation, and return whether it is the first."""
    if session.get(LabConfirmation, result.id) is not None:
        return False
    session.add(LabConfirmation(lab_result_id=result.id, reason=reason, created_by=caller.name))
    return True


def _review_and_commit(session: Session, results: Sequence[LabResult]) -> None:
    """Review the charts of the sensors that measured these results' samples, and commit."""
    session.flush()
    results = [*results, *calculate_lab_values(session, results)]
    sensors = _sensors_by_result(session, results)
    charts = [Chart(each.analyte_id, sensor_id, None) for each in results for sensor_id in sensors[each.id]]
    commit_config(session, review_charts(session, charts, list(sensors)))


def _add(
    session: Session, caller: Caller, request: LabResultIn, subject: _ResultSubject, in_bulk: bool, is_resent: bool
) -> AddedResult | ServiceError:
    """Add one value, unless it is stored already or would silently bring back a superseded value.

    `is_resent` says that the upload looks like an old sheet. A value that its name had before is then taken to be for
    that earlier sample, and not for a later one with the same name.
    """
    history = _history(session, subject)
    binding = _bind(session, subject, request, history)
    earlier = _same_sample_results(history, subject, binding)
    if is_resent and not earlier and subject.measurement_id is None:
        earlier = [each for each in history if each.value == request.value]
        earlier = earlier and _same_sample_results(history, subject, Binding.of(earlier[0]))
        if earlier:
            binding = Binding.of(earlier[0])
    previous = earlier[0] if earlier else None
    if previous and not previous.withdrawn and previous.value == request.value:
        is_restated = previous.measurement_id == subject.measurement_id and (request.confirm or not request.reason)
        if in_bulk or is_restated:
            return AddedResult(previous, is_new=False)
    if in_bulk and not request.reason and any(each.value == request.value for each in earlier):
        detail = f"The value {request.value:g} was corrected or withdrawn since. To bring it back, give a reason."
        return ConflictError("lab_result_superseded", detail)
    corrected = previous.value if previous and not previous.withdrawn and previous.value != request.value else None
    if corrected is not None and audit.missing_reason(session, caller, request.reason):
        detail = f"The value {request.value:g} would replace {corrected:g}, and this plant requires a reason. Give one."
        return InvalidInputError("reason_required", detail)
    result = LabResult(
        id=new_id(),
        analyte=subject.analyte,
        measurement_id=subject.measurement_id,
        sample=subject.sample,
        value=request.value,
        reason=request.reason if corrected is None else caller.reason_for(request.reason),
        supersedes_id=previous and previous.id,
        created_by=caller.name,
        **binding._asdict(),
    )
    session.add(result)
    return AddedResult(result, is_new=True, corrected=corrected)


def _is_resent(session: Session, entries: Sequence[tuple[LabResultIn, _ResultSubject]]) -> bool:
    """Return whether most known names in an upload come with a value that they had before, as in an old sheet."""
    names = {subject.sample for _, subject in entries if subject.sample}
    rows = select(LabResult.analyte_id, LabResult.sample, LabResult.value).where(LabResult.sample.in_(names))
    known: dict[tuple[UUID, str | None], set[float]] = {}
    for analyte_id, sample, value in session.execute(rows):
        known.setdefault((analyte_id, sample), set()).add(value)
    repeats = [
        request.value in known[key]
        for request, subject in entries
        if (key := (subject.analyte.id, subject.sample)) in known
    ]
    return 2 * sum(repeats) > len(repeats)


def add_lab_results(
    session: Session, caller: Caller, requests: Sequence[LabResultIn], in_bulk: bool = True
) -> list[AddedResult | ServiceError]:
    """Add lab results, screen them, review their charts and commit. Return an outcome for each, in order.

    An invalid request fails alone, and a sample's current value is not stored again. With `in_bulk`, a value that was
    corrected or withdrawn comes back only with a reason, because the sheet may just be an old one.
    """
    lock_config(session)
    find_analyte = cache(partial(analyte_named, session))
    outcomes: dict[int, AddedResult | ServiceError] = {}
    entries: dict[int, tuple[LabResultIn, _ResultSubject]] = {}
    for number, request in enumerate(requests):
        try:
            entries[number] = request, _find_subject(session, caller, request, find_analyte)
        except ServiceError as error:
            outcomes[number] = error
    is_resent = in_bulk and _is_resent(session, list(entries.values()))
    changes = []
    for number, (request, subject) in entries.items():
        outcome = outcomes[number] = _add(session, caller, request, subject, in_bulk, is_resent)
        if isinstance(outcome, AddedResult):
            is_confirmed = request.confirm and _confirm(session, caller, outcome.result, request.reason or "")
            if outcome.is_new or is_confirmed:
                changes.append(LabChange(*outcome, is_confirmed, request.reason))
    record_changes(session, caller, changes)
    session.flush()
    screen_new_results(session, [each.result for each in changes if each.is_new])
    _review_and_commit(session, [each.result for each in changes])
    return [outcomes[number] for number in range(len(requests))]


def add_lab_result(session: Session, caller: Caller, request: LabResultIn) -> LabResult:
    """Add one lab result and commit, or raise the error that rejects it."""
    [outcome] = add_lab_results(session, caller, [request], in_bulk=False)
    if isinstance(outcome, ServiceError):
        raise outcome
    return outcome.result


def _require_current(session: Session, lab_result_id: str, verb: str) -> LabResult:
    """Return a lab result, or raise if it is withdrawn or superseded. `verb` starts the error's remedy."""
    result = fetch(session, LabResult, lab_result_id, "lab_result")
    subject = _ResultSubject(result.analyte, result.sample, result.measurement_id)
    earlier = _same_sample_results(_history(session, subject), subject, Binding.of(result))
    if result.withdrawn or (earlier and earlier[0] is not result):
        raise ConflictError("lab_result_superseded", f"This value no longer stands. {verb} the latest one, if any.")
    return result


def withdraw_lab_result(session: Session, caller: Caller, lab_result_id: str, reason: str) -> LabResult:
    """Supersede a value with an entry that withdraws it, commit, and return that entry."""
    lock_config(session)
    wrong = _require_current(session, lab_result_id, "Withdraw")
    same = {name: getattr(wrong, name) for name in ("analyte", "measurement_id", "sample", "value")}
    same |= Binding.of(wrong)._asdict()
    result = LabResult(**same, supersedes_id=wrong.id, withdrawn=True, reason=reason, created_by=caller.name)
    session.add(result)
    audit.record(session, caller, "lab_result.withdrawn", wrong.id, reason, **describe_result(wrong))
    _review_and_commit(session, [result])
    return result


def confirm_lab_result(session: Session, caller: Caller, lab_result_id: str, reason: str) -> LabResult:
    """Declare a value right, so that it enters the fits however odd it looks."""
    lock_config(session)
    result = _require_current(session, lab_result_id, "Confirm")
    if _confirm(session, caller, result, reason):
        audit.record(session, caller, "lab_result.confirmed", result.id, reason, **describe_result(result))
    _review_and_commit(session, [result])
    return result
