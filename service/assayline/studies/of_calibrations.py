"""The studies that need a model: preprocessing recipes, which are fitted as a job, and robustness."""

import logging
import re
import statistics
from dataclasses import replace
from uuid import UUID

import numpy as np
from pydantic_core import to_jsonable_python
from sqlalchemy.orm import Session

from assayline.calibrations.live import model_of, require_live, stored_data
from assayline.calibrations.packing import pack, unpack
from assayline.calibrations.tables import Calibration
from assayline.chemometrics import ChemometricsError, Dataset, Limit, Options, PlsModel, solve_thresholds
from assayline.chemometrics.arrays import Matrix
from assayline.chemometrics.independent import absorbance_for
from assayline.chemometrics.screening import check_inputs
from assayline.chemometrics.studies import check_robustness, compare_recipes
from assayline.chemometrics.studies.preprocessing import PAPERS_OPTIONS, RecipeRow
from assayline.chemometrics.studies.virtual import CAUTION
from assayline.core.database import Database, fetch
from assayline.core.errors import InvalidInputError
from assayline.core.problems import DATABASE_FAULTS
from assayline.files.forms import contents
from assayline.files.samples import Naming, name_samples, read_lab_tables, unmatched_warnings
from assayline.limits.thresholds import limits_in_force
from assayline.products.catalogue import analyte_named
from assayline.studies.forms import PreprocessingForm, RobustnessForm
from assayline.studies.sources import sensors_of, study_spectra
from assayline.studies.store import Findings, arrays_of
from assayline.studies.tables import Study

STUDY_TASK = "compare_recipes"
MOST_RECIPES = 60
MOST_ATTEMPTS = 3

_OPTIMISTIC = (
    "The components were chosen on the same folds, and the errors are of mean spectra, so they are optimistic. A low "
    "IECI is a hint, not a proof: the paper found a baseline correction with a second derivative to be an exception."
)

log = logging.getLogger(__name__)


def _settings(given: dict[str, object]) -> tuple[list[str] | None, Options]:
    recipes = [part.strip() for part in re.split(r"[;\n]", str(given.get("recipes") or "")) if part.strip()]
    if len(recipes) > MOST_RECIPES or "auto" in map(str.lower, recipes):
        raise InvalidInputError(
            "invalid_preprocessing", f"Give up to {MOST_RECIPES} recipes other than auto, or none at all."
        )
    own = {name: int(str(given[name])) for name in ("max_components", "seed") if given.get(name) is not None}
    return recipes or None, replace(PAPERS_OPTIONS, **own)  # type: ignore[arg-type]


def prepare_comparison(_session: Session, form: PreprocessingForm) -> Findings:
    """Reads and checks all that the job will need."""
    spectra = study_spectra(contents(form.file), form)
    naming = Naming.of(form, (form.analyte, "reference"))
    named, (signal, _, doubts) = name_samples(spectra, naming, read_lab_tables(form)), spectra.signal(form.signal)
    assert named.reference is not None
    rows, (axis, values) = np.flatnonzero(~np.isnan(named.reference)), spectra.joined()
    if not len(rows):
        raise InvalidInputError(
            "missing_reference", f"The column {named.reference_column!r} holds no usable value. Fill it."
        )
    ids, sensors = (
        np.array(each, dtype=str)[rows] for each in (named.samples, sensors_of(spectra, form.sensor_column))
    )
    data = Dataset.of_spectra(axis, values[rows], named.reference[rows], ids.tolist(), spectra.axis_unit, signal)
    recipes, options = _settings(dict(form))
    for recipe in recipes or ["auto"]:
        check_inputs(data, replace(options, preprocessing=recipe))
    warnings = [
        *spectra.warnings,
        *named.warnings,
        *doubts,
        *unmatched_warnings(named.unmatched_samples, named.unmatched_lab_ids),
    ]
    if left_out := len(spectra.values) - len(rows):
        warnings.append(f"{left_out} spectra without a lab value were left out.")
    arrays = {"data": np.frombuffer(pack(data), np.uint8), "sensors": sensors}
    return Findings({}, [_OPTIMISTIC, *warnings], arrays={"input": arrays}, status="running")


def _rank_correlation(rows: list[RecipeRow]) -> float | None:
    pairs = np.array([(row.ieci, row.rmsecv) for row in rows if row.ieci is not None])
    return statistics.correlation(*pairs.argsort(axis=0).argsort(axis=0).T.tolist()) if len(pairs) > 2 else None


def run_comparison(database: Database, study_id: UUID, earlier_attempts: int) -> None:
    """Ends with the study `ready` or `failed`. It raises only if the database is away, to be tried again."""
    with database.session() as session:
        study, arrays = session.get_one(Study, study_id), arrays_of(session, study_id, "input")
        session.commit()
        if study.status != "running":
            return
        data, error, rows = unpack(arrays["data"].tobytes()), "It was interrupted too often. Give fewer recipes.", []
        assert data is not None
        try:
            if earlier_attempts < MOST_ATTEMPTS:
                rows = compare_recipes(data, *_settings(study.options), arrays["sensors"].tolist())
        except DATABASE_FAULTS:
            raise
        except ChemometricsError as fault:
            error = str(fault)
        except Exception as fault:
            log.exception("The study %s failed", study_id)
            error = f"It failed with {type(fault).__name__}. The service's log has the details."
        if rows and rows[0].ieci is None:
            study.warnings = [*study.warnings, "There are no replicates, so there is no IECI. Give replicates one id."]
        study.result = to_jsonable_python({"items": rows, "rank_correlation": _rank_correlation(rows)})
        study.status, study.error = ("ready", None) if rows else ("failed", error)
        session.commit()


def _margin(session: Session, calibration: Calibration, model: PlsModel) -> float:
    """Without limits, that of one at the middle of the range, with α = 5 % and one spectrum."""
    line = model.sample_gate.line
    tests = [(each.test, each.replicates) for each in limits_in_force(session, calibration.analyte_id)]
    margins = [
        abs(side.cd_alpha - test.value)
        for test, replicates in [*tests, (Limit("minimum", line.mean), 1)]
        for side in filter(None, solve_thresholds(test, line).sides(replicates))
    ]
    return min(filter(None, margins[:-1]), default=margins[-1])


def _to_perturb(
    session: Session, form: RobustnessForm, calibration: Calibration, model: PlsModel
) -> tuple[Matrix, list[str]]:
    warnings = [
        "These are the calibration's own spectra, which pass its gate more easily than new ones. Give a file to "
        "use others."
    ]
    if form.file:
        spectra = study_spectra(contents(form.file), form)
        (axis, values), (signal, _, doubts) = spectra.joined(), spectra.signal(form.signal, model.signal)
        data = Dataset.of_spectra(axis, values, np.zeros(len(values)), None, spectra.axis_unit, signal)
        warnings = spectra.warnings + doubts
    elif (stored := stored_data(session, calibration)) is not None:
        data = stored
    else:
        raise InvalidInputError("no_data", "This version was imported without data. Give a file of spectra.")
    if np.array_equal(data.axis, model.axis):
        return data.absorbance, warnings
    absorbance = np.full((len(data), len(model.axis)), np.nan)
    absorbance[:, model.scorer.channels] = absorbance_for(model, data)
    return absorbance, warnings


def study_robustness(session: Session, form: RobustnessForm) -> Findings:
    if form.calibration_id is not None:
        calibration = fetch(session, Calibration, form.calibration_id, "calibration")
    elif form.product and form.analyte:
        calibration = require_live(session, analyte_named(session, form.product, form.analyte))
    else:
        raise InvalidInputError("invalid_request", "Give calibration_id, or both product and analyte.")
    if not isinstance(model := model_of(calibration), PlsModel):
        raise InvalidInputError("no_spectra", "This calibration reads no spectra, so there is nothing to perturb.")
    margin, (absorbance, warnings) = (
        form.margin or _margin(session, calibration, model),
        _to_perturb(session, form, calibration, model),
    )
    session.commit()
    items = check_robustness(model, absorbance, margin, form.seed or 0)
    blind = [
        f"A {each.perturbation.replace('_', ' ')} fault of {each.size_at_margin:.2g} ({each.unit}) moves results "
        "by the "
        "margin before the gate notices. Only lab results or a control sample would show it."
        for each in items
        if not each.gate_notices_first
    ]
    return Findings({"calibration_id": calibration.id, "margin": margin, "items": items}, [*blind, CAUTION, *warnings])
