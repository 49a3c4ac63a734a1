"""The generation number, by which every replica learns that what is live has changed.

Replicas keep keys, sensors, models and thresholds in memory. The statement that stores measurements checks
the number, so nothing is stored on the strength of an older state.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import BigInteger, func, select, update
from sqlalchemy.orm import Mapped, Session, mapped_column

from assayline.core.database import Base

_CHANGE_LOCK = 0x4153_5341_5901


class Generation(Base):
    """One row."""

    __tablename__ = "generation"

    id: Mapped[bool] = mapped_column(primary_key=True)
    number: Mapped[int] = mapped_column(BigInteger)


def take_turn(session: Session) -> None:
    """Waits for other changes, and keeps them waiting until this transaction ends."""
    session.execute(select(func.pg_advisory_xact_lock(_CHANGE_LOCK)))


def commit_change(session: Session, is_live: bool = True) -> None:
    """`is_live` says whether the measurement path must reload."""
    session.flush()
    if is_live:  # Last, because measurements wait for this row.
        session.execute(update(Generation).values(number=Generation.number + 1))
    session.commit()


@contextmanager
def change(session: Session) -> Iterator[None]:
    """A transaction that changes what is live. Such changes run one at a time; it commits on leaving."""
    take_turn(session)
    yield
    commit_change(session)
