"""Rough estimates of what a job will take, made without reading its data.

The constants come from timing public and simulated sets on one core. An estimate only chooses a lane and a place in it,
so a factor of three does no harm.
"""

import math
import re
from typing import NamedTuple
from uuid import UUID

import psycopg.errors
from sqlalchemy import func, select, text
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session

from assayline.chemometrics import Options
from assayline.chemometrics.validation.folds import MAX_OUTER_FOLDS
from assayline.production.measurements.tables import Measurement
from assayline.quality.lab_data.pairs import MeasurementFilter
from assayline.quality.replays.schemas import ReplayPlan
from assayline.quality.replays.tables import Replay
from assayline.quality.studies.tables import Study, StudyArrays
from assayline.registry.calibrations.packing import STORED_OPTIONS
from assayline.registry.calibrations.tables import CalibrationInput, CalibrationVersion

_REPLAYED_PER_SECOND = 10_000
_MAX_COUNTED = 400_000
"""A replay's measurements are counted up to this number, which is enough to know that it is long."""
_DEFAULT_RECIPES = 18
_BYTES_PER_VALUE = 8


class Cost(NamedTuple):
    """A job's expected time, and the number of spectral values that it loads, which decides its memory."""

    seconds: float = 0
    values: int = 0


def fit_seconds(samples: int, channels: int, values: int, options: Options) -> float:
    """Return the expected time of a calibration on spectra."""
    seconds = 0.2 + 1.5e-6 * values
    if options.recipe() is None:
        seconds = 4 * seconds + 0.002 * channels
    if options.method != "pls" and options.components == "auto":
        seconds += 0.6 + 0.008 * samples
    outer = inner = min(options.folds, samples)
    if options.cross_validation == "leave_one_out":
        outer, inner = min(MAX_OUTER_FOLDS, samples), samples
    elif options.cross_validation == "repeated_random":
        inner *= options.repeats
    return seconds * (outer + 1) / 11 * (0.9 + 0.01 * inner)


def fit_cost(session: Session, calibration_id: UUID) -> Cost:
    """Return the cost of fitting a version, or of assessing an imported model."""
    calibration, inputs = session.get_one(CalibrationVersion, calibration_id), CalibrationInput
    samples, channels = calibration.data["samples"], calibration.data["channels"]
    if calibration.status != "fitting" or not channels:
        return Cost()
    stored = func.coalesce(func.octet_length(inputs.data), 0) + func.coalesce(func.octet_length(inputs.validation), 0)
    query = select(stored // _BYTES_PER_VALUE, inputs.imported_model.is_not(None))
    values, is_import = session.execute(query.where(inputs.calibration_id == calibration_id)).one()
    options = Options("none", method="pls") if is_import else STORED_OPTIONS.validate_python(calibration.options)
    return Cost(fit_seconds(samples, channels, values, options), values)


def replay_cost(session: Session, replay_id: UUID) -> Cost:
    """Return the cost of a replay. If its measurements cannot even be counted within a second, it is long."""
    replay = session.get_one(Replay, replay_id)
    plan = ReplayPlan.model_validate(replay.request)
    selection = MeasurementFilter(replay.calibration.analyte, plan.sensor_id, plan.since, plan.until)
    selected = select(Measurement.position).where(Measurement.position <= replay.head, *selection.conditions())
    try:
        session.execute(text("SET LOCAL statement_timeout = '1s'"))
        count = session.scalars(select(func.count()).select_from(selected.limit(_MAX_COUNTED).subquery())).one()
    except OperationalError as error:
        if not isinstance(error.orig, psycopg.errors.QueryCanceled):
            raise
        count = _MAX_COUNTED
    session.rollback()  # This ends the timeout.
    return Cost(count / _REPLAYED_PER_SECOND)


def study_cost(session: Session, study_id: UUID) -> Cost:
    """Return the cost of a comparison of recipes."""
    given = str(session.get_one(Study, study_id).options.get("recipes") or "")
    recipes = sum(bool(part.strip()) for part in re.split(r"[;\n]", given)) or _DEFAULT_RECIPES
    stored = select(func.octet_length(StudyArrays.content)).filter_by(study_id=study_id, name="input")
    values = math.ceil(session.scalars(stored).one() / _BYTES_PER_VALUE)
    return Cost(recipes * (0.012 + 4e-7 * values), values)
