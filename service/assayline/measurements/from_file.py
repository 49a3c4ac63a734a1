"""An instrument's export as measurements: one for each sample, through the same path as any other."""

import hashlib
from datetime import UTC, datetime
from typing import Annotated, Any

import numpy as np
import orjson
from fastapi import Form, Request, Response
from pydantic import BaseModel, Field

from assayline.access.callers import Caller
from assayline.access.guards import Gateway, guarded_router
from assayline.chemometrics.signals import Signal
from assayline.core import sizes
from assayline.core.errors import InvalidInputError
from assayline.core.fields import Label, Name, Time, folded
from assayline.files.forms import (
    ANY_FORMAT,
    MULTIPART,
    Absent,
    Files,
    Multipart,
    SpectraFields,
    contents,
    in_reading_turn,
    optional,
)
from assayline.files.samples import Naming, name_samples
from assayline.files.spectra import Spectra, read_spectra
from assayline.formats.replicates import ReplicateRule
from assayline.measurements.posting import JSON, batch_item, intake_of
from assayline.measurements.rows import to_json
from assayline.measurements.schemas import BatchItemOut
from assayline.measurements.submission import Posted, Submission

router = guarded_router("Measurements")

_OF_THE_WHOLE_FILE = ("wrong_sensor", "unknown_sensor", "unknown_product", "range_missing")


class _Subject(Multipart):
    file: Files = Field(description=ANY_FORMAT)
    sensor: Name = Field(examples=["line-1"])
    product: Name = Field(examples=["butter"])
    lot: Label | Absent = optional("For every sample of the file.")
    sample: Label | Absent = optional("If given, all spectra are replicates of this one sample.")
    control: Name | Absent = optional("The name of the control sample that these are spectra of.")
    measured_at: Time | Absent = optional("Default: the time of arrival.")
    request_id: Name | Absent = optional(
        "Default: a hash, so that a sample's spectra are stored once however often sent."
    )


class MeasurementFileForm(SpectraFields, _Subject):
    pass


class FileItemOut(BatchItemOut):
    sample: str


class MeasuredFileOut(BaseModel):
    items: list[FileItemOut]
    replicate_rule: ReplicateRule
    signal: Signal | None = Field(description="Null if the values were taken to be as the sensor's usually are.")
    warnings: list[str]


def _request_id(form: MeasurementFileForm, sample: str, posted: Posted) -> str:
    if form.request_id is not None:
        return f"{form.request_id}/{hashlib.sha256(sample.encode()).hexdigest()[:16]}"
    hashed = hashlib.sha256(
        orjson.dumps((folded(form.product), sample, posted.signal, posted.axis_unit)) + posted.pack()
    )
    return f"file/{hashed.hexdigest()[:32]}"


def _signal(spectra: Spectra, given: Signal | None) -> tuple[Signal | None, list[str]]:
    """What is merely inferred yields to the sensor and the calibration, which know better."""
    signal, source, doubts = spectra.signal(given)
    return (signal, doubts) if source in ("option", "file") else (None, [])


def _check_sizes(rows: dict[str, list[int]], values: int) -> None:
    largest = max(rows, key=lambda name: len(rows[name]))
    if len(rows) > sizes.BATCH or values * 8 > sizes.JSON_BODY:
        raise InvalidInputError(
            "too_many_samples",
            f"The file has {len(rows)} samples and {values:,} values. One request takes {sizes.BATCH:,} samples and "
            f"{sizes.JSON_BODY // 8:,} values. Split it.",
        )
    if len(rows[largest]) > sizes.REPLICATES:
        raise InvalidInputError(
            "too_many_replicates",
            f"The sample {largest!r} has {len(rows[largest])} spectra, and a measurement at most {sizes.REPLICATES}. "
            "Check the sample_column, or give replicate_rule=none.",
        )


def _read(form: MeasurementFileForm, caller: Caller) -> tuple[dict[str, Submission], dict[str, Any]]:
    spectra = read_spectra(contents(form.file), form.read_options, form.axis_unit)
    if not len(spectra.axis):
        raise InvalidInputError("no_spectra", "The file names no wavelengths. See how it is read at /v1/files/preview.")
    samples = name_samples(spectra, Naming("none" if form.sample else form.sample_column, None, form.replicate_rule))
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(samples.samples):
        rows.setdefault(form.sample or "".join(filter(str.isprintable, name))[: sizes.LABEL], []).append(row)
    _check_sizes(rows, spectra.values.size)
    signal, doubts = _signal(spectra, form.signal)
    unit, now = spectra.axis_unit if spectra.unit_is_known else None, datetime.now(UTC)
    is_named = form.sample is not None or samples.sample_column is not None
    submissions = {}
    for name, own in rows.items():
        posted = Posted(np.ascontiguousarray(spectra.values[own]), spectra.axis, None, signal, unit)
        labels = _request_id(form, name, posted), form.lot, name if is_named else None
        submissions[name] = Submission(
            caller, form.sensor, form.product, posted, *labels, form.measured_at, None, now, form.control
        )
    rule = "repeated_id" if form.sample else samples.rule
    return submissions, {
        "replicate_rule": rule,
        "signal": signal,
        "warnings": spectra.warnings + samples.warnings + doubts,
    }


@router.post("/measurements/file", summary="Post an instrument's export", response_model=MeasuredFileOut)
async def post_file(
    form: Annotated[MeasurementFileForm, Form(media_type=MULTIPART)], caller: Gateway, request: Request
) -> Response:
    """Each sample gets the status and the body that it would get alone. Sending the file again stores nothing twice."""
    submissions, reading = await in_reading_turn(_read, form, caller)
    outcomes = await intake_of(request).submit(list(submissions.values()))
    for outcome in outcomes:
        if isinstance(outcome, Exception) and getattr(outcome, "code", "") in _OF_THE_WHOLE_FILE:
            raise outcome
    items = [{"sample": name, **batch_item(outcome)} for name, outcome in zip(submissions, outcomes, strict=True)]
    return Response(to_json({"items": items, **reading}), media_type=JSON)
