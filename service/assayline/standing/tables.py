from datetime import datetime
from typing import Any, Literal
from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey, Identity, Index, Text, UniqueConstraint, func
from sqlalchemy.orm import Mapped, mapped_column, relationship

from assayline.calibrations.tables import Calibration
from assayline.chemometrics.charts import Rule
from assayline.chemometrics.correction import CorrectionKind
from assayline.chemometrics.refitting import RefitKind
from assayline.core.database import Base, Record
from assayline.products.tables import Analyte
from assayline.sensors.tables import Sensor

Level = Literal["warning", "action"]
OnActionAlarm = Literal["warn", "indeterminate"]


class _OfSensor(Record):
    """`position` orders the rows. They are written one at a time, so it never shows a gap that later fills."""

    __abstract__ = True

    position: Mapped[int] = mapped_column(BigInteger, Identity())
    analyte_id: Mapped[UUID] = mapped_column(ForeignKey(Analyte.id))
    sensor_id: Mapped[UUID] = mapped_column(ForeignKey(Sensor.id))


class SensorCorrection(_OfSensor):
    """It holds only under the calibration that it was made for."""

    __tablename__ = "corrections"
    __table_args__ = (UniqueConstraint("analyte_id", "sensor_id", "version"),)

    calibration_id: Mapped[UUID] = mapped_column(ForeignKey(Calibration.id))
    version: Mapped[int]
    kind: Mapped[CorrectionKind] = mapped_column(Text)
    transfer_id: Mapped[UUID | None]
    """The standardisation whose transfer it has: itself, or the one that it adjusts."""
    line: Mapped[dict[str, Any]]
    evidence: Mapped[dict[str, Any]]
    document: Mapped[str] = mapped_column(deferred=True)
    reason: Mapped[str | None]
    created_by: Mapped[str]

    calibration: Mapped[Calibration] = relationship()
    sensor: Mapped[Sensor] = relationship()


class CorrectionActivation(_OfSensor):
    """The latest for a sensor and a calibration applies. Without a `correction_id`, it ends the correction."""

    __tablename__ = "correction_activations"
    __table_args__ = (Index(None, "analyte_id", "sensor_id", "position"),)

    calibration_id: Mapped[UUID] = mapped_column(ForeignKey(Calibration.id))
    correction_id: Mapped[UUID | None] = mapped_column(ForeignKey(SensorCorrection.id))
    reason: Mapped[str | None]
    created_by: Mapped[str]


class StoredRefit(_OfSensor):
    """A line of the running basis, and the lab results that it was made from."""

    __tablename__ = "refits"
    __table_args__ = (Index(None, "calibration_id", "sensor_id", "position"),)

    calibration_id: Mapped[UUID] = mapped_column(ForeignKey(Calibration.id))
    correction_id: Mapped[UUID | None] = mapped_column(ForeignKey(SensorCorrection.id))
    kind: Mapped[RefitKind] = mapped_column(Text)
    line: Mapped[dict[str, Any] | None]
    note: Mapped[str]
    lab_result_ids: Mapped[list[str]]


class Alarm(_OfSensor):
    """`control` names the control sample whose chart raised it. Null means the chart of lab results."""

    __tablename__ = "alarms"
    __table_args__ = (Index(None, "analyte_id", "sensor_id"), Index(None, "position"))

    control: Mapped[str | None]
    rule: Mapped[Rule] = mapped_column(Text)
    level: Mapped[Level] = mapped_column(Text)
    measurement_id: Mapped[UUID]
    message: Mapped[str]

    analyte: Mapped[Analyte] = relationship(lazy="joined", innerjoin=True)
    sensor: Mapped[Sensor] = relationship(lazy="selectin")
    acknowledgement: Mapped["Acknowledgement | None"] = relationship(lazy="joined")


class Acknowledgement(Base):
    __tablename__ = "acknowledgements"

    alarm_id: Mapped[UUID] = mapped_column(ForeignKey(Alarm.id), primary_key=True)
    reason: Mapped[str]
    created_by: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(server_default=func.clock_timestamp())


class MonitoringSettings(Record):
    """An analyte's latest row applies."""

    __tablename__ = "monitoring_settings"

    position: Mapped[int] = mapped_column(BigInteger, Identity())
    analyte_id: Mapped[UUID] = mapped_column(ForeignKey(Analyte.id), index=True)
    on_action_alarm: Mapped[OnActionAlarm] = mapped_column(Text)
    running_results: Mapped[int]
    created_by: Mapped[str]
