"""Activation. Activating an older version is the rollback."""

from sqlalchemy.orm import Session

from assayline.access import audit
from assayline.access.callers import Caller
from assayline.calibrations.live import live_calibration, model_of
from assayline.calibrations.tables import Activation, Calibration
from assayline.chemometrics import ChemometricsError
from assayline.core.database import fetch
from assayline.core.errors import ConflictError
from assayline.core.fields import folded
from assayline.core.generation import change
from assayline.limits.thresholds import limits_in_force, store_thresholds


def activate(session: Session, caller: Caller, calibration_id: str, reason: str | None) -> Calibration:
    """Either the version goes live with thresholds for every limit, or nothing changes."""
    with change(session):
        calibration = fetch(session, Calibration, calibration_id, "calibration")
        lines, _ = model_of(calibration).validated()
        lines.cross_validated.require_slope()
        before = live_calibration(session, calibration.analyte_id)
        if before is calibration:
            return calibration

        limits = limits_in_force(session, calibration.analyte_id)
        if limits and before is not None and folded(before.unit) != folded(calibration.unit):
            raise ConflictError(
                "unit_changed",
                f"This version is in {calibration.unit!r}, but the limits were set in {before.unit!r}. "
                "Recalibrate with the same unit, or retire the limits and set them anew.",
            )
        for revision in limits:
            try:
                store_thresholds(session, revision, calibration)
            except ChemometricsError as error:
                raise ConflictError(
                    error.code,
                    f"The {revision.kind} of {revision.value:g} (limit {revision.limit_id}) blocks this. {error}",
                ) from None

        analyte = calibration.analyte
        session.add(Activation(analyte_id=analyte.id, calibration=calibration, created_by=caller.name, reason=reason))
        subject = {"product": analyte.product.name, "analyte": analyte.name, "version": calibration.version}
        audit.record(session, caller, "calibration.activated", calibration.id, reason, **subject)
    return calibration
