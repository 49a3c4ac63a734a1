"""From posted values to results. Spectra that arrive together go through each model in one call."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from assayline.chemometrics import PlsModel
from assayline.chemometrics.arrays import Matrix
from assayline.chemometrics.findings import Reading
from assayline.core.errors import InvalidInputError
from assayline.core.fields import folded
from assayline.measurements.live import LiveProduct, LiveSensor
from assayline.measurements.results import Result, measured, unmeasured
from assayline.measurements.submission import Posted
from assayline.products.catalogue import unknown_analyte


class Spectra(NamedTuple):
    absorbance: Matrix
    doubt: str | None


Input = Spectra | list[Reading] | str
"""For one analyte: absorbance to score, readings that are ready, or the reason why there are none."""


def _predictions(product: LiveProduct, posted: Posted) -> dict[str, list[float]]:
    predictions: dict[str, list[float]] = {}
    for name, values in (posted.predicted or {}).items():
        if folded(name) not in product.names:
            raise unknown_analyte(name, product.name, product.names.values())
        if predictions.setdefault(folded(name), values) is not values:
            raise InvalidInputError("invalid_request", f"predicted names {name!r} twice. Give each analyte once.")
    return predictions


def prepare(product: LiveProduct, sensor: LiveSensor, posted: Posted) -> list[Input]:
    """An input for each of the product's live analytes. All that can be wrong with a request shows here."""
    predictions = _predictions(product, posted) if posted.predicted else {}
    axis = sensor.axis if posted.axis is None else posted.axis.tobytes()
    if posted.signal or posted.axis_unit:
        sensor = replace(sensor, signal=posted.signal or sensor.signal, axis_unit=posted.axis_unit or sensor.axis_unit)
    inputs: list[Input] = []
    for analyte in product.analytes:
        calibration, given = analyte.calibration, predictions.get(analyte.folded_name)
        if calibration is None:
            inputs.append(f"{analyte.name} has a limit but no live calibration. Activate one, or retire the limit.")
        elif not isinstance(calibration.model, PlsModel):
            absent = f"The measurement has no predicted value for {analyte.name}, whose calibration needs one."
            inputs.append(absent if given is None else [Reading(value) for value in given])
        elif given is not None:
            raise InvalidInputError(
                "predictions_not_calibrated",
                f"The live calibration of {calibration.title} reads spectra, and says nothing about the error of "
                "other predictions. Send spectra, or activate a calibration made from pairs.",
            )
        elif posted.spectra is None:
            inputs.append(f"The measurement has no spectra, and the calibration of {analyte.name} needs them.")
        else:
            absorbance = calibration.absorbance(posted.spectra, axis, sensor)
            inputs.append(Spectra(absorbance, calibration.scale_doubt(absorbance, sensor)))
    return inputs


def decide(product: LiveProduct, prepared: Sequence[list[Input]]) -> list[list[Result]]:
    """The results of each prepared measurement of one product."""
    results: list[list[Result]] = [[] for _ in prepared]
    for number, analyte in enumerate(product.analytes):
        inputs = [each[number] for each in prepared]
        arrays = [each.absorbance for each in inputs if isinstance(each, Spectra)]
        readings: list[Reading] = []
        if arrays and analyte.calibration and isinstance(model := analyte.calibration.model, PlsModel):
            readings = model.scorer.read(arrays[0] if len(arrays) == 1 else np.concatenate(arrays))
        remaining = iter(readings)
        for own, given in zip(results, inputs, strict=True):
            if isinstance(given, str):
                own.append(unmeasured(analyte, given))
            elif isinstance(given, list):
                own.append(measured(analyte, given))
            else:
                own.append(result := measured(analyte, list(islice(remaining, len(given.absorbance)))))
                if given.doubt:
                    field = "warnings" if result["interval"] else "reasons"
                    result[field] = [given.doubt, *result[field]]
    return results
