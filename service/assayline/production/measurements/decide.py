"""Scoring of posted values. Spectra that arrive together go through each model in one call."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from assayline.chemometrics import ChemometricsError
from assayline.chemometrics.arrays import Matrix
from assayline.chemometrics.models.scoring import Scorer
from assayline.chemometrics.outliers.findings import Prediction
from assayline.core.errors import InvalidInputError, ServiceError
from assayline.core.fields import casefolded
from assayline.production.measurements.derived_results import derived_result
from assayline.production.measurements.live_calibration import LiveSensor
from assayline.production.measurements.ordinary import Measured, ordinary_results
from assayline.production.measurements.repeats import STUCK_RUN, STUCK_WARNING
from assayline.production.measurements.results import measured_result, unmeasured_result
from assayline.production.measurements.rows import Result
from assayline.production.measurements.snapshot import LiveAnalyte, LiveProduct
from assayline.production.measurements.submission import RawValues
from assayline.registry.products.catalogue import unknown_analyte

_Values = Matrix | list[Prediction] | str
"""A measurement's input for one analyte: absorbance to score, ready predictions, or why it has neither."""

_Prepared = list[tuple[LiveAnalyte, _Values, str | None]]
"""Each analyte of a measurement with its input, and with any warning about the scale of the spectra."""


def _posted_predictions(product: LiveProduct, raw: RawValues) -> dict[str, list[float]]:
    """Return the instrument's predictions by casefolded analyte, and reject unknown or repeated names."""
    predictions: dict[str, list[float]] = {}
    for name, values in (raw.predicted or {}).items():
        if casefolded(name) not in product.names:
            raise unknown_analyte(name, product.name, product.names.values())
        if casefolded(name) in product.derived:
            raise InvalidInputError(
                "derived_analyte",
                f"{name!r} is derived by a formula, and its thresholds say nothing about other predictions of it. "
                "Leave it out of predicted, and send the analytes in its formula.",
            )
        if predictions.setdefault(casefolded(name), values) is not values:
            raise InvalidInputError("invalid_request", f"predicted names {name!r} twice. Give each analyte once.")
    return predictions


def _from_stuck_sensor(analyte: LiveAnalyte, repeats: int, has_spectra: bool) -> LiveAnalyte:
    """Return the analyte with a warning about identical measurements, or with a hold after a long run of spectra."""
    note = (
        f"{STUCK_WARNING}: {repeats} measurements in a row have had identical values, so they may not be of "
        "the present product. Check the sensor and its gateway."
    )
    is_held = has_spectra and repeats >= STUCK_RUN and analyte.limits
    return LiveAnalyte(
        analyte.name,
        analyte.folded_name,
        analyte.calibration,
        analyte.limits,
        analyte.scorer,
        analyte.gate,
        analyte.warnings if is_held else [note, *analyte.warnings],
        {**analyte.marks, "repeats": repeats},
        note if is_held else analyte.hold,
        analyte.rules,
        analyte.is_derived,
        analyte.known_bias,
    )


def _prepare(product: LiveProduct, sensor: LiveSensor, raw: RawValues, is_control: bool) -> _Prepared:
    """Return the input for each of the product's live analytes, or raise if the measurement must be rejected.

    Every check of the values happens here, so that one bad measurement cannot fail the scoring of its group.
    """
    predictions = _posted_predictions(product, raw) if raw.predicted else {}
    axis, sensor = raw.axis_and_sensor(sensor)
    analytes = product.by_sensor.get(sensor.id, product.analytes)
    if is_control:
        analytes = [analyte.for_control() for analyte in analytes if analyte.calibration]
    if raw.repeats:
        analytes = [_from_stuck_sensor(analyte, raw.repeats, raw.spectra is not None) for analyte in analytes]
    prepared: _Prepared = []
    for analyte in analytes:
        calibration, given, warning = analyte.calibration, predictions.get(analyte.folded_name), None
        values: _Values
        if analyte.is_derived:
            values = []  # Its inputs are the results of the other analytes.
        elif calibration is None:
            values = f"{analyte.name} has a limit but no live calibration. Activate one, or retire the limit."
        elif analyte.scorer is None:
            absent = f"The measurement has no predicted value for {analyte.name}, whose calibration needs one."
            values = absent if given is None else [Prediction(value) for value in given]
        elif given is not None:
            raise InvalidInputError(
                "predictions_not_calibrated",
                f"The live calibration of {calibration.title} reads spectra, and says nothing about the error of "
                "other predictions. Send spectra, or activate a calibration made from pairs.",
            )
        elif raw.spectra is None:
            values = f"The measurement has no spectra, and the calibration of {analyte.name} needs them."
        else:
            values = calibration.absorbance(raw.spectra, axis, sensor)
            warning = next(iter(calibration.scale_warnings(values[:1], sensor)), None)
        prepared.append((analyte, values, warning))
    return prepared


def _score_together(measurements: Sequence[_Prepared]) -> dict[Scorer | None, Iterator[Prediction]]:
    """Score all spectra with one call for each model. Each model's predictions come in the order of its spectra."""
    arrays: dict[Scorer, list[Matrix]] = defaultdict(list)
    for measurement in measurements:
        for analyte, values, _ in measurement:
            if analyte.scorer and isinstance(values, np.ndarray):
                arrays[analyte.scorer].append(values)
    return {
        scorer: iter(scorer.read(spectra[0] if len(spectra) == 1 else np.concatenate(spectra)))
        for scorer, spectra in arrays.items()
    }


def _with_derived(analytes: Sequence[LiveAnalyte], results: list[Result]) -> list[Result]:
    """Return the results of the measured analytes together with those of any derived ones, which come last."""
    if len(results) == len(analytes):
        return results
    by_name, measured = {each.name: each for each in analytes}, {each["analyte"]: each for each in results}
    return [measured.get(name) or derived_result(each, by_name, measured) for name, each in by_name.items()]


def decide_singly(measurements: Iterable[Measured]) -> list[list[Result] | Exception]:
    """Do what `decide` does, without its shortcut."""
    prepared: list[_Prepared | Exception] = []
    for measurement in measurements:
        try:
            prepared.append(_prepare(*measurement))
        except (ServiceError, ChemometricsError) as error:
            prepared.append(error)
    predictions = _score_together([each for each in prepared if isinstance(each, list)])

    def result_of(analyte: LiveAnalyte, values: _Values, warning: str | None) -> Result:
        if isinstance(values, str):
            return unmeasured_result(analyte, values)
        result = measured_result(
            analyte, values if isinstance(values, list) else list(islice(predictions[analyte.scorer], len(values)))
        )
        if warning and result["interval"]:
            result["warnings"] = [warning, *result["warnings"]]
        elif warning:
            result["reasons"] = [warning, *result["reasons"]]
        return result

    return [
        _with_derived([part[0] for part in each], [result_of(*part) for part in each if not part[0].is_derived])
        if isinstance(each, list)
        else each
        for each in prepared
    ]


def decide(measurements: Iterable[Measured]) -> list[list[Result] | Exception]:
    """Return the results of each measurement, or the error for which it must be rejected."""
    given = list(measurements)
    ordinary = ordinary_results(given)
    others = iter(decide_singly(each for each, results in zip(given, ordinary, strict=True) if results is None))
    return [
        next(others) if results is None else _with_derived(product.by_sensor.get(sensor.id, product.analytes), results)
        for (product, sensor, _, _), results in zip(given, ordinary, strict=True)
    ]
