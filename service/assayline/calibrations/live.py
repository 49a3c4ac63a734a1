"""Which version is live."""

from datetime import datetime
from uuid import UUID

from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.calibrations.tables import Activation, Calibration
from assayline.chemometrics import Model, from_document
from assayline.core.errors import ConflictError


def live_activation(session: Session, analyte_id: UUID, at: datetime | None = None) -> Activation | None:
    activations = select(Activation).where(Activation.analyte_id == analyte_id)
    if at is not None:
        activations = activations.where(Activation.created_at <= at)
    return session.scalar(activations.order_by(Activation.position.desc()).limit(1))


def live_calibration(session: Session, analyte_id: UUID) -> Calibration | None:
    activation = live_activation(session, analyte_id)
    return None if activation is None else activation.calibration


def document_of(calibration: Calibration) -> str:
    if calibration.model is None:
        remedy = "Wait until it is ready" if calibration.status == "fitting" else "Recalibrate"
        raise ConflictError(
            "calibration_not_ready",
            f"Version {calibration.version} of {calibration.analyte.title} has no model: its status is "
            f"{calibration.status}. {remedy}.",
        )
    return calibration.model


def model_of(calibration: Calibration) -> Model:
    return from_document(document_of(calibration))
