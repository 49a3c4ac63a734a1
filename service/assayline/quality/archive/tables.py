"""The table of the archive's progress. The tables that readers of the feed need are in `production/feed`."""

from datetime import datetime
from uuid import UUID

from sqlalchemy import BigInteger, func, select
from sqlalchemy.orm import Mapped, Session, mapped_column

from assayline.core.database import Base
from assayline.core.ids import new_id
from assayline.registry.products.tables import Product


class ArchiveState(Base):
    """The table whose only row says how far the archive has come. Only the holder of its lock writes it."""

    __tablename__ = "archive_state"

    id: Mapped[bool] = mapped_column(primary_key=True)
    installation: Mapped[UUID]
    """The id by which this database knows its own folder."""
    clock: Mapped[datetime]
    """The time from which ages are counted. It follows the database's clock, but does not jump with it."""
    checked_at: Mapped[datetime]
    problems: Mapped[list[str]]
    """What the last round found that needs the operator."""
    dropped_until: Mapped[int] = mapped_column(BigInteger, default=0)
    """The files up to this position have had their measurements deleted, except those that stay."""
    excused_until: Mapped[int] = mapped_column(BigInteger, default=0)
    """The operator has said that files up to this position may be missing or damaged."""
    swept_until: Mapped[int] = mapped_column(BigInteger, default=0)
    swept_at: Mapped[datetime]
    """A sweep deletes the archived measurements that no longer need to stay. The last one ended at this time."""


def database_time(session: Session) -> datetime:
    """Return the time by the database's clock, which is the same for all workers."""
    now: datetime = session.scalars(select(func.clock_timestamp())).one()
    return now


def archive_state(session: Session) -> ArchiveState:
    """Return the archive's row, and add it if there is none. The caller commits.

    The installation's id is that of its first product, so a backup from before the archive still knows the folder.
    """
    if (state := session.get(ArchiveState, True)) is None:
        first = session.scalar(select(Product.id).order_by(Product.created_at, Product.id).limit(1))
        times = dict.fromkeys(("clock", "checked_at", "swept_at"), database_time(session))
        session.add(state := ArchiveState(id=True, installation=first or new_id(), problems=[], **times))
        session.flush()
    return state
