"""The requests and answers of the routes that take and read measurements."""

from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Any, Literal, Self
from uuid import UUID

import orjson
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator, with_config
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12.

from assayline.chemometrics.decision.thresholds import Kind, Party, Side, Zone, worst_zone
from assayline.chemometrics.monitoring.refitting import RefitKind
from assayline.chemometrics.outliers.findings import Finding
from assayline.chemometrics.spectra.axes import AxisUnit
from assayline.chemometrics.spectra.signals import Signal
from assayline.chemometrics.validation.lines import Basis
from assayline.core import size_limits
from assayline.core.fields import Label, Name, Number, RequestModel, Time
from assayline.core.problems import Problem
from assayline.production.changeovers.tables import Mode
from assayline.production.measurements.rows import MeasurementRow, to_json
from assayline.production.measurements.tables import Verdict
from assayline.registry.sensors.schemas import Axis


def _check_value(value: object, depth: int) -> None:
    """Raise ValueError if a metadata value is nested too deeply, or holds something that cannot be stored."""
    if isinstance(value, dict | list):
        if depth > size_limits.METADATA_DEPTH:
            raise ValueError(f"It is nested more than {size_limits.METADATA_DEPTH} levels deep. Flatten it")
        for inner in (*value, *value.values()) if isinstance(value, dict) else value:
            _check_value(inner, depth + 1)
    elif isinstance(value, str) and "\x00" in value:
        raise ValueError("It holds a NUL character. Remove that")
    elif isinstance(value, int | float) and not (
        -(2**63) <= value < 2**64 or (isinstance(value, float) and value - value == 0)
    ):
        raise ValueError("It holds NaN, infinity or an integer beyond 64 bits. Send that as text")


def _check_metadata(metadata: dict[str, Any]) -> dict[str, Any]:
    _check_value(metadata, 1)
    if len(orjson.dumps(metadata)) > size_limits.METADATA:
        raise ValueError(f"It is larger than {size_limits.METADATA // 1024} kB. Send a reference to the rest")
    return metadata


def require_one_length(channels: Iterable[int]) -> None:
    """Raise ValueError unless all replicates have the same number of channels."""
    if len(lengths := set(channels)) > 1:
        raise ValueError(
            f"The replicates in spectra are ragged: they have from {min(lengths)} to {max(lengths)} "
            "channels. Send whole spectra of one length"
        )


Spectrum = Annotated[
    list[Annotated[float, Field(strict=True)]], Field(min_length=1, max_length=size_limits.CHANNELS, fail_fast=True)
]
Spectra = Annotated[list[Spectrum], Field(min_length=1, max_length=size_limits.REPLICATES, fail_fast=True)]
Predictions = Annotated[list[Number], Field(min_length=1, max_length=size_limits.REPLICATES, fail_fast=True)]


@with_config(ConfigDict(extra="forbid"))
class PackedLayout(TypedDict):
    """The layout of spectra that follow the JSON as little-endian binary floats, one spectrum after another."""

    type: Literal["float32", "float64"]
    replicates: Annotated[int, Field(strict=True, ge=1, le=size_limits.REPLICATES)]
    channels: Annotated[int, Field(strict=True, ge=1, le=size_limits.CHANNELS)]


class MeasurementIn(RequestModel):
    """One sample's replicate spectra, or an instrument's own predictions for it."""

    sensor: Name
    product: Name | None = Field(None, description="Default: the product in the sensor's state at `measured_at`.")
    spectra: Spectra | None = Field(None, description="The replicates of one sample, each a list of channels.")
    packed: PackedLayout | None = Field(
        None, description="In place of `spectra`. The body is then the JSON, one zero byte, and the binary values."
    )
    predicted: dict[Name, Predictions] | None = Field(
        None, max_length=100, description="The instrument's own prediction for each replicate, keyed by analyte."
    )
    request_id: Label | None = Field(
        None, description="An id that makes a retry safe. It must be unique for the sensor."
    )
    axis: Axis | None = Field(None, description="The axis of these spectra. Default: the sensor's axis.")
    axis_unit: AxisUnit | None = Field(None, description="The unit of `axis`. Default: the sensor's unit.")
    signal: Signal | None = Field(None, description="What the spectra's values are. Default: the sensor's signal.")
    lot: Label | None = Field(None, description="Default: the lot in that state, if it is of this product.")
    sample: Label | None = None
    control: Name | None = Field(None, description="The name of a control sample. It is charted, and gets no verdict.")
    measured_at: Time | None = Field(None, description="When the sample was measured. Default: the time of arrival.")
    metadata: Annotated[dict[str, Any], AfterValidator(_check_metadata)] | None = None

    @model_validator(mode="after")
    def _is_one_sample(self) -> Self:
        if self.axis_unit is not None and self.axis is None:
            raise ValueError("axis_unit describes axis. Give both, or neither")
        if self.spectra is not None:
            if self.packed is not None:
                raise ValueError("packed takes the place of spectra. Give only one of them")
            require_one_length(map(len, self.spectra))
        elif self.packed is None and (not self.predicted or self.axis is not None):
            raise ValueError("Give spectra or, from an instrument that predicts by itself, predicted")
        return self


class BatchIn(RequestModel):
    """Several measurements in one request."""

    measurements: list[MeasurementIn] = Field(max_length=size_limits.BATCH, fail_fast=True)


class UncheckedBatchIn(RequestModel):
    """A batch whose items are not validated yet, so that each can be rejected separately."""

    measurements: list[Any] = Field(max_length=size_limits.BATCH)


class DecisionOut(BaseModel):
    """The test of one result against one limit."""

    limit_id: UUID
    revision: int
    kind: Kind
    value: float
    basis: Basis
    benefit_of_doubt: Party
    verdict: Verdict
    zone: Zone | None = Field(
        None,
        description="The zone as in ILAC G8. A conditional zone lies within the guard band, which is the distance from "
        "the limit to CDα. It is null for a target, or without a verdict. It never changes `verdict`.",
    )
    alpha: float
    beta: float
    p_value: float | None
    concentration: float | None = Field(
        description="The concentration by this basis's accuracy line. Comparing it with `cd_alpha` gives the verdict. "
        "It has no bias at the limit, and so differs a little from the result's best estimate."
    )
    lower: Side | None
    upper: Side | None
    refit_id: UUID | None = Field(None, description="On the running basis, the stored accuracy line that was used.")
    refit: RefitKind | None = Field(None, description="On the running basis, `refitted` or the fallback that was used.")


class ResultOut(BaseModel):
    """One analyte's result, with a decision for each of its limits."""

    analyte: str
    unit: str | None
    calibration_id: UUID | None
    version: int | None
    verdict: Verdict
    predicted: float | None = Field(description="The mean output of the model.")
    concentration: float | None = Field(
        description="The best estimate, which is the value to report. It is only a hint if the sample was flagged."
    )
    interval: tuple[float, float] | None = Field(
        description="The 95 % interval for the reference value. It is null if the sample was flagged."
    )
    t2: float | None
    q: float | None
    replicates_used: int
    reasons: list[str] = Field(description="Why the result is indeterminate, or what was unusual about a replicate.")
    findings: list[Finding] = Field(description="What the outlier check found, in a form that a program can read.")
    warnings: list[str]
    decisions: list[DecisionOut]
    correction_id: UUID | None = Field(
        None, description="The sensor's correction, if it had one. Its accuracy line replaces the calibration's."
    )
    alarm_id: UUID | None = Field(None, description="The action alarm that was open for the sensor, if any.")
    held: bool = Field(False, description="Whether the verdict was withheld because of that alarm.")
    scan_range: tuple[float, float] | None = Field(
        None, description="For a flagged sample: the lowest and highest concentration of the scans that saw product."
    )
    instrument: str | None = Field(
        None, description="Under a calibration of several instruments: the one whose accuracy line suits the sensor."
    )
    widening: float = Field(
        1.0,
        description="The factor on the standard error, which is above 1 if the spectrum was a little unlike the "
        "calibration's. The interval and the thresholds include it.",
    )
    repeats: int | None = Field(None, description="How many measurements in a row had identical values.")
    bias_check_id: UUID | None = Field(
        None, description="The bias check, if the sample also had to pass with the sensor's known bias removed."
    )
    rules: int = Field(1, description="The version of the decision rules that made this result.")

    @property
    def zone(self) -> Zone | None:
        """The worst zone of the result's decisions."""
        return worst_zone(decision.zone for decision in self.decisions)


class VoidOut(BaseModel):
    """Who voided a measurement, when and why."""

    reason: str
    created_by: str
    created_at: datetime


class MeasurementOut(BaseModel):
    """A stored measurement, with a result for each analyte. Its verdict is the worst of theirs."""

    id: UUID
    sensor: str
    product: str
    lot: str | None
    sample: str | None
    request_id: str | None
    measured_at: datetime
    received_at: datetime
    replicates: int
    verdict: Verdict
    control: str | None
    metadata: dict[str, Any] | None
    results: list[ResultOut]
    mode: Mode = Field("production", description="The sensor's mode. Outside production, the verdict is `unassessed`.")
    voided: VoidOut | None = Field(None, description="If set, the measurement counts for no lot, trend or chart.")

    @property
    def zone(self) -> Zone | None:
        """The worst zone of the measurement's decisions, if it has a verdict."""
        return None if self.verdict == "indeterminate" else worst_zone(result.zone for result in self.results)

    @classmethod
    def of(cls, row: MeasurementRow) -> Self:
        """Build the answer from a stored row."""
        return cls.model_validate_json(to_json(row.fields()))


class BatchItemOut(BaseModel):
    """The HTTP status of one item of a batch, with its measurement or its error."""

    status: int
    measurement: MeasurementOut | None = None
    error: Problem | None = None


class BatchOut(BaseModel):
    """The outcome of each item of a batch, in the order of the request."""

    items: list[BatchItemOut]


class RawValuesOut(BaseModel):
    """The spectra or predictions of a measurement, as they were posted."""

    spectra: list[list[float]] | None
    axis: list[float] | None = Field(description="The axis, or null if the measurement did not state one.")
    axis_unit: AxisUnit | None = Field(description="The axis's unit, or null if the measurement did not state one.")
    signal: Signal | None = Field(description="The signal, or null if the measurement did not state one.")
    predicted: dict[str, list[float]] | None


class ReproductionOut(BaseModel):
    """The comparison of a measurement's stored results with results computed again from its raw values."""

    matches: bool
    differences: list[str]
    results: list[ResultOut] = Field(description="The results as they were computed now.")


class FeedFilters(RequestModel):
    """The filters and the cursor that the feed and its CSV export share."""

    product: Name | None = None
    sensor: Name | None = None
    lot: Label | None = None
    sample: Label | None = None
    verdict: Verdict | None = None
    control: Name | None = Field(None, description="The control sample to list in place of production samples.")
    since: Time | None = Field(None, description="List only measurements whose `measured_at` is this or later.")
    until: Time | None = Field(None, description="List only measurements whose `measured_at` is before this.")
    after: int = Field(0, ge=0, le=2**62, description="The `next` of the previous page.")
    newest_first: bool = Field(False, description="List the newest first, so that `next` leads to earlier ones.")


class FeedQuery(FeedFilters):
    """A request for one page of the feed."""

    limit: int = Field(100, ge=1, le=size_limits.PAGE)


class ExportQuery(FeedFilters):
    """A request for the feed as CSV."""

    limit: int | None = Field(None, ge=1, le=2**62, description="The most measurements to export. Default: all.")
    decimal_comma: bool = Field(
        False, description="Write decimal commas, and semicolons between cells, as Excel expects in much of Europe."
    )


class FeedOut(BaseModel):
    """One page of the feed."""

    items: list[MeasurementOut]
    next: str = Field(
        description="The cursor, which is never null. Polling with it gives every later measurement once."
    )
    warnings: list[str]
