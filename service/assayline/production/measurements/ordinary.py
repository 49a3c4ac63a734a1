"""A shortcut for the usual case: many measurements of one kind, in which the gate finds nothing to remark.

Their results are computed as arrays, and are the same as `results` gives one by one. Any measurement that needs a
reason, a warning or a hold of its own is left to that module.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from assayline.chemometrics import ChemometricsError
from assayline.chemometrics.arrays import Mask, Matrix, Vector
from assayline.chemometrics.decision import bulk
from assayline.core.errors import ServiceError
from assayline.production.measurements.live_calibration import LiveSensor
from assayline.production.measurements.results import blank_result, side_data, undecided
from assayline.production.measurements.rows import DecisionData, Result
from assayline.production.measurements.snapshot import LiveAnalyte, LiveLimit, LiveProduct
from assayline.production.measurements.submission import RawValues

Measured = tuple[LiveProduct, LiveSensor, RawValues, bool]
"""A measurement to decide: its product, its sensor, its raw values, and whether it is of a control sample."""

MIN_MEASUREMENTS = 8
"""Fewer measurements of a kind than this are decided faster one by one."""
MAX_VALUES = 2**17
"""At most this many spectral values are scored in one call, so that the arrays stay in the processor's cache."""


def _decisions(limit: LiveLimit, predicted: Vector, replicates: int) -> tuple[list[DecisionData], Mask, Mask]:
    """Return each sample's decision on a limit, whether it complies, and whether that verdict needs no explanation."""
    assert limit.thresholds is not None
    compliant, concentrations, p_values, zones, (lower, upper) = bulk.decisions(limit.thresholds, predicted, replicates)
    blank = undecided(limit, None)
    blank["lower"], blank["upper"] = side_data(lower), side_data(upper)
    decisions = []
    for passes, zone, p_value, concentration in zip(
        compliant.tolist(), zones, p_values.tolist(), concentrations.tolist(), strict=True
    ):
        decisions.append(decision := blank.copy())
        decision["verdict"] = "compliant" if passes else "non_compliant"
        decision["zone"], decision["p_value"], decision["concentration"] = zone, p_value, concentration
    second = bulk.decisions(limit.second_test, predicted, replicates).compliant if limit.second_test else True
    return decisions, compliant, ~compliant | second


@np.errstate(all="ignore")  # The figures of a sample that is not ordinary may overflow. They are thrown away.
def _results(analyte: LiveAnalyte, absorbance: Matrix, replicates: int) -> tuple[list[Result], Mask]:
    """Return one analyte's result for each sample, and the mask of the ordinary samples. Only theirs are valid."""
    assert analyte.scorer is not None
    assert analyte.gate is not None
    screened = analyte.scorer.screen(absorbance)
    outputs, t2s, qs = (each.reshape(-1, replicates) for each in screened[:3])
    passed = screened.passed.reshape(-1, replicates)
    ordinary = np.logical_and.reduce(passed, axis=1) & bulk.are_ordinary(analyte.gate, outputs, qs)
    predicted, t2, q = (np.add.reduce(each, axis=1) / replicates for each in (outputs, t2s, qs))
    compliant, by_limit = np.ones_like(ordinary), []
    for limit in analyte.limits:
        decisions, passes, is_plain = _decisions(limit, predicted, replicates)
        by_limit.append(decisions)
        compliant &= passes
        ordinary &= is_plain
    blank = blank_result(analyte, "compliant" if by_limit else "unassessed", [])
    blank["replicates_used"] = replicates
    columns = (
        each.tolist()
        for each in (compliant, predicted, t2, q, *bulk.reported(analyte.gate.line, predicted, replicates))
    )
    results = []
    for complies, output, mean_t2, mean_q, estimate, low, high, *own in zip(*columns, *by_limit, strict=True):
        results.append(result := blank.copy())
        result["predicted"], result["t2"], result["q"] = output, mean_t2, mean_q
        result["concentration"], result["interval"], result["decisions"] = estimate, (low, high), own
        if not complies:
            result["verdict"] = "non_compliant"
    return results, ordinary


def _is_plain(analyte: LiveAnalyte) -> bool:
    """Return whether an analyte is predicted from spectra, and nothing stands in the way of its verdicts."""
    return bool(analyte.scorer) and not analyte.hold and not any(limit.obstacle for limit in analyte.limits)


def _decide_kind(analytes: Sequence[LiveAnalyte], measurements: Sequence[Measured]) -> list[list[Result] | None]:
    """Return the results of measurements whose spectra are read alike, with None for those that are not ordinary."""
    _, sensor, first, _ = measurements[0]
    axis, sensor = first.axis_and_sensor(sensor)
    spectra = np.concatenate([each[2].spectra for each in measurements])
    replicates, ordinary, by_analyte = first.replicates, np.ones(len(measurements), dtype=bool), []
    for analyte in analytes:
        assert analyte.calibration is not None
        try:
            absorbance = analyte.calibration.absorbance(spectra, axis, sensor)
        except (ServiceError, ChemometricsError):
            return [None] * len(measurements)
        results, is_ordinary = _results(analyte, absorbance, replicates)
        by_analyte.append(results)
        ordinary &= is_ordinary
        if warnings := analyte.calibration.scale_warnings(absorbance[::replicates], sensor):
            ordinary &= [each is None for each in warnings]
    return [own if is_ordinary else None for is_ordinary, *own in zip(ordinary.tolist(), *by_analyte, strict=True)]


def ordinary_results(measurements: Sequence[Measured]) -> list[list[Result] | None]:
    """Return each ordinary measurement's results for its analytes other than derived ones, and None for the others."""
    found: list[list[Result] | None] = [None] * len(measurements)
    kinds: dict[Hashable, list[int]] = defaultdict(list)
    for number, (product, sensor, raw, is_control) in enumerate(measurements if len(found) >= MIN_MEASUREMENTS else ()):
        if raw.spectra is not None and not (raw.predicted or raw.repeats or is_control):
            axis, stated = raw.axis_and_sensor(sensor)
            analytes = product.by_sensor.get(sensor.id, product.analytes)
            kinds[id(analytes), raw.spectra.shape, axis, stated.axis_unit, stated.signal].append(number)
    for numbers in (each for each in kinds.values() if len(each) >= MIN_MEASUREMENTS):
        product, sensor, raw, _ = measurements[numbers[0]]
        measured = [each for each in product.by_sensor.get(sensor.id, product.analytes) if not each.is_derived]
        if measured and all(map(_is_plain, measured)):
            size = max(MIN_MEASUREMENTS, MAX_VALUES // (raw.replicates * raw.channels))
            for part in (numbers[start : start + size] for start in range(0, len(numbers), size)):
                for number, results in zip(part, _decide_kind(measured, [measurements[n] for n in part]), strict=True):
                    found[number] = results
    return found
