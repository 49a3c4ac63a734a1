"""What readers are told about the archived part of the feed.

A file is recorded before any of its measurements is deleted. A reader that asks here *after* it has read its rows
therefore always learns that some may have been missing.
"""

from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from assayline.core.errors import ConflictError, NotFoundError
from assayline.production.feed.tables import ArchivedLot, ArchiveFile
from assayline.production.measurements.schemas import FeedFilters
from assayline.registry.products.catalogue import find_product

CURSOR_ARCHIVED = "cursor_archived"
_END = select(func.max(ArchiveFile.last_position))


def archived_until(session: Session) -> int:
    """Return the last position that is in the archive, or 0. The database holds every measurement after it."""
    return session.scalar(_END) or 0


def archived_up_to(session: Session) -> str:
    """Return the latest time of measuring in the archive, rounded up, as messages show it."""
    latest = session.scalars(select(func.max(ArchiveFile.latest))).one()
    return f"{datetime.fromtimestamp(latest.timestamp() // 60 * 60 + 60, latest.tzinfo):%Y-%m-%d %H:%M} UTC"


def overlaps_archive(session: Session, since: datetime | None, until: datetime | None, after: int = 0) -> bool:
    """Return whether the archive may hold measurements from a period that lie after a position."""
    conditions: list[Any] = [ArchiveFile.last_position > after]
    conditions += [ArchiveFile.latest >= since] if since else []
    conditions += [ArchiveFile.earliest < until] if until else []
    return bool(session.scalar(select(select(ArchiveFile).where(*conditions).exists())))


def period_warnings(session: Session, since: datetime | None, until: datetime | None) -> list[str]:
    """Return a warning if the database may lack measurements from a period."""
    if not overlaps_archive(session, since, until):
        return []
    return [f"Measurements from before {archived_up_to(session)} are archived, and most of them are left out here."]


def gap_after(session: Session, query: FeedFilters, after: int) -> int:
    """Return the archive's last position if it may hold matching measurements after a position, or else 0."""
    if (end := archived_until(session)) <= after or not overlaps_archive(session, query.since, query.until, after):
        return 0
    if query.lot is None or query.control is not None:
        return end
    lots = select(ArchivedLot).where(ArchivedLot.lot == query.lot, ArchivedLot.last_position > after)
    if query.product is not None and (product := find_product(session, query.product)):
        lots = lots.where(ArchivedLot.product_id == product.id)
    return end if session.scalar(select(lots.exists())) else 0


def reaches_archive(session: Session, query: FeedFilters, end: int) -> ConflictError:
    """Return the error for a request whose answer would lack archived measurements. `end` is the archive's."""
    go_on = "" if query.newest_first else f" To go on after them, give after={end}."
    return ConflictError(
        CURSOR_ARCHIVED,
        f"This request reaches into the archive, which holds the measurements from before {archived_up_to(session)}, "
        f"so its answer would not be complete. Read those from the archive's Parquet files.{go_on} To list only what "
        "the database still holds, give skip_archived=true.",
    )


def measurement_archived(session: Session, measurement_id: UUID) -> NotFoundError | None:
    """Return the error for an id that the database lacks, if it lies among a file's ids. Ids sort by time."""
    paths = select(ArchiveFile.path).where(
        ArchiveFile.lowest_id <= measurement_id, ArchiveFile.highest_id >= measurement_id
    )
    if not (found := session.scalars(paths.order_by(ArchiveFile.last_position.desc()).limit(3)).all()):
        return None
    return NotFoundError(
        "measurement_archived",
        f"The measurement {measurement_id} is from a time that is archived, so the service cannot show or use it. "
        f"If the id is right, it is in the archive's file {' or '.join(found)}.",
    )
