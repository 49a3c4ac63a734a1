"""A bias, or a slope and a bias, from a sensor's latest lab results."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sqlalchemy.orm import Session

from assayline.chemometrics import ChemometricsError, Line, PlsModel
from assayline.chemometrics.arrays import Matrix
from assayline.chemometrics.assessment import assess
from assayline.chemometrics.correction import Correction, centred_gate, is_faulty, require_shared
from assayline.chemometrics.findings import Reading
from assayline.chemometrics.refitting import (
    WELL_KNOWN_SLOPE,
    Results,
    has_own_slope,
    last_change,
    own_line,
    shifted_line,
)
from assayline.chemometrics.scoring import Scorer
from assayline.chemometrics.validation import performance, slope_change
from assayline.core.errors import InvalidInputError, ServiceError
from assayline.corrections.schemas import CorrectionIn, Evidence
from assayline.measurements.spectra import LiveCalibration
from assayline.monitoring.pairs import Pair, Selection, find_pairs, posted_values
from assayline.standing.current import CORRECTION, policy_of
from assayline.standing.tables import SensorCorrection

MOSTLY_REFUSED = 0.25
"""With this share of its samples refused as unlike the product, a sensor needs a gate of its own."""

_SLOPE_CAUTION = (
    "ISO 21543 (7.5) advises against adjusting the slope, and for more calibration samples instead. If you activate "
    "this, validate it on 25 or more new lab results."
)


class _Sample(NamedTuple):
    pair: Pair
    values: Matrix
    readings: list[Reading]


def _samples(
    session: Session, selection: Selection, live: LiveCalibration, scorer: Scorer | None, most: int
) -> list[_Sample]:
    """The latest with sound spectra, each sample once. They are read anew, so it may be any version."""
    pairs = {pair.position: pair for pair in find_pairs(session, selection, most)}
    samples: dict[object, _Sample] = {}
    for position, posted, sensor in posted_values(session, list(pairs)):
        given = posted.predicted_for(selection.analyte.name)
        with suppress(ServiceError, ChemometricsError):
            if scorer and posted.spectra is not None:
                absorbance = live.absorbance(posted.spectra, *posted.as_from(sensor))
                if not is_faulty(readings := scorer.read(absorbance)):
                    samples.setdefault(pairs[position].subject, _Sample(pairs[position], absorbance, readings))
            elif given and not scorer:
                sample = _Sample(pairs[position], np.array(given)[:, None], list(map(Reading, given)))
                samples.setdefault(pairs[position].subject, sample)
    return list(samples.values())


def _unseen(samples: list[_Sample], trained_on: set[tuple[str, float]]) -> list[_Sample]:
    """The model fits its own samples too well to show its error."""
    names = [(each.pair.sample, each.pair.other_name) for each in samples]
    return [
        s for s, own in zip(samples, names, strict=True) if trained_on.isdisjoint((n, s.pair.reference) for n in own)
    ]


def _results(samples: list[_Sample]) -> tuple[list[_Sample], Results]:
    passed = [(sample, each) for sample in samples if (each := assess(sample.readings, None)).accepted]
    rows = [(sample.pair.reference, each.predicted, len(each.used)) for sample, each in passed]
    return [sample for sample, _ in passed], Results(*np.array(rows, dtype=float).reshape(-1, 3).T)


def _new_line(kind: str, results: Results, base: Line) -> Line:
    if kind == "bias":
        return shifted_line(results, base)
    line = own_line(results, base)
    if not has_own_slope(line, base) or line.slope < WELL_KNOWN_SLOPE * line.slope_se:
        raise InvalidInputError(
            "no_significant_slope",
            f"These lab results give a slope of {line.slope:.2g} ± {line.slope_se:.2g}, over too narrow a range. "
            "Add results over a wider one, or correct the bias alone.",
        )
    return line


def correction_from_lab(
    session: Session,
    request: CorrectionIn,
    selection: Selection,
    live: LiveCalibration,
    in_force: SensorCorrection | None,
    trained_on: set[tuple[str, float]],
) -> tuple[Correction, Evidence]:
    """It keeps the transfer and the gate of the correction in force."""
    model, (scorer, gate) = live.model, live.judges(in_force)
    kept = CORRECTION.validate_json(in_force.document) if in_force else Correction(request.kind, gate.line)
    count = request.results or policy_of(session, selection.analyte.id).running_results
    latest = _samples(session, selection, live, scorer, 4 * count + min(len(trained_on), 2000))
    samples = _unseen(latest, trained_on)[-count:]
    require_shared(len(samples), "lab results of this sensor that the calibration was not made from")
    warnings = [_SLOPE_CAUTION] if request.kind == "slope_and_bias" else []
    refused = np.mean([not assess(sample.readings, None).accepted for sample in samples])
    if is_recentred := bool(isinstance(model, PlsModel) and kept.transfer is None and refused >= MOSTLY_REFUSED):
        assert isinstance(model, PlsModel)
        own_gate, centre = centred_gate(model, [sample.values for sample in samples])
        kept = replace(kept, gate=own_gate, centre=centre)
        samples = [sample._replace(readings=kept.scorer(model).read(sample.values)) for sample in samples]
        warnings.append(
            f"The gate refused {100 * refused:.0f} % of these samples, so it now centres on this sensor's own spectra. "
            "That is right for another instrument, and wrong for a fouled probe. Standardisation usually does better."
        )

    used, results = _results(samples)
    reported = (results.predicted - gate.line.intercept) / gate.line.slope
    start = 0 if request.results or request.kind != "bias" else last_change(reported - results.reference)
    used, results, reported = used[start:], Results(*(values[start:] for values in results)), reported[start:]
    require_shared(len(used), f"lab results that pass the gate{' since the errors last stepped' if start else ''}")
    before = performance(results.reference, reported, gate.line.residual_sd / gate.line.slope, gate.line.df)
    if request.kind == "bias" and not before.bias_test.significant and not is_recentred:
        raise InvalidInputError(
            "bias_not_significant",
            f"The bias over {before.n} lab results, {before.bias:.3g}, is not significant (p = "
            f"{before.bias_test.p_value:.2f}). Adjusting for chance adds error: collect more results.",
        )
    line = _new_line(request.kind, results, gate.line)
    if line.residual_sd < 0.01 * gate.line.residual_sd:
        raise InvalidInputError(
            "no_scatter", "These lab results have no scatter, as if they were made from the NIR results. Check them."
        )
    if before.sep_test.significant:
        warnings.append(
            "The scatter is significantly larger than was stated, and no correction mends that. Recalibrate."
        )
    evidence = Evidence(
        samples=[str(sample.pair.lab_result_id) for sample in used],
        bias=before.bias,
        bias_test=before.bias_test,
        slope_test=None if request.kind == "bias" else slope_change(line, model.sample_gate.line),
        rmse_before=before.rmsep,
        rmse_after=line.residual_sd / line.slope,
        own_gate=kept.gate is not None,
        warnings=warnings,
    )
    return replace(kept, kind=request.kind, line=line), evidence
