"""The gate's checks on a sample, its concentration and its decisions, for many ordinary samples at once.

A sample is *ordinary* if the gate accepts every one of its scans, and has nothing to remark. Each function here gives
for an array what the function that it names gives for one sample. Those are the definition, and tests compare the two.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple, get_args

import numpy as np
from scipy import special

from assayline.chemometrics.arrays import Mask, Matrix, Vector
from assayline.chemometrics.decision.thresholds import Sides, Thresholds, Zone
from assayline.chemometrics.distributions import t_critical
from assayline.chemometrics.outliers.assessment import COPY_RTOL, SampleGate
from assayline.chemometrics.validation.lines import INTERVAL_LEVEL, Line

_ZONES = np.array(get_args(Zone), dtype=object)
_CLEAR = 1 - 1e-9
"""An ordinary sample stays within this share of a limit of the gate, so that no rounding can have put it there."""


def _interpolate(at: Vector, xs: Sequence[float], ys: Sequence[float], outer_slope: float) -> Vector:
    """See `profile.interpolate`."""
    return np.asarray(np.interp(at, xs, ys) + outer_slope * (np.minimum(at - xs[0], 0) + np.maximum(at - xs[-1], 0)))


def concentrations(line: Line, predicted: Vector) -> Vector:
    """See `Line.concentration`."""
    if line.profile:
        return _interpolate(predicted, line.knot_outputs, line.profile.knots, 1 / line.slope)
    return (predicted - line.intercept) / line.slope


class Reported(NamedTuple):
    """Each sample's value to report, as by `Line.estimate`, and the ends of its interval, as by `Line.interval`."""

    estimate: Vector
    low: Vector
    high: Vector


def reported(line: Line, predicted: Vector, replicates: int) -> Reported:
    """Return the value to report and its interval, for each mean output of `replicates` spectra."""
    t, concentration = t_critical(line.df, (1 - INTERVAL_LEVEL) / 2), concentrations(line, predicted)
    estimate = line.estimator.offset + line.estimator.gain * predicted if line.estimator else concentration
    if line.profile:
        low = -_interpolate(-predicted, *line.band_edge(-1, t, replicates), 1 / line.slope)
        high = _interpolate(predicted, *line.band_edge(1, t, replicates), 1 / line.slope)
    else:
        of_line = line.residual_sd**2 * (1 / line.n + (concentration - line.mean) ** 2 / line.sum_of_squares)
        half_width = t * np.sqrt(line.sample_variance(replicates) + of_line) / line.slope
        low, high = concentration - half_width, concentration + half_width
    return Reported(estimate, np.minimum(low, estimate), np.maximum(high, estimate))


def are_ordinary(gate: SampleGate, predicted: Matrix, q: Matrix) -> Mask:
    """Mark samples that `assess` would surely accept with all their scans, given that each scan has passed.

    Both arrays have the shape (samples, replicates). An unmarked sample may still be accepted.
    """
    replicates = predicted.shape[1]
    means = np.add.reduce(predicted, axis=1) / replicates
    ordinary = np.ones(len(means), dtype=bool)
    if gate.margin < inf:
        (low, high), margin, found = gate.reference_range, _CLEAR * gate.margin, concentrations(gate.line, means)
        ordinary &= (found > low - margin) & (found < high + margin)
    if replicates > 1:
        deviations, ordered = predicted - means[:, None], np.sort(q, axis=1)
        ordinary &= np.vecdot(deviations, deviations) < (replicates - 1) * _CLEAR * gate.spread_limit**2
        ordinary &= np.logical_and.reduce(ordered[:, :-1] < (1 - 200 * COPY_RTOL) * ordered[:, 1:], axis=1)
    return ordinary


class Decisions(NamedTuple):
    """Each sample's `Decision` on one limit, and its zone. The thresholds are the same for all."""

    compliant: Mask
    concentration: Vector
    p_value: Vector
    zone: list[Zone | None]
    sides: Sides


def decisions(thresholds: Thresholds, predicted: Vector, replicates: int) -> Decisions:
    """See `Thresholds.decide` and `zone_of`."""
    limit, found = thresholds.limit, concentrations(thresholds.line, predicted)
    sides, at_limit, error = thresholds.for_replicates(replicates)
    lower, upper = sides
    compliant = (found >= (lower.cd_alpha if lower else -inf)) & (found <= (upper.cd_alpha if upper else inf))
    errors, df = (predicted - at_limit) / error, float(thresholds.line.df)
    if lower and upper:
        return Decisions(compliant, found, 2 * special.stdtr(df, -np.abs(errors)), [None] * len(found), sides)
    side, direction = lower or upper, 1 if upper else -1
    assert side is not None
    excess, band = direction * (found - limit.value), abs(side.cd_alpha - limit.value)
    zones = _ZONES[np.searchsorted((-band, 0, band), excess)].tolist()
    return Decisions(compliant, found, special.stdtr(df, -limit.outward * direction * errors), zones, sides)
