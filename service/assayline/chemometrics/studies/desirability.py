"""The settings that serve several responses best, by the desirability of Derringer and Suich (1980)."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from assayline.chemometrics.arrays import Matrix, Vector
from assayline.chemometrics.studies.taguchi import Factor, Level

GRID = 21


def desirability(values: Sequence[Vector], bounds: Sequence[tuple[float, float]], weights: Sequence[float]) -> Vector:
    """Each rises evenly from 0 at its worst bound to 1 at its best. The whole is their weighted geometric mean."""
    whole = np.ones(len(values[0]))
    for each, (worst, best), weight in zip(values, bounds, weights, strict=True):
        if best != worst:
            whole *= np.clip((each - worst) / (best - worst), 0, 1) ** (weight / sum(weights))
    return whole


def setting_at(factor: Factor, coded: float) -> Level:
    if isinstance(factor.low, str) or isinstance(factor.high, str) or abs(coded) == 1:
        return factor.high if coded > 0 else factor.low
    return float(f"{factor.low + (coded + 1) / 2 * (factor.high - factor.low):.6g}")


def _choices(factor: Factor) -> Vector:
    """Coded. Between two whole numbers, such as counts of scans, only whole numbers can be set."""
    if isinstance(factor.low, str) or isinstance(factor.high, str):
        return np.array([-1.0, 1.0])
    values = np.linspace(factor.low, factor.high, GRID)
    if float(factor.low).is_integer() and float(factor.high).is_integer():
        values = np.round(values)
    return np.unique(2 * (values - factor.low) / (factor.high - factor.low) - 1)


def best_settings(
    factors: Sequence[Factor], active: Sequence[int], score: Callable[[Matrix], Vector]
) -> tuple[Vector, Vector]:
    """Coded: the best combination of the tested levels, and the best anywhere between them.

    Factors that are not `active` stay at their low level.
    """
    corners = -np.ones((2 ** len(active), len(factors)))
    corners[:, active] = list(product((-1.0, 1.0), repeat=len(active)))
    ranked, middle = corners[np.argsort(-score(corners), kind="stable")], corners[0].copy()
    for index in active:
        middle[index] = min(_choices(factors[index]), key=abs)
    found = []
    for start in (*ranked[:3], middle):
        point = start.copy()
        for index in list(active) * 4:
            trials = np.tile(point, (1 + len(choices := _choices(factors[index])), 1))
            trials[1:, index] = choices
            point = trials[np.round(score(trials), 12).argmax()]
        found.append(point)
    return ranked[0], found[int(np.round(score(np.array(found)), 12).argmax())]
