"""Storing a laboratory's reference value."""

from uuid import UUID

from sqlalchemy.orm import Session

from assayline.access import audit
from assayline.access.callers import Caller
from assayline.core.errors import InvalidInputError
from assayline.core.fields import folded
from assayline.measurements.feed import find_measurement
from assayline.monitoring.schemas import LabResultIn, LabResultOut
from assayline.monitoring.tables import LabResult
from assayline.products.catalogue import require_analyte, require_product


def view(result: LabResult) -> LabResultOut:
    own = ("id", "measurement_id", "sample", "value", "created_at", "created_by")
    return LabResultOut(
        product=result.analyte.product.name,
        analyte=result.analyte.name,
        **{name: getattr(result, name) for name in own},
    )


def add_lab_result(session: Session, caller: Caller, request: LabResultIn) -> LabResult:
    product, sample, measurement_id = request.product or "", request.sample, None
    if request.measurement_id is not None:
        _, row = find_measurement(session, caller, request.measurement_id)
        if folded(product) not in ("", folded(row.product)) or sample not in (None, row.sample):
            raise InvalidInputError(
                "wrong_measurement",
                f"That measurement is of {row.product!r}, sample {row.sample!r}. Check the measurement_id.",
            )
        product, sample, measurement_id = row.product, row.sample, UUID(row.id)
    analyte = require_analyte(require_product(session, product), request.analyte)
    result = LabResult(
        analyte=analyte,
        measurement_id=measurement_id,
        sample=sample,
        value=request.value,
        created_by=caller.name,
    )
    session.add(result)
    session.flush()
    audit.record(session, caller, "lab_result.added", result.id, **request.model_dump(exclude_none=True))
    session.commit()
    return result
