"""Accuracy lines from lab results: of the running basis, and of a sensor's correction."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from assayline.chemometrics.arrays import Vector
from assayline.chemometrics.distributions import t_tail
from assayline.chemometrics.errors import ChemometricsError
from assayline.chemometrics.lines import Line, fit_line

FEWEST_RESULTS = 10
WELL_KNOWN_SLOPE = 4.0
"""In standard errors. A slope that is known less well than to a quarter is not worth trading the calibration's for."""

CHANGE = 4.0
"""The t statistic of a step in the errors, which chance hardly gives at any of a few dozen places."""

RefitKind = Literal["refitted", "bias_only", "calibration", "unusable"]


class Results(NamedTuple):
    """One entry a sample, oldest first: the lab's value, the model's mean output, and the spectra behind that."""

    reference: Vector
    predicted: Vector
    replicates: Vector


def _with_replicates(line: Line, base: Line, replicates: Vector) -> Line:
    """The scatter between scans is taken from `base`, but never as more than all that these results show."""
    if not base.within_sd:
        return replace(line, between_sd=line.residual_sd)
    share = float(np.mean(1 / replicates))
    within = min(base.within_sd**2, line.residual_sd**2 / share)
    between = max(0.0, line.residual_sd**2 - within * share)
    return replace(line, between_sd=math.sqrt(between), within_sd=math.sqrt(within))


def own_line(results: Results, base: Line) -> Line:
    return _with_replicates(fit_line(results.reference, results.predicted), base, results.replicates)


def shifted_line(results: Results, base: Line) -> Line:
    """With the slope of `base`, and that slope's uncertainty. Intercept and scatter are the results' own."""
    offsets = results.predicted - base.slope * results.reference
    scatter = max(float(offsets.std(ddof=1)), 1e-6 * base.residual_sd)
    line = Line(
        n=len(offsets),
        intercept=float(offsets.mean()),
        slope=base.slope,
        residual_sd=scatter,
        mean=float(results.reference.mean()),
        sum_of_squares=(scatter / base.slope_se) ** 2,
        reference_range=(float(results.reference.min()), float(results.reference.max())),
    )
    return _with_replicates(line, base, results.replicates)


@dataclass(frozen=True)
class Refit:
    """`line` is null if no line is safe to decide by."""

    kind: RefitKind
    line: Line | None
    note: str


def waiting_note(count: int) -> str:
    return (
        f"The running basis needs {FEWEST_RESULTS} lab results for this sensor and version, and has {count}. "
        "Meanwhile the cross_validated line, or that of the sensor's correction, applies."
    )


def refit(results: Results, base: Line) -> Refit:
    """The line of the running basis. `base` is the one that applies without it."""
    count, own = len(results.reference), None
    if count < FEWEST_RESULTS:
        return Refit("calibration", base, waiting_note(count))
    if np.std(results.predicted - base.slope * results.reference) < 0.01 * base.residual_sd:
        note = "The latest lab results have no scatter, as if they were copies of the NIR results. They are not used."
        return Refit("calibration", base, note)
    with suppress(ChemometricsError):
        own = own_line(results, base)
    # How rare so different a slope would be, if that of `base` still held.
    chance = 1.0 if own is None else 2 * t_tail(own.df, abs(own.slope - base.slope) / own.slope_se)
    if own is not None and own.has_slope and (own.slope >= WELL_KNOWN_SLOPE * own.slope_se or chance < 0.05):
        return Refit("refitted", own, f"The line is refitted to the latest {count} lab results.")
    if chance < 0.002 or np.ptp(results.predicted) == 0:
        return Refit(
            "unusable",
            None,
            f"The predictions no longer follow the latest {count} lab results, so the running basis has no line. "
            "Check the sensor and the lab results, then correct or recalibrate.",
        )
    return Refit(
        "bias_only",
        shifted_line(results, base),
        f"The latest {count} lab results span too narrow a range to give a slope. Bias and scatter are theirs, "
        "and the slope is the calibration's.",
    )


def last_change(errors: Vector) -> int:
    """Where the errors last stepped beyond doubt, or 0. Results from before a step would dilute a correction."""
    start, count = 0, len(errors)
    while count - start >= 8:
        rest, best, where = errors[start:], CHANGE, 0
        for split in range(3, len(rest) - 2):
            before, after = rest[:split], rest[split:]
            pooled = (before.var() * len(before) + after.var() * len(after)) / (len(rest) - 2)
            step = abs(after.mean() - before.mean()) / math.sqrt(max(pooled, 1e-300) * (1 / split + 1 / len(after)))
            best, where = max((best, where), (float(step), split))
        if not where:
            break
        start += where
    return start
