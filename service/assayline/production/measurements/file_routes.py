"""The route that takes an instrument's export. Each sample in it becomes a measurement on the usual path."""

from collections import Counter
from datetime import UTC, datetime
from typing import Annotated, Any, NamedTuple

import numpy as np
from fastapi import Form, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field

from assayline.auth.callers import Caller
from assayline.auth.guards import Gateway, guarded_router
from assayline.chemometrics.errors import list_some
from assayline.chemometrics.spectra.signals import Signal
from assayline.core import size_limits
from assayline.core.errors import ConflictError, InvalidInputError
from assayline.core.fields import Label, Name, Time
from assayline.formats.columns.replicates import ReplicateRule, split_suffix
from assayline.production.measurements.batcher import Outcome
from assayline.production.measurements.file_ids import (
    adopt_earlier_ids,
    archived_samples,
    id_in_named_file,
    id_of_content,
)
from assayline.production.measurements.routes import JSON, batch_item, batcher_of
from assayline.production.measurements.rows import to_json
from assayline.production.measurements.schemas import BatchItemOut
from assayline.production.measurements.submission import RawValues, Submission
from assayline.registry.uploads.forms import (
    ANY_FORMAT,
    MULTIPART,
    Absent,
    Files,
    MultipartForm,
    SpectraFields,
    file_contents,
    optional_field,
    run_file_reader,
)
from assayline.registry.uploads.samples import NamedSamples, SampleOptions, assign_samples
from assayline.registry.uploads.spectra import UploadedSpectra, read_spectra

router = guarded_router("Measurements")

_WHOLE_FILE_ERRORS = (
    "wrong_sensor",
    "unknown_sensor",
    "unknown_product",
    "no_product",
    "sensor_retired",
    "product_retired",
    "range_missing",
)
"""An error with one of these codes applies to every sample, so it rejects the whole request."""


class _MeasurementFields(MultipartForm):
    file: Files = Field(description=ANY_FORMAT)
    sensor: Name = Field(examples=["line-1"])
    product: Name | Absent = Field(None, description="Default: that of the sensor's state.", examples=["butter"])
    lot: Label | Absent = optional_field("The lot of every sample in the file. Default: that of the sensor's state.")
    sample: Label | Absent = optional_field("If given, all spectra are replicates of this one sample.")
    control: Name | Absent = optional_field("The name of the control sample that these are spectra of.")
    log: bool | Absent = optional_field("If true, an id that comes back after others starts a new measurement.")
    measured_at: Time | Absent = optional_field("When the samples were measured. Default: the time of arrival.")
    request_id: Name | Absent = optional_field(
        "An id that makes a retry safe. Default: a hash, so that a sample's spectra are stored only once."
    )


class MeasurementFileForm(SpectraFields, _MeasurementFields):
    """An instrument's export, with the options for reading it and the labels for its measurements."""


class FileItemOut(BatchItemOut):
    """The outcome for one sample of the file."""

    sample: str


class MeasuredFileOut(BaseModel):
    """The outcome for each sample of the file, and how the file was read."""

    items: list[FileItemOut]
    replicate_rule: ReplicateRule
    signal: Signal | None = Field(
        description="The signal that the form or file states, or null if the default applied."
    )
    warnings: list[str]


def _stated_signal(spectra: UploadedSpectra, given: Signal | None) -> tuple[Signal | None, list[str]]:
    """Return the signal that the form or the file states, with any warnings about it.

    A signal that was only inferred from the values is dropped, because the sensor's or the calibration's is more
    reliable.
    """
    signal, source, warnings = spectra.signal(given)
    return (signal, warnings) if source in ("option", "file") else (None, [])


def _check_sizes(groups: list[tuple[str, list[int]]], values: int) -> None:
    """Reject a file with more samples, values or replicates than a JSON request may have."""
    largest, rows = max(groups, key=lambda group: len(group[1]))
    if len(groups) > size_limits.BATCH or values * 8 > size_limits.JSON_BODY:
        raise InvalidInputError(
            "too_many_samples",
            f"The file has {len(groups)} samples and {values:,} values. One request takes "
            f"{size_limits.BATCH:,} samples and {size_limits.JSON_BODY // 8:,} values. Split it.",
        )
    if len(rows) > size_limits.REPLICATES:
        raise InvalidInputError(
            "too_many_replicates",
            f"The sample {largest!r} has {len(rows)} spectra, and a measurement at most {size_limits.REPLICATES}. "
            "Check the sample_column, or give replicate_rule=none.",
        )


def _rows_by_sample(form: MeasurementFileForm, samples: NamedSamples) -> list[tuple[str, list[int]]]:
    """Group the rows of the file into measurements, each given as its sample name and its rows.

    A log may return to a name, such as that of a tank. So with `form.log`, an id that comes back after other rows
    starts a new measurement.
    """
    groups: list[tuple[str, list[int]]] = []
    latest: dict[str, list[int]] = {}
    for row, given in enumerate(samples.samples):
        name = form.sample or "".join(filter(str.isprintable, given))[: size_limits.LABEL]
        rows = latest.get(name)
        if rows is None or (
            form.log and rows[-1] < row - 1 and samples.ids[row] in (samples.ids[each] for each in rows)
        ):
            groups.append((name, rows := []))
            latest[name] = rows
        rows.append(row)
    return groups


def _replicate_warnings(
    spectra: UploadedSpectra, samples: NamedSamples, groups: list[tuple[str, list[int]]]
) -> list[str]:
    """Warn if rows far apart were taken as replicates, since no lab value can confirm that here."""
    tables = [number for number, table in enumerate(spectra.tables) for _ in table.lines]
    repeated = [(name, rows) for name, rows in groups if len({samples.ids[row] for row in rows}) < len(rows)]
    if across := [name for name, rows in repeated if tables[rows[0]] != tables[rows[-1]]]:
        return [
            f"{list_some(across, 3)}: several files or blocks were taken as replicates. "
            "If they are separate samples, give replicate_rule=none."
        ]
    if apart := [name for name, rows in repeated if rows[-1] - rows[0] >= len(rows)]:
        return [
            f"{list_some(apart, 3)}: rows that stand apart were taken as replicates. If they are not, give log=true."
        ]
    return []


class _ParsedFile(NamedTuple):
    """The submissions of a file, each with its sample name.

    `failed` lists the samples that the file names but has no spectrum of. `summary` holds the fields of
    `MeasuredFileOut` other than `items`.
    """

    submissions: list[tuple[str, Submission]]
    failed: list[str]
    summary: dict[str, Any]


def _parse_file(form: MeasurementFileForm, caller: Caller) -> _ParsedFile:
    """Read the uploaded file, and make a submission for each of its samples."""
    spectra = read_spectra(file_contents(form.file), form.read_options, form.axis_unit)
    if not len(spectra.axis):
        raise InvalidInputError("no_spectra", "The file names no wavelengths. See how it is read at /v1/files/preview.")
    samples = assign_samples(
        spectra, SampleOptions("none" if form.sample else form.sample_column, None, form.replicate_rule)
    )
    groups = _rows_by_sample(form, samples)
    _check_sizes(groups, spectra.values.size)
    signal, signal_warnings = _stated_signal(spectra, form.signal)
    unit, now = spectra.axis_unit if spectra.unit_is_known else None, datetime.now(UTC)
    is_named = form.sample is not None or samples.sample_column is not None
    submissions, counts = [], Counter[str]()
    for name, rows in groups:
        counts[name] += 1
        raw = RawValues(np.ascontiguousarray(spectra.values[rows]), spectra.axis, None, signal, unit)
        id_ = id_in_named_file(form.request_id, name, counts[name]) if form.request_id else None
        labels = id_ or id_of_content(form.product, name, raw), form.lot, name if is_named else None
        submission = Submission(
            caller, form.sensor, form.product, raw, *labels, form.measured_at, None, now, form.control
        )
        submissions.append((name, submission))
    blank = [name for table in spectra.tables for name in table.failed_scans if not form.sample]
    failed = [name for name in dict.fromkeys(blank) if name not in counts and split_suffix(name)[0] not in counts]
    warnings = spectra.warnings + samples.warnings + signal_warnings + _replicate_warnings(spectra, samples, groups)
    rule = "repeated_id" if form.sample else samples.rule
    return _ParsedFile(submissions, failed, {"replicate_rule": rule, "signal": signal, "warnings": warnings})


def _explain_conflict(outcome: Outcome, form: MeasurementFileForm) -> Outcome:
    """Reword a conflict over a generated request id, because the sender never saw that id."""
    if form.request_id is None and isinstance(outcome, ConflictError):
        detail = (
            "These spectra are stored already, with another lot, control or measured_at. To store them once more, give "
            "a request_id."
        )
        return ConflictError(outcome.code, detail)
    return outcome


@router.post("/measurements/file", summary="Post an instrument's export", response_model=MeasuredFileOut)
async def post_file(
    form: Annotated[MeasurementFileForm, Form(media_type=MULTIPART)], caller: Gateway, request: Request
) -> Response:
    """Test each sample in an instrument's export.

    Each sample gets the status and the body that it would get alone. Sending the file again stores nothing twice.
    """
    submissions, failed, summary = await run_file_reader(_parse_file, form, caller)
    if submissions and form.product is None and form.request_id is None:
        await run_in_threadpool(adopt_earlier_ids, request.app.state.database, submissions)
    given = [submission for _, submission in submissions]
    archived = await run_in_threadpool(archived_samples, request.app.state.database, given) if given else set()
    outcomes = await batcher_of(request).submit([each for each in given if each.request_id not in archived])
    for outcome in outcomes:
        if isinstance(outcome, Exception) and getattr(outcome, "code", "") in _WHOLE_FILE_ERRORS:
            raise outcome
    # The gateway knows this code, and passes over it for the old samples of a file that has grown.
    is_archived = ConflictError("request_id_reused", "This sample was stored long ago, and is in the archive now.")
    explained = (_explain_conflict(outcome, form) for outcome in outcomes)
    named = [(name, is_archived if each.request_id in archived else next(explained)) for name, each in submissions]
    named += [(name, InvalidInputError("no_spectra", "Its row has no spectrum. Scan it again.")) for name in failed]
    items = [{"sample": name, **batch_item(outcome)} for name, outcome in named]
    return Response(to_json({"items": items, **summary}), media_type=JSON)
