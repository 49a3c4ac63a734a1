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


@contextmanager
def change(session: Session) -> Iterator[None]:
    """A transaction that changes what is live. Such changes run one at a time; it commits on leaving."""
    session.execute(select(func.pg_advisory_xact_lock(_CHANGE_LOCK)))
    yield
    session.flush()
    # Last, because measurements wait for this row.
    session.execute(update(Generation).values(number=Generation.number + 1))
    session.commit()
