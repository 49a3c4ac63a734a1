"""The job that fits a calibration version. It runs in a child of the worker, and is safe to run more than once."""

import logging
import time
from dataclasses import replace
from typing import Any
from uuid import UUID

from pydantic import TypeAdapter
from sqlalchemy import update

from assayline import chemometrics
from assayline.chemometrics.calibration.advice import assess_fitness
from assayline.chemometrics.calibration.report import Report
from assayline.chemometrics.preprocessing.recipes import format_recipe
from assayline.chemometrics.regression.training import Progress
from assayline.chemometrics.sampling.gaps import find_gaps, gap_warning
from assayline.core.database import Database
from assayline.core.jobs import JobCancelledError, JobError, run_job
from assayline.registry.calibrations.packing import STORED_OPTIONS, unpack
from assayline.registry.calibrations.schemas import Failure, FitOutcome
from assayline.registry.calibrations.tables import CalibrationInput, CalibrationVersion

FIT_TASK = "fit_calibration"

_PROGRESS_SECONDS = 0.25
"""The shortest time between two writes of a fit's progress."""
_REPORT: TypeAdapter[Report | None] = TypeAdapter(Report | None)

log = logging.getLogger(__name__)


def _update_version(database: Database, calibration_id: UUID, **values: Any) -> bool:
    """Update the version's row and return True, unless its fit has already ended."""
    still_fitting = update(CalibrationVersion).where(
        CalibrationVersion.id == calibration_id, CalibrationVersion.status == "fitting"
    )
    with database.engine.begin() as connection:
        return connection.execute(still_fitting.values(**values)).rowcount > 0


def _progress_writer(database: Database, calibration_id: UUID) -> Progress:
    """Return a callback that stores the fit's progress. It stays below 1 until the result is stored.

    Once the fit has been cancelled, every call raises `JobCancelledError`, so that each of the fit's threads stops.
    """
    last_write, is_cancelled = 0.0, False

    def write(fraction: float) -> None:
        nonlocal last_write, is_cancelled
        if time.monotonic() - last_write > _PROGRESS_SECONDS:
            last_write = time.monotonic()
            if not _update_version(database, calibration_id, progress=round(0.99 * fraction, 3)):
                is_cancelled = True
        if is_cancelled:
            raise JobCancelledError

    return write


def _outcome(result: chemometrics.Calibration) -> FitOutcome:
    """Return the headline figures and accuracy lines of a finished calibration."""
    model, report = result.model, result.report
    lines, reference_range = model.validated()
    fit_to_decide, summary = assess_fitness(lines.cross_validated, reference_range)
    spectral = model if isinstance(model, chemometrics.SpectralModel) else None
    return FitOutcome(
        kind="pls" if spectral else "external",
        method=spectral.kind if spectral else None,
        instruments=spectral.instruments if spectral else None,
        preprocessing=format_recipe(spectral.steps) if spectral else None,
        components=spectral.regressor.components if spectral else None,
        rmsec=report.rmsec if report else None,
        rmsecv=report.rmsecv if report else None,
        ieci=report.noise.ieci if report and report.noise else None,
        reference_range=reference_range,
        fit_to_decide=fit_to_decide,
        summary=summary,
        lines=lines,
    )


def _fit(calibration: CalibrationVersion, inputs: CalibrationInput, progress: Progress, threads: int) -> dict[str, Any]:
    """Fit a model, or assess an imported one, and return the column values to store with the version."""
    data, options = unpack(inputs.data), STORED_OPTIONS.validate_python(calibration.options)
    if inputs.imported_model is not None:
        result = chemometrics.adopt(chemometrics.from_document(inputs.imported_model), data, progress=progress)
    else:
        assert data is not None
        validation = unpack(inputs.validation)
        result = chemometrics.calibrate(data, options, validation=validation, progress=progress, threads=threads)
    document = chemometrics.to_document(replace(result.model, analyte=calibration.analyte.name, unit=calibration.unit))
    report = _REPORT.dump_json(result.report)
    # The model and the report can never be changed, so check now that both read back. A NaN would prevent that.
    chemometrics.from_document(document)
    gaps = find_gaps([each.reference for each in result.report.samples] if result.report else [])
    return {
        "outcome": _outcome(result).model_dump(mode="json"),
        "report": _REPORT.dump_python(_REPORT.validate_json(report), mode="json"),
        "model": document,
        "warnings": [*result.warnings, *filter(None, [gap_warning(gaps, calibration.unit)]), *calibration.warnings],
    }


def fit_calibration(database: Database, calibration_id: UUID, earlier_attempts: int, threads: int) -> None:
    """Fit a version and mark it `ready` or `failed`. Do nothing if its fit has already ended.

    This raises only if the database is unavailable, so that the job is retried.
    """
    with database.session() as session:
        calibration = session.get_one(CalibrationVersion, calibration_id)
        if calibration.status != "fitting":
            return

    def fit() -> dict[str, Any]:
        with database.session() as session:  # Loading may be what uses up the memory, so it is part of the attempt.
            inputs = session.get_one(CalibrationInput, calibration_id)
        return _fit(calibration, inputs, _progress_writer(database, calibration_id), threads)

    remedy = "Check the service's log, then recalibrate."
    try:
        values = run_job("fit", earlier_attempts, remedy, fit, chemometrics.ChemometricsError)
    except JobCancelledError:
        log.info("Stopped the fit of calibration %s, which was cancelled.", calibration_id)
    except JobError as error:
        code = {"interrupted": "fit_interrupted", "unexpected": "fit_failed"}.get(error.cause, error.code)
        outcome = FitOutcome(error=Failure(code=code, detail=str(error), input_at_fault=error.cause == "bad_input"))
        _update_version(database, calibration_id, status="failed", outcome=outcome.model_dump(mode="json"))
    else:
        _update_version(database, calibration_id, status="ready", progress=1.0, **values)
