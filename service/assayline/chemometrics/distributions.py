"""Quantiles and tail areas, as plain floats that are never NaN."""

import math
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.special import cython_special

from assayline.chemometrics.arrays import Vector
from assayline.chemometrics.errors import ChemometricsError


@lru_cache(maxsize=1024)
def t_critical(df: int, tail: float) -> float:
    """The Student quantile with `tail` above it."""
    return 0.0 if tail == 0.5 else -float(special.stdtrit(df, tail))


def t_tail(df: int, statistic: float) -> float:
    """The probability of a Student variable above `statistic`."""
    return float(cython_special.stdtr(float(df), -float(statistic)))  # For one number, far quicker than the ufunc.


def f_tail(numerator_df: int, denominator_df: int, statistic: float) -> float:
    return float(special.fdtrc(numerator_df, denominator_df, statistic))


def non_central_t_cdf(df: int, shifts: Vector, t: float | Vector) -> Vector:
    """P(T ≤ t) for each non-centrality in `shifts`."""
    cdf = special.nctdtr(df, shifts, t)
    # SciPy gives NaN far out in the tails, where the answer is 0 or 1 to double precision.
    return np.where(np.isnan(cdf), (shifts < t).astype(float), np.clip(cdf, 0, 1))


@lru_cache(maxsize=1024)
def non_centrality(df: int, alpha: float, beta: float) -> float:
    """Shift, in standard errors, that a one-tailed t test misses with probability beta (Δ in ISO 11843-2)."""
    from scipy.optimize import brentq  # A third of a second to import, and scoring never needs it.

    t = t_critical(df, alpha)

    def excess(shift: float) -> float:
        return float(non_central_t_cdf(df, np.array([shift]), t)[0]) - beta

    if excess(0) <= 0:
        return 0.0
    # The series behind SciPy's function takes ever longer, and fails, beyond a few thousand.
    far = 2 * t + 8
    while math.isfinite(far) and 0 < far < 2e4:
        if excess(far) < 0:
            shift = float(brentq(excess, 0, far, xtol=1e-12))
            if abs(excess(shift)) <= 1e-4 * beta:
                return shift
            break
        far *= 2
    raise ChemometricsError(
        "risk_too_small",
        f"A line of {df + 2} points cannot support error probabilities as small as {alpha:g} and {beta:g}. "
        "Raise alpha or beta, or use more samples.",
    )
