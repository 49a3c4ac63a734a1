"""Voiding a measurement that was not of the product, such as a scan of an empty pipe."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.auth import audit
from assayline.auth.callers import Caller
from assayline.core.errors import ConflictError
from assayline.core.generation import commit_config, lock_config
from assayline.production.feed.archived import archived_until
from assayline.production.feed.queries import find_measurement
from assayline.production.measurements.rows import MeasurementRow
from assayline.production.measurements.tables import Measurement, Void
from assayline.production.trends.rollups import sum_up_again
from assayline.quality.alarms.chart_alarms import Chart
from assayline.quality.closed_lots.late import note_late_void
from assayline.quality.lots.tables import Lot
from assayline.quality.lots.tally import catch_up_locked, rebuild_tally
from assayline.quality.lots.views import catch_up
from assayline.quality.monitoring.review import review_charts
from assayline.registry.products.tables import Product


def void_measurement(session: Session, caller: Caller, measurement_id: str, reason: str) -> MeasurementRow:
    """Take a measurement out of its lot, the trends and the charts, and commit. One that is void already stays so."""
    find_measurement(session, caller, measurement_id)
    catch_up(session)
    lock_config(session)
    position, row = find_measurement(session, caller, measurement_id)
    if row.voided:
        session.commit()
        return row
    if position <= archived_until(session):
        raise ConflictError(
            "measurement_archived",
            "This measurement is in the archive, where nothing changes, so it can no longer be voided. "
            "Withdraw its lab result, or give the reason with its lot's disposition.",
        )
    catch_up_locked(session)
    measurement = session.get_one(Measurement, position)
    void = Void(
        measurement_id=measurement.id,
        position=position,
        product_id=measurement.product_id,
        lot=None if row.control else row.lot,
        verdict=row.verdict,
        reason=reason,
        created_by=caller.name,
    )
    session.add(void)
    subject = {
        "product": row.product,
        "sensor": row.sensor,
        "lot": row.lot,
        "sample": row.sample,
        "verdict": row.verdict,
    }
    audit.record(session, caller, "measurement.voided", row.id, reason, **subject)
    if void.lot and (lot := session.scalar(select(Lot).filter_by(product_id=void.product_id, lot=void.lot))):
        rebuild_tally(session, lot)
    sum_up_again(session, measurement)
    note_late_void(session, measurement, void)
    analytes = session.get_one(Product, void.product_id).analytes
    commit_config(
        session, review_charts(session, [Chart(each.id, measurement.sensor_id, row.control) for each in analytes])
    )
    return find_measurement(session, caller, measurement_id)[1]
