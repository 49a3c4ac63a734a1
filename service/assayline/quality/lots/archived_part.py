"""Adds up the archived measurements of each lot before they leave the database."""

from datetime import datetime
from uuid import UUID

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from assayline.production.feed.cursors import lock_cursor
from assayline.production.feed.tables import ArchivedLot
from assayline.production.measurements.tables import IS_OF_PRODUCT, Measurement
from assayline.quality.closed_lots.tables import LotClosing
from assayline.quality.lots import tally as tallies
from assayline.quality.lots.tally import FORMAT, TALLY_ADAPTER, Tally, counted_measurements

LOCK = "archived_lots"
BATCH_SIZE = 10_000


def _add_range(session: Session, first: int, last: int) -> None:
    """Add the measurements at the positions `first` to `last` to their lots' archived totals, if they are new."""
    rows = session.execute(
        counted_measurements(Measurement.position.between(first, last), Measurement.lot.is_not(None))
    ).all()
    names = {row.lot for row in rows}
    closings = select(LotClosing.product_id, LotClosing.lot, LotClosing.last_position).where(LotClosing.lot.in_(names))
    closed_at = {(product_id, lot): position for product_id, lot, position in session.execute(closings)}
    known = session.scalars(select(ArchivedLot).where(ArchivedLot.lot.in_(names)))
    lots = {(each.product_id, each.lot): each for each in known}
    sums: dict[tuple[UUID, str], Tally] = {key: TALLY_ADAPTER.validate_python(each.tally) for key, each in lots.items()}
    for row in rows:
        if (key := (row.product_id, row.lot)) not in lots:
            lots[key] = ArchivedLot(product_id=row.product_id, lot=row.lot, late_measurements=0)
            sums[key] = Tally(row.measured_at, row.measured_at, FORMAT)
        elif row.position <= lots[key].last_position:
            continue
        lot = lots[key]
        sums[key].add(row)
        lot.last_position = row.position
        if row.position > closed_at.get(key, row.position):
            lot.late_measurements += 1
            lot.last_late_at = max(lot.last_late_at or row.received_at, row.received_at)
    for key, lot in lots.items():
        lot.tally = TALLY_ADAPTER.dump_python(sums[key], mode="json")
    session.add_all(lots.values())


def add_archived(session: Session, after: int, until: int) -> int:
    """Add the next batch of the archived positions from `after` to `until`, commit, and return where it ends.

    A range can safely be added again, but the ranges must come in the order of the feed.
    """
    lock_cursor(session, LOCK)
    session.expire_all()
    ahead = select(Measurement.position).where(Measurement.position.between(after + 1, until))
    last = session.scalar(ahead.order_by(Measurement.position).offset(BATCH_SIZE - 1).limit(1)) or until
    _add_range(session, after + 1, last)
    # A lot that is being added up again has read the earlier totals, and needs the measurements after those.
    lock_cursor(session, tallies.CURSOR)
    session.commit()
    return last


def late_measurements(session: Session, closing: LotClosing) -> tuple[int, datetime | None]:
    """Return how many measurements came after a lot's closing, archived or not, and when the last one arrived."""
    row, archived = Measurement, select(ArchivedLot).filter_by(lot=closing.lot, product_id=closing.product_id)
    end, count, last_at = (
        archived.with_only_columns(column).scalar_subquery()
        for column in (ArchivedLot.last_position, ArchivedLot.late_measurements, ArchivedLot.last_late_at)
    )
    totals = select(func.count() + func.coalesce(count, 0), func.greatest(func.max(row.received_at), last_at))
    is_late = row.position > func.greatest(closing.last_position, end)
    found = session.execute(
        totals.where(row.lot == closing.lot, row.product_id == closing.product_id, is_late, IS_OF_PRODUCT)
    ).one()
    return found[0], found[1]
