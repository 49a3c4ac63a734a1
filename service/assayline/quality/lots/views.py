"""Show lots: an open one by all that is known now, and a closed one as it was, with what became known since."""

from collections.abc import Iterator, Sequence

from sqlalchemy import func, select, tuple_
from sqlalchemy.orm import Session, undefer

from assayline.core.errors import NotFoundError
from assayline.production.measurements.tables import Measurement, Void
from assayline.quality.closed_lots.tables import Disposition, LateFinding, LotClosing
from assayline.quality.lab_data.tables import LabResult
from assayline.quality.lots.archived_part import late_measurements
from assayline.quality.lots.doubts import FLOWED_WARNING, DoubtFinder
from assayline.quality.lots.record import LotRecord
from assayline.quality.lots.schemas import DispositionOut, LateOut, LotName, LotOut
from assayline.quality.lots.tables import Lot
from assayline.quality.lots.tally import bring_up_to_date
from assayline.quality.lots.verdicts import judge_lot
from assayline.quality.monitoring.review import review_new_measurements
from assayline.registry.products.catalogue import require_analyte, require_product


def catch_up(session: Session) -> None:
    """Review and add up every stored measurement, so that an answer covers all that came before its request."""
    while review_new_measurements(session):
        pass
    bring_up_to_date(session)


def require_lot(session: Session, name: LotName) -> Lot:
    """Return the lot that a request names, or raise `NotFoundError` with any lot that is spelled nearly alike."""
    product = require_product(session, name.product)
    lots = select(Lot).filter_by(product_id=product.id)
    if lot := session.scalar(lots.filter_by(lot=name.lot)):
        return lot
    alike = session.scalar(lots.where(func.lower(func.btrim(Lot.lot)) == name.lot.strip().lower()).limit(1))
    remedy = f"Did you mean {alike.lot!r}?" if alike else "Check the name. A lot exists from its first measurement on."
    raise NotFoundError("lot_not_found", f"{product.name} has no lot {name.lot!r}. {remedy}")


def _stored_findings(session: Session, closing: LotClosing) -> Iterator[LateOut]:
    """Yield the late findings. A lab value that was corrected, or a measurement that was voided, no longer objects."""
    finding = LateFinding
    is_replaced = select(LabResult.id).where(
        LabResult.supersedes_id == finding.subject_id, LabResult.reason.is_not(None)
    )
    is_void = (finding.kind == "measurement") & select(Void.position).where(
        Void.measurement_id == finding.subject_id
    ).exists()
    rows = select(finding, is_replaced.exists() | is_void).where(finding.closing_id == closing.id).order_by(finding.id)
    for row, is_taken_back in session.execute(rows):
        yield LateOut(
            message=row.message + " That was taken back since." * is_taken_back,
            speaks_against=row.speaks_against and not is_taken_back,
            measurement_id=row.measurement_id,
            created_at=row.created_at,
        )


def _later_alarms(finder: DoubtFinder, closing: LotClosing, record: LotRecord) -> Iterator[LateOut]:
    """Yield, for each analyte, the first action alarm since the closing that casts doubt on the lot's measurements."""
    for name in record.analytes:
        for alarm in finder.alarms(require_analyte(closing.product, name).id):
            period = record.periods.get(alarm.sensor_id)
            if period and alarm.created_at > closing.created_at and alarm.casts_doubt_on(*period):
                message = (
                    f"After the closing, an action alarm was raised for {name} on {alarm.sensor.name}, and the lot was "
                    f"measured after that sensor's last good check. {alarm.message}"
                )
                yield LateOut(
                    message=message,
                    speaks_against=True,
                    measurement_id=alarm.measurement_id,
                    created_at=alarm.created_at,
                )
                break


def _later_flow(session: Session, finder: DoubtFinder, closing: LotClosing) -> Iterator[LateOut]:
    """Yield a finding if scans that were delayed show that product flowed during cleaning before the closing."""
    alarm = finder.flowed().get((closing.product_id, closing.lot))
    if alarm and FLOWED_WARNING not in closing.record["lot"]["warnings"]:
        measured_at = session.scalar(select(Measurement.measured_at).filter_by(id=alarm.measurement_id))
        if measured_at and measured_at < closing.created_at:
            yield LateOut(
                message=f"Scans that arrived after the closing show this: {FLOWED_WARNING}",
                speaks_against=False,
                measurement_id=alarm.measurement_id,
                created_at=alarm.created_at,
            )


def _closed(session: Session, finder: DoubtFinder, closing: LotClosing) -> LotOut:
    """Return a lot as it was closed, with what became known since."""
    record, (count, last_at) = LotRecord.model_validate(closing.record), late_measurements(session, closing)
    late = [*_stored_findings(session, closing), *_later_alarms(finder, closing, record)]
    late += _later_flow(session, finder, closing)
    if last_at:
        message = f"Late measurements, which arrived after the closing and do not count: {count}."
        late.append(LateOut(message=message, speaks_against=False, created_at=last_at))
    late.sort(key=lambda each: (not each.speaks_against, each.created_at))
    return record.lot.model_copy(
        update={
            "product": closing.product.name,
            "warnings": [*record.lot.warnings, *(each.message for each in late[:10])],
            "closed_at": closing.created_at,
            "closed_by": closing.created_by,
            "late_measurements": count,
            "late": late,
        }
    )


def view_lots(session: Session, lots: Sequence[Lot], warn_of_similar: bool = False) -> list[LotOut]:
    """Return lots as the API shows them, with their closings and dispositions."""
    keys, finder = [(lot.product_id, lot.lot) for lot in lots], DoubtFinder(session, [lot.lot for lot in lots])
    closed = select(LotClosing).where(tuple_(LotClosing.product_id, LotClosing.lot).in_(keys))
    closings = {
        (each.product_id, each.lot): each for each in session.scalars(closed.options(undefer(LotClosing.record)))
    }
    decided = select(Disposition).where(tuple_(Disposition.product_id, Disposition.lot).in_(keys))
    dispositions, answers = session.scalars(decided.order_by(Disposition.position)).all(), []
    for lot, key in zip(lots, keys, strict=True):
        closing = closings.get(key)
        answer = _closed(session, finder, closing) if closing else judge_lot(session, finder, lot, warn_of_similar)
        answer.dispositions = [DispositionOut.of(each) for each in dispositions if (each.product_id, each.lot) == key]
        answer.disposition = answer.dispositions[-1].disposition if answer.dispositions else None
        answers.append(answer)
    return answers
