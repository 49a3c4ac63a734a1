from uuid import UUID

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column, relationship

from assayline.core.database import Record
from assayline.measurements.tables import Measurement
from assayline.products.tables import Analyte


class LabResult(Record):
    """For one measurement or, without one, for every measurement of the product's sample, past or to come."""

    __tablename__ = "lab_results"

    analyte_id: Mapped[UUID] = mapped_column(ForeignKey(Analyte.id), index=True)
    measurement_id: Mapped[UUID | None] = mapped_column(ForeignKey(Measurement.id), index=True)
    sample: Mapped[str | None] = mapped_column(index=True)
    value: Mapped[float]
    created_by: Mapped[str]

    analyte: Mapped[Analyte] = relationship(lazy="joined", innerjoin=True)
