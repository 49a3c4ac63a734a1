from datetime import datetime
from typing import Self
from uuid import UUID

from pydantic import BaseModel, ConfigDict, model_validator

from assayline.core.fields import Input, Label, Name, Number
from assayline.products.catalogue import AnalyteQuery


class LabResultIn(Input):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"product": "butter", "sample": "S-001", "analyte": "fat", "value": 82.1}]}
    )

    measurement_id: Label | None = None
    product: Name | None = None
    sample: Label | None = None
    analyte: Name
    value: Number

    @model_validator(mode="after")
    def _names_a_sample(self) -> Self:
        if self.measurement_id is None and (self.product is None or self.sample is None):
            raise ValueError("Give measurement_id, or both product and sample")
        return self


class LabResultQuery(AnalyteQuery):
    measurement_id: UUID | None = None
    sample: Label | None = None


class LabResultOut(BaseModel):
    id: UUID
    measurement_id: UUID | None
    product: str
    sample: str | None
    analyte: str
    value: float
    created_at: datetime
    created_by: str
