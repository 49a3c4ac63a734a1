"""The studies of acquisition settings: a signal's entropy, a Taguchi design, and the analysis of its runs."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter
from sqlalchemy.orm import Session

from assayline.chemometrics.arrays import Mask, Vector
from assayline.chemometrics.errors import some_of
from assayline.chemometrics.studies import Factor, Response, analyse_runs, entropies, taguchi_design
from assayline.chemometrics.studies.entropy import CAUTION, Entropy, highest_entropy, on_common_axis
from assayline.chemometrics.studies.taguchi import Design
from assayline.core.database import fetch
from assayline.core.errors import InvalidInputError
from assayline.files.forms import contents
from assayline.files.samples import Naming, name_samples
from assayline.formats.cells import is_missing, name_key, plain
from assayline.formats.errors import within
from assayline.formats.isolation import read_safely
from assayline.formats.options import NamedBytes, ReadOptions, without_extension
from assayline.formats.replicates import split_suffix
from assayline.formats.table import Table
from assayline.studies.downloads import RUN_SHEET, TO_FILL_IN
from assayline.studies.forms import AnalysisForm, DesignIn, EntropyFields, EntropyForm
from assayline.studies.sources import check_size, study_spectra
from assayline.studies.store import Findings
from assayline.studies.tables import Study

_DESIGN = TypeAdapter(Design)
_NOT_FAILED = ("0", "no", "n", "false")


def _entropies(
    files: list[NamedBytes], form: EntropyFields, ids: str | None
) -> tuple[list[str], list[Entropy], int, list[str]]:
    """Of the values as they stand in the file, with each spectrum's id, the channels and warnings."""
    spectra = study_spectra(files, form)
    check_size(len(spectra.values) * (form.channels or 0))
    span = None if form.low is None and form.high is None else (form.low or 0.0, form.high or np.inf)
    signals = on_common_axis(*spectra.joined(), span, form.channels)
    names = name_samples(spectra, Naming(form.sample_column, ids, "repeated_id")).ids
    return names, entropies(signals, form.negatives or "refuse"), signals.shape[1], [CAUTION, *spectra.warnings]


def study_entropy(_: Session, form: EntropyForm) -> Findings:
    names, found, channels, warnings = _entropies(contents(form.file), form, None)
    items = [{"sample": name, **asdict(each)} for name, each in zip(names, found, strict=True)]
    if failed := [name for name, each in zip(names, found, strict=True) if each.failed]:
        warnings.append(f"Spectra with no signal were given the highest entropy: {some_of(failed)}.")
    return Findings({"channels": channels, "highest": highest_entropy(channels), "items": items}, warnings)


def study_design(_: Session, request: DesignIn) -> Findings:
    factors, conditions = ([Factor(**dict(each)) for each in some] for some in (request.factors, request.conditions))
    own = {name_key(name) for name in ("run", "inner", "outer", *TO_FILL_IN)}
    if taken := [each.name for each in factors + conditions if name_key(each.name) in own]:
        raise InvalidInputError(
            "invalid_design", f"The run sheet has a column {taken[0]!r} of its own. Choose another name."
        )
    design = taguchi_design(factors, conditions, request.array, request.repeats, request.seed, request.hard_to_change)
    warnings = []
    if design.aliases:
        warnings.append(
            f"Some effects cannot be told apart, such as {' and '.join(design.aliases[0][:3])}. See aliases."
        )
    if design.array == "L4":
        warnings.append("With three effects, an L4 can hardly show one to be significant. An L8 is much safer.")
    return Findings(vars(design), warnings, [RUN_SHEET])


def _run_numbers(design: Design, names: list[str], what: str) -> list[int]:
    numbers = {run.run.casefold(): number for number, run in enumerate(design.runs)}
    keys = [without_extension(plain(name)).casefold() for name in names]
    found = [numbers.get(key, numbers.get(split_suffix(key)[0], -1)) for key in keys]
    if unknown := [name for name, number in zip(names, found, strict=True) if number < 0]:
        raise InvalidInputError(
            "unknown_run",
            f"{what} name {some_of(unknown)}, but the runs are {design.runs[0].run} to {design.runs[-1].run}.",
        )
    return found


class _Sheet(NamedTuple):
    """By run. NaN where there is no value."""

    run_time: Vector
    response: Vector
    failed: Mask


def _check_settings(design: Design, table: Table, numbers: list[int]) -> None:
    """A sheet of another design has the same run ids, and would give effects that mean nothing."""
    for name in ("inner", "outer"):
        if (column := table.find(name)) and table.values(column).tolist() != [
            getattr(design.runs[n], name) for n in numbers
        ]:
            raise InvalidInputError(
                "wrong_design", f"The sheet's column {name} differs from this design's. Check the design's id."
            )


def _read_sheet(design: Design, form: AnalysisForm) -> _Sheet:
    sheet = _Sheet(np.full(count := len(design.runs), np.nan), np.full(count, np.nan), np.zeros(count, dtype=bool))
    if not form.responses:
        return sheet
    with within("the responses"):
        options = ReadOptions(form.sheet, decimal_mark=form.decimal_mark, encoding=form.encoding, spectra=False)
        tables = read_safely(contents(form.responses), options)
        table = next((each for each in tables if each.find("run")), tables[0])
        numbers = _run_numbers(design, table.require("run", "the run sheet").cells, "The responses")
        if len(set(numbers)) < len(numbers):
            raise InvalidInputError("conflicting_reference", "The responses have a run twice. Keep one row for each.")
        _check_settings(design, table, numbers)
        response = (
            table.require(form.response_column, "response_column") if form.response_column else table.find("response")
        )
        for values, column in ((sheet.run_time, table.find("run_time")), (sheet.response, response)):
            values[numbers] = np.nan if column is None else table.values(column)
        if column := table.find("failed"):
            sheet.failed[numbers] = [
                not is_missing(cell) and plain(cell).lower() not in _NOT_FAILED for cell in column.cells
            ]
    return sheet


def _quality(design: Design, form: AnalysisForm, sheet: _Sheet) -> tuple[Response | None, list[str]]:
    """A failed run gets the highest entropy, as in the paper, or else the worst response that any run had."""
    if form.file:
        names, found, channels, warnings = _entropies(contents(form.file), form, "run")
        numbers, name = _run_numbers(design, names, "The spectra"), form.entropy or "shannon"
        counts, totals = (
            np.bincount(numbers, weights, len(design.runs)) for weights in (None, [getattr(e, name) for e in found])
        )
        sheet.failed[[number for number, each in zip(numbers, found, strict=True) if each.failed]] = True
        values = np.where(sheet.failed, highest_entropy(channels), totals / np.where(counts, counts, np.nan))
        ignored = ["The spectra give the quality, so the sheet's responses were not used."] * bool(
            np.isfinite(sheet.response).any()
        )
        return Response(f"{name}_entropy", values), warnings + ignored
    if np.isnan(sheet.response).all():
        return None, ["There is no quality to weigh against run time. Send the spectra, or fill in the responses."]
    goal = form.goal or "smaller"
    worst = (np.nanmax if goal == "smaller" else np.nanmin)(sheet.response)
    return Response(form.response_column or "response", np.where(sheet.failed, worst, sheet.response), goal), []


def _run_time(design: Design, form: AnalysisForm, sheet: _Sheet) -> Response | None:
    """A failed run without a time takes that of its setting's other runs, or else the longest."""
    if np.isnan(sheet.run_time).all():
        return None
    times, inner = sheet.run_time.copy(), np.array([run.inner for run in design.runs])
    for number in np.flatnonzero(sheet.failed & np.isnan(times)):
        others = sheet.run_time[(inner == inner[number]) & ~np.isnan(sheet.run_time)]
        times[number] = others.mean() if len(others) else np.nanmax(sheet.run_time)
    return Response(
        "run_time", times, "smaller", 1.0 if form.time_weight is None else form.time_weight, form.longest_time
    )


def study_runs(session: Session, form: AnalysisForm, design_id: str) -> Findings:
    stored = fetch(session, Study, design_id, "study")
    if stored.kind != "acquisition-design":
        raise InvalidInputError("wrong_design", f"That study is of the kind {stored.kind}. Give a design's id.")
    design = _DESIGN.validate_python(stored.result)
    session.commit()
    sheet = _read_sheet(design, form)
    quality, warnings = _quality(design, form, sheet)
    responses = list(filter(None, [quality, _run_time(design, form, sheet)]))
    if not any(each.weight for each in responses):
        raise InvalidInputError(
            "missing_run", "There is nothing to analyse. Send the runs' spectra, or the filled-in run sheet."
        )
    result = vars(analyse_runs(design, responses, form.alpha or 0.05)).copy()
    if failed := [design.runs[number].run for number in np.flatnonzero(sheet.failed)]:
        warnings.append(
            f"Runs {some_of(failed)} failed, and were given the worst quality. That can show as interactions."
        )
    warnings = result.pop("warnings") + warnings
    return Findings(result | {"design_id": stored.id, "failed_runs": failed}, warnings)
