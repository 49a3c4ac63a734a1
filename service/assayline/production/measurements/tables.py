"""The tables of measurements and their raw values, and those that help to read the feed."""

from datetime import date, datetime
from typing import Any, Literal
from uuid import UUID

from sqlalchemy import BigInteger, Identity, Index, SmallInteger, Text, exists, func, text
from sqlalchemy.orm import Mapped, mapped_column

from assayline.chemometrics.spectra.axes import AxisUnit
from assayline.chemometrics.spectra.signals import Signal
from assayline.core.database import Base

Verdict = Literal["non_compliant", "indeterminate", "compliant", "unassessed"]
"""The verdicts are in order of precedence: when several are combined, the earliest wins."""

BLOCK_SIZE = 1024
"""Each `FeedBlock` covers this many positions."""


class Measurement(Base):
    """One sample's measurement with its results. It is never changed.

    `position` is the order of the feed, and rows become visible in that order (see `store`).

    This table and that of the spectra have no foreign keys, which would take a quarter of an insert's time. That is
    safe because sensors and products cannot be deleted, and `store` writes only ids read from them. A measurement can
    be deleted only once a recorded file of the archive holds it, and its spectra are deleted with it.
    """

    __tablename__ = "measurements"
    __table_args__ = (
        Index(None, "product_id", "position"),
        Index(None, "sensor_id", "position"),
        Index(None, "verdict", "position"),
        Index(None, "lot", "position", postgresql_where=text("lot IS NOT NULL")),
        Index(None, "sample", "position", postgresql_where=text("sample IS NOT NULL")),
        Index(None, "control", "position", postgresql_where=text("control IS NOT NULL")),
        Index(None, "sensor_id", "request_id", unique=True, postgresql_where=text("request_id IS NOT NULL")),
    )

    position: Mapped[int] = mapped_column(BigInteger, Identity(), primary_key=True)
    measured_at: Mapped[datetime]
    received_at: Mapped[datetime]
    id: Mapped[UUID] = mapped_column(unique=True)
    sensor_id: Mapped[UUID]
    product_id: Mapped[UUID]
    replicates: Mapped[int]
    verdict: Mapped[Verdict] = mapped_column(Text)
    lot: Mapped[str | None]
    sample: Mapped[str | None]
    control: Mapped[str | None]
    mode: Mapped[str | None]
    """The sensor's mode if that was not production. Such a measurement has no verdict and no lot."""
    request_id: Mapped[str | None]
    digest: Mapped[str | None]
    """A hash of the posted content, which tells a retry from a reused request id. It is null without that id."""
    repeats: Mapped[int | None]
    """How many measurements in a row have had identical values, once that is enough to suspect a stuck sensor."""
    metadata_: Mapped[dict[str, Any] | None] = mapped_column("metadata")
    results: Mapped[dict[str, Any]]
    """The list of results with their decisions, exactly as it was answered."""


class Void(Base):
    """A person's statement that a measurement is not of the product. The measurement stays, and no longer counts."""

    __tablename__ = "voids"

    measurement_id: Mapped[UUID] = mapped_column(primary_key=True)
    position: Mapped[int] = mapped_column(BigInteger, unique=True)
    product_id: Mapped[UUID]
    lot: Mapped[str | None] = mapped_column(index=True)
    verdict: Mapped[Verdict] = mapped_column(Text)
    reason: Mapped[str]
    created_by: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(server_default=func.clock_timestamp())


IS_VOIDED = exists().where(Void.position == Measurement.position)
IS_OF_PRODUCT = Measurement.control.is_(None) & Measurement.mode.is_(None) & ~IS_VOIDED
"""The condition that a measurement counts: it is of no control sample, was made in production, and is not voided."""
VOID_AS_JSON = """
SELECT json_build_object(
    'reason', reason, 'created_by', created_by, 'created_at', to_char(created_at, 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')
)::text FROM voids WHERE voids.position = measurements.position
"""
"""This subquery gives the `voided` field of a row of `measurements`. Every connection's time zone is UTC."""


class StoredRawValues(Base):
    """The spectra or predictions of a measurement, as they were posted.

    `packed` holds little-endian floats: the spectra row by row, and then the axis if `has_axis` is set. The axis is
    float64. So are the spectra, unless `value_bytes` is 4.
    """

    __tablename__ = "spectra"

    position: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    channels: Mapped[int]
    has_axis: Mapped[bool]
    packed: Mapped[bytes]
    predicted: Mapped[dict[str, Any] | None]
    signal: Mapped[Signal | None] = mapped_column(Text)
    axis_unit: Mapped[AxisUnit | None] = mapped_column(Text)
    value_bytes: Mapped[int | None] = mapped_column(SmallInteger)


RAW_COLUMNS = (
    StoredRawValues.packed,
    StoredRawValues.channels,
    StoredRawValues.has_axis,
    StoredRawValues.predicted,
    StoredRawValues.signal,
    StoredRawValues.axis_unit,
    StoredRawValues.value_bytes,
)
"""These columns are the arguments of `RawValues.unpack`, in order."""


class ArchivedRequest(Base):
    """The hashed request id of an archived sample that came in a file. `archived_requests` says why it is kept."""

    __tablename__ = "archived_requests"

    key: Mapped[UUID] = mapped_column(primary_key=True)
    seen_on: Mapped[date]


class FeedBlock(Base):
    """The range of `measured_at` in one block of positions, which lets a filter on time skip whole blocks.

    An index on the time cannot do that, because the feed is ordered by arrival and gateways send late or early.
    """

    __tablename__ = "feed_blocks"

    block: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    earliest: Mapped[datetime]
    latest: Mapped[datetime]


class Cursor(Base):
    """The last position of the feed that one of the service's own consumers has processed."""

    __tablename__ = "cursors"

    name: Mapped[str] = mapped_column(primary_key=True)
    position: Mapped[int] = mapped_column(BigInteger)
