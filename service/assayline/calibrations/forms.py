"""The multipart forms. Every optional field defaults to null, so that a recalibration can tell what was given."""

from typing import Annotated, Any, Literal

from fastapi import UploadFile
from pydantic import BeforeValidator, Field, StringConstraints, model_validator
from pydantic.json_schema import SkipJsonSchema, WithJsonSchema
from starlette.datastructures import UploadFile as ReceivedFile

from assayline.chemometrics.axes import AxisUnit
from assayline.chemometrics.options import ComponentRule, Scheme
from assayline.chemometrics.signals import Signal
from assayline.core.fields import Input, Label, Name, Note

MOST_COMPONENTS = 50

Absent = SkipJsonSchema[None]
File = Annotated[UploadFile, WithJsonSchema({"type": "string", "format": "binary"})]
Ids = Annotated[str, StringConstraints(max_length=20_000, pattern=r"^[^\x00]*$")]


def _auto_or_count(value: object) -> object:
    text = str(value).strip().lower()
    if text == "auto":
        return text
    if text.isascii() and text.isdigit() and len(text) < 4 and 1 <= int(text) <= MOST_COMPONENTS:
        return int(text)
    raise ValueError(f"Write auto, or a number from 1 to {MOST_COMPONENTS}")


Components = Annotated[int | Literal["auto"], BeforeValidator(_auto_or_count), WithJsonSchema({"type": "string"})]


def optional(description: str, **constraints: Any) -> Any:
    """The empty example keeps Swagger UI from filling the box with "string" or 0, and sending that."""
    return Field(None, description=description, examples=[""], **constraints)


class _Form(Input):
    @model_validator(mode="before")
    @classmethod
    def _empty_means_absent(cls, fields: Any) -> Any:
        """Browsers send an empty box, and a file that was not chosen, all the same."""
        if not isinstance(fields, dict):
            return fields
        return {
            name: value
            for name, value in fields.items()
            if value not in ("", None) and not (isinstance(value, ReceivedFile) and not (value.filename or value.size))
        }


class _Subject(_Form):
    file: File = Field(
        description="A CSV file: one spectrum a row, wavelengths in the header, and a column of reference values."
    )
    product: Name = Field(description="Made on first use.", examples=["butter"])
    analyte: Name = Field(description="Made on first use.", examples=["fat"])


class ReadingFields(_Form):
    unit: Name | Absent = optional("Of the reference values. Default: that of the latest version, or `%`.")
    reference_column: Label | Absent = optional("Default: the analyte's name.")
    sample_column: Label | Absent = optional(
        "Rows with one id in it are replicates. Default: detected. `none` makes each row a sample."
    )
    signal: Signal | Absent = optional("What the file's values are. Default: `absorbance`.")
    axis_unit: AxisUnit | Absent = optional("Default: as in the header, else `cm-1` if it passes 3000, else `nm`.")
    wait: float | Absent = optional("Seconds to wait for the fit before answering 202. Default: 60.", ge=0, le=3600)

    @property
    def seconds_to_wait(self) -> float:
        return 60.0 if self.wait is None else self.wait


class FittingFields(ReadingFields):
    preprocessing: Note | Absent = optional(
        "`auto` (default) searches for a recipe. Or `none`, or steps such as "
        "`range(1000,1340), snv, savgol(13,2,2)`; there are also `msc`, `detrend`, `gaussian`, `asls`, `autoscale`."
    )
    components: Components | Absent = optional("`auto` (default), or a number.")
    max_components: int | Absent = optional("Default: 15.", ge=1, le=MOST_COMPONENTS)
    outlier_rounds: int | Absent = optional("Default: 1. 0 removes none.", ge=0, le=100)
    validation_file: File | Absent = Field(None, description="Other samples, for the `independent` line.")
    predicted_column: Label | Absent = optional(
        "For a file without spectra: the instrument's own predictions. Default: `predicted`."
    )
    component_rule: ComponentRule | Absent = optional("Default: `parsimonious`, the fewest within 2 % of the best.")
    cross_validation: Scheme | Absent = optional("Always by sample. Default: `venetian_blinds`.")
    folds: int | Absent = optional("Default: 10.", ge=2, le=20)
    repeats: int | Absent = optional("For `repeated_random`. Default: 5.", ge=1, le=20)
    seed: int | Absent = optional("For every random choice. Default: 0.", ge=0, le=2**32 - 1)
    outlier_threshold: float | Absent = optional("For the standardised residual. Default: 3.", ge=2, le=10)
    exclude: Ids | Absent = optional("Sample ids, separated by commas, to leave out of everything.")
    keep: Ids | Absent = optional("Sample ids never to remove as outliers. It also undoes an `exclude`.")
    robust_line: bool | Absent = optional("Fit the `fitted` line robustly (Oca 2012). Default: false.")
    reference_uncertainty: float | Absent = optional(
        "The reference method's standard uncertainty. An RMSECV below it gives a warning.", gt=0, le=1e12
    )


class CalibrationForm(FittingFields, _Subject):
    pass


class _SameSubject(_Form):
    file: File | Absent = Field(None, description="More samples, added to the stored ones.")
    product: Name | Absent = optional("If given, it must be the version's own.")
    analyte: Name | Absent = optional("If given, it must be the version's own.")


class RecalibrationForm(FittingFields, _SameSubject):
    """What is left empty stays as it was in the version that is recalibrated."""


class _ImportedModel(_Form):
    model: File = Field(description="A model document: exported from a calibration, or by `assayline convert`.")
    product: Name = Field(description="Made on first use.", examples=["butter"])
    analyte: Name = Field(description="Made on first use.", examples=["fat"])
    file: File | Absent = Field(
        None,
        description="Spectra with reference values, for the accuracy line and the gate: new samples, or the "
        "model's whole training set. Needed unless the document has lines already.",
    )


class ImportForm(ReadingFields, _ImportedModel):
    pass
