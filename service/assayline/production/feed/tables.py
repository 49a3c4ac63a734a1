"""The tables that say which part of the feed is archived. `quality/archive` writes them."""

from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey, func
from sqlalchemy.orm import Mapped, mapped_column

from assayline.core.database import Base
from assayline.registry.products.tables import Product


class ArchiveFile(Base):
    """A verified Parquet file with every measurement from `first_position` to `last_position`. It is never changed.

    The files cover the feed from its start, without a gap or an overlap.
    """

    __tablename__ = "archive_files"

    last_position: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    first_position: Mapped[int] = mapped_column(BigInteger)
    path: Mapped[str] = mapped_column(unique=True)
    """The path within the archive's folder, with forward slashes."""
    measurements: Mapped[int]
    size: Mapped[int] = mapped_column(BigInteger)
    sha256: Mapped[str]
    earliest: Mapped[datetime]
    latest: Mapped[datetime] = mapped_column(index=True)
    """The range of the times of measuring. No time counts as later than its arrival, since a clock may be ahead."""
    lowest_id: Mapped[UUID]
    highest_id: Mapped[UUID]
    created_at: Mapped[datetime] = mapped_column(server_default=func.clock_timestamp())


class ArchivedLot(Base):
    """What the archived measurements of a lot add up to. It takes their place when the lot is added up again."""

    __tablename__ = "archived_lots"

    lot: Mapped[str] = mapped_column(primary_key=True)
    product_id: Mapped[UUID] = mapped_column(ForeignKey(Product.id), primary_key=True)
    last_position: Mapped[int] = mapped_column(BigInteger)
    """The position of the last measurement that these totals include."""
    tally: Mapped[dict[str, Any]]
    late_measurements: Mapped[int] = mapped_column(BigInteger)
    """How many of them arrived after the lot was closed. The last of those arrived at `last_late_at`."""
    last_late_at: Mapped[datetime | None]
