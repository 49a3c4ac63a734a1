from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey, false
from sqlalchemy.orm import Mapped, mapped_column, relationship

from assayline.core.database import Base, Record
from assayline.measurements.tables import Measurement
from assayline.products.tables import Analyte


class LabResult(Record):
    """For one measurement or, without one, for every measurement of the product's sample, past or to come.

    Of those that apply to a measurement, the latest counts.
    """

    __tablename__ = "lab_results"

    analyte_id: Mapped[UUID] = mapped_column(ForeignKey(Analyte.id), index=True)
    measurement_id: Mapped[UUID | None] = mapped_column(ForeignKey(Measurement.id), index=True)
    sample: Mapped[str | None] = mapped_column(index=True)
    value: Mapped[float]
    created_by: Mapped[str]
    supersedes_id: Mapped[UUID | None] = mapped_column(ForeignKey("lab_results.id"), index=True)
    withdrawn: Mapped[bool] = mapped_column(server_default=false())
    """It takes the value back, and gives no other."""
    reason: Mapped[str | None]

    analyte: Mapped[Analyte] = relationship(lazy="joined", innerjoin=True)


class ReviewCursor(Base):
    """At most one row: the position in the feed up to which measurements were matched to waiting lab results."""

    __tablename__ = "review_cursor"

    id: Mapped[bool] = mapped_column(primary_key=True)
    position: Mapped[int] = mapped_column(BigInteger)
