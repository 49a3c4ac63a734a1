"""This module reads measurements from a body, in bounded memory however its JSON is made up.

An ordinary body is parsed whole. A heavy one is measured first, and is then parsed one measurement or one spectrum at a
time, each of which becomes an array before the next is read. `packed` reads any binary values that follow the JSON.
"""

from typing import Any

import numpy as np
import orjson
from pydantic import TypeAdapter, ValidationError

from assayline.auth.callers import Caller
from assayline.core import size_limits
from assayline.core.errors import InvalidInputError
from assayline.core.json_outline import MalformedError, Outline, Part, Text, is_light
from assayline.core.json_sizes import SizeCheck
from assayline.core.problems import failures_of, invalid_request
from assayline.production.measurements.packed import attach_spectra, split_body
from assayline.production.measurements.schemas import (
    BatchIn,
    MeasurementIn,
    PackedLayout,
    Spectrum,
    UncheckedBatchIn,
    require_one_length,
)
from assayline.production.measurements.submission import FLOAT, Submission

_MEASUREMENT = SizeCheck(MeasurementIn.model_json_schema())
_BATCH = SizeCheck(UncheckedBatchIn.model_json_schema())
_SPECTRUM = TypeAdapter[list[float]](Spectrum, config={"allow_inf_nan": False})
_LAYOUT = TypeAdapter(PackedLayout)

_LIGHT_PACKED_BYTES = 4 * size_limits.MEGABYTE
"""This many bytes of packed values are converted within a few milliseconds."""
_ORDINARY_MARKS = 100
"""An item with at most this many quotes and brackets can cause few errors."""
_WHOLE_BYTES = 2**18
"""Spectra of at most this many bytes are parsed in one piece."""


_Items = list[Submission | InvalidInputError]


def is_heavy(body: Text) -> bool:
    """Return whether a body could take too much time or memory if it were parsed whole."""
    if len(body) <= size_limits.UNCHECKED_JSON:
        return False
    text, values = split_body(body)
    return len(values) > _LIGHT_PACKED_BYTES or (len(text) > size_limits.UNCHECKED_JSON and not is_light(text))


def _with_values(submission: Submission, layout: PackedLayout | None, values: memoryview) -> Submission:
    """Return a lone measurement with its packed spectra, if it has any."""
    if layout or values:
        items: _Items = [submission]
        attach_spectra(items, {0: layout} if layout else {}, values)
        if isinstance(items[0], InvalidInputError):
            raise items[0]
    return submission


def _invalid_body(error: ValidationError, text: Text) -> InvalidInputError:
    """Return the error of a whole body. Values that follow the JSON directly make it look broken."""
    failures = failures_of(error)
    if failures[0]["type"] == "json_invalid" and b'"packed"' in text:
        return InvalidInputError(
            "invalid_request", "The body is not valid JSON up to its first zero byte. Put one between JSON and values."
        )
    return invalid_request(failures)


def parse_measurement(body: Text, caller: Caller) -> Submission:
    """Read a measurement that is not heavy, or raise `InvalidInputError`."""
    text, values = split_body(body)
    try:
        request = MeasurementIn.model_validate_json(text)
    except ValidationError as error:
        raise _invalid_body(error, text) from None
    return _with_values(Submission.of(request, caller), request.packed, values)


def _parse_item(item: Any, caller: Caller) -> Submission | InvalidInputError:
    try:
        return Submission.of(MeasurementIn.model_validate(item), caller)
    except ValidationError as error:
        return invalid_request(failures_of(error))


def _layouts(given: list[Any]) -> dict[int, PackedLayout]:
    """Validate the `packed` field of each item. An invalid one fails the batch, as later values cannot be found."""
    layouts = {}
    for position, layout in enumerate(given):
        try:
            if layout is not None:
                layouts[position] = _LAYOUT.validate_python(layout)
        except ValidationError as error:
            raise _rejection(error, "measurements", position, "packed") from None
    return layouts


def _parse_valid_batch(text: Text, caller: Caller) -> tuple[_Items, dict[int, PackedLayout]] | None:
    try:
        requests = BatchIn.model_validate_json(text).measurements
    except ValidationError:
        return None  # The error holds a copy of the input, which is freed before the second attempt.
    layouts = {position: each.packed for position, each in enumerate(requests) if each.packed}
    return [Submission.of(each, caller) for each in requests], layouts


def _parse_item_by_item(text: Text, caller: Caller, has_values: bool) -> tuple[_Items, dict[int, PackedLayout]]:
    try:
        given = UncheckedBatchIn.model_validate_json(text).measurements
    except ValidationError as error:
        raise _invalid_body(error, text) from None
    items = [_parse_item(each, caller) for each in given]
    needed = (
        each.get("packed") if isinstance(each, dict) and (has_values or isinstance(item, Submission)) else None
        for each, item in zip(given, items, strict=True)
    )
    return items, _layouts(list(needed))


def parse_batch(body: Text, caller: Caller) -> _Items:
    """Read a batch that is not heavy. An invalid item is replaced by its error, so that it does not fail the others."""
    text, values = split_body(body)
    items, layouts = _parse_valid_batch(text, caller) or _parse_item_by_item(text, caller, bool(values))
    attach_spectra(items, layouts, values)
    return items


def _rejection(error: ValidationError, *where: str | int) -> Exception:
    """Return the error of one piece of a body. Broken JSON is the fault of the whole body."""
    failures = failures_of(error)
    if failures[0]["type"] == "json_invalid":
        return MalformedError()
    return invalid_request([{**each, "loc": (*where, *each["loc"])} for each in failures])


def _read_by_spectrum(outline: Outline, part: Part, spectra: Part, rows: list[Part], caller: Caller) -> Submission:
    """Read a measurement with a stand-in for its spectra, and then the spectra one by one."""
    submission = Submission.of(MeasurementIn.model_validate_json(outline.with_items(part, spectra, b"[0]")), caller)
    packed = []
    for index, row in enumerate(rows):
        try:
            values = _SPECTRUM.validate_json(outline[row])
        except ValidationError as error:
            raise _rejection(error, "spectra", index) from None
        packed.append(np.fromiter(values, FLOAT, len(values)))
    try:
        require_one_length(map(len, packed))
    except ValueError as error:
        raise InvalidInputError("invalid_request", f"The body: {error}.") from None
    submission.raw.spectra = np.stack(packed)
    return submission


def _read(outline: Outline, part: Part, caller: Caller) -> tuple[Submission, PackedLayout | None]:
    """Read the measurement at `part`, after a check of its sizes unless it is plainly ordinary."""
    if part.marks > _ORDINARY_MARKS or part.size > size_limits.UNCHECKED_JSON:
        _MEASUREMENT.check(outline, part)
    try:
        spectra = outline.fields(part).get("spectra") if part.size > _WHOLE_BYTES else None
        if spectra and outline.kind(spectra) == "array" and (rows := outline.children(spectra, size_limits.REPLICATES)):
            return _read_by_spectrum(outline, part, spectra, rows, caller), None
        request = MeasurementIn.model_validate_json(outline[part])
    except ValidationError as error:
        raise _rejection(error) from None
    return Submission.of(request, caller), request.packed


def parse_heavy_measurement(body: Text, caller: Caller) -> Submission:
    """Do what `parse_measurement` does, for any body."""
    text, values = split_body(body)
    outline = Outline(text)
    try:
        return _with_values(*_read(outline, outline.root, caller), values)
    except MalformedError as error:
        raise error.rejection() from None


def _layout_of_invalid(outline: Outline, part: Part) -> Any:
    """Return the `packed` field of an item that was rejected, without reading the rest of it."""
    layout = outline.fields(part).get("packed") if outline.kind(part) == "object" else None
    try:
        return layout and (layout.size <= size_limits.NOTE and orjson.loads(outline[layout]))
    except orjson.JSONDecodeError:
        raise MalformedError from None


def parse_heavy_batch(body: Text, caller: Caller) -> _Items:
    """Do what `parse_batch` does, for any body."""
    text, values = split_body(body)
    outline = Outline(text)
    items: _Items = []
    layouts = []
    try:
        rest, parts = _BATCH.split_batch(outline, "measurements")
        parse_batch(rest, caller)
        for part in parts:
            try:
                submission, layout = _read(outline, part, caller)
                items.append(submission)
            except InvalidInputError as error:
                items.append(InvalidInputError(error.code, str(error)))  # The original's traceback holds the input.
                layout = _layout_of_invalid(outline, part) if values else None
            layouts.append(layout)
    except MalformedError as error:
        raise error.rejection() from None
    attach_spectra(items, _layouts(layouts), values)
    return items
