from datetime import datetime
from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey, Identity, false
from sqlalchemy.orm import Mapped, mapped_column, relationship

from assayline.core.database import Base, Record
from assayline.measurements.tables import Measurement
from assayline.products.tables import Analyte, Product
from assayline.sensors.tables import Sensor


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


class AlarmEvent(Record):
    __tablename__ = "alarm_events"

    position: Mapped[int] = mapped_column(BigInteger, Identity(), unique=True)
    type: Mapped[str]
    alarm_id: Mapped[UUID]
    product: Mapped[str]
    sensor: Mapped[str]
    analyte: Mapped[str | None]
    level: Mapped[str]
    message: Mapped[str]
    measurement_id: Mapped[UUID | None]


class LineAlarmRule(Base):
    """A product's present rule. The audit trail has the earlier ones."""

    __tablename__ = "line_alarm_rules"

    product_id: Mapped[UUID] = mapped_column(ForeignKey(Product.id), primary_key=True)
    raise_at: Mapped[int]
    of_last: Mapped[int]
    clear_at: Mapped[int]

    product: Mapped[Product] = relationship(lazy="joined", innerjoin=True)


class LineState(Base):
    """A sensor's latest verdicts on a product that has a rule, and its line alarm if one is raised."""

    __tablename__ = "line_states"

    product_id: Mapped[UUID] = mapped_column(ForeignKey(Product.id), primary_key=True)
    sensor_id: Mapped[UUID] = mapped_column(ForeignKey(Sensor.id), primary_key=True)
    window: Mapped[str]
    alarm_id: Mapped[UUID | None]
    raised_at: Mapped[datetime | None]
