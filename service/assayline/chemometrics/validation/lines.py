"""Fit the accuracy line: the straight line of a model's output against the reference value, with its scatter.

Concentrations, their intervals and the decision thresholds are all computed from an accuracy line.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Annotated, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from assayline.chemometrics.arrays import DOCUMENT_CONFIG, Indices, Vector
from assayline.chemometrics.distributions import t_critical, t_tail
from assayline.chemometrics.errors import ChemometricsError
from assayline.chemometrics.validation.profile import Profile, interpolate

Basis = Literal["cross_validated", "fitted", "independent", "running"]
"""The samples behind an accuracy line. `Lines` describes the first three; `running` is the latest lab results."""

SLOPE_SIGNIFICANCE = 0.05
"""The significance level of the one-sided test that the slope is above 0."""

INTERVAL_LEVEL = 0.95
"""The confidence level of a concentration's interval."""

MIN_REPEATS = 10
"""The number of repeat scans that is enough to estimate `within_sd`. Half of the number of samples is enough too."""

_MAX_CACHED = 64
"""An accuracy line keeps at most this many tables, and as many wider copies of itself."""

_Real = Annotated[float, Field(ge=-1e40, le=1e40)]
_Positive = Annotated[float, Field(gt=0, le=1e40)]
_Deviation = Annotated[float, Field(ge=0, le=1e40)]


@dataclass(frozen=True)
class Estimator:
    """The conversion of a model's output to the concentration that is reported: offset + gain · output.

    Attributes:
        offset: The constant that is added, in the analyte's unit. It is 0 unless a bias was corrected.
        gain: The factor on the output. It is 1 unless a slope was corrected.
        sep: The standard deviation of reported minus reference values, over the samples of the accuracy line.
    """

    __pydantic_config__ = DOCUMENT_CONFIG

    offset: _Real
    gain: _Positive
    sep: _Positive


@dataclass(frozen=True)
class Line:
    """An accuracy line, predicted = intercept + slope · reference, fitted by least squares.

    Without `between_sd`, all of the scatter averages out over replicates, as the published formula assumes
    (Castro-Reigía et al. 2025; Oca et al. 2012). With it, only `within_sd` does. With a `profile`, the expected output
    and the standard error follow the local bias and scatter.

    The line gives two values for an output. `concentration` inverts the line, which has no bias at any true value, and
    is what a limit is tested with. `estimate` has the smaller error, and is the value to report.

    Attributes:
        n: The number of points, at least 3.
        intercept: The expected output at a reference value of 0, in the unit of the model's output.
        slope: The change of the output per unit of the reference value.
        residual_sd: The standard deviation of the outputs around the line, with n − 2 degrees of freedom.
        mean: The mean reference value, in the analyte's unit.
        sum_of_squares: The sum of the squared deviations of the reference values from `mean`.
        between_sd: The standard deviation of the error that all replicates of a sample share, or null.
        within_sd: The standard deviation of the outputs between replicates of one sample. It is null without
            `between_sd`, or if the data had few or no replicates.
        reference_range: The lowest and the highest reference value, if they are known.
        profile: The bias and scatter along the range. It is null unless they differ significantly from the line's.
        error_df: The degrees of freedom of the standard error, if a profile or batches make them fewer than n − 2.
        estimator: How outputs are reported. It is null in a published line, which reports `concentration`.

    Raises:
        ChemometricsError: The line has no scatter (`no_scatter`), has `within_sd` without `between_sd`, or does not
            rise everywhere with its profile (`invalid_line`).
    """

    __pydantic_config__ = DOCUMENT_CONFIG

    n: Annotated[int, Field(ge=3, le=10**9)]
    intercept: _Real
    slope: _Real
    residual_sd: _Positive
    mean: _Real
    sum_of_squares: _Positive
    between_sd: _Deviation | None = None
    within_sd: _Deviation | None = None
    reference_range: tuple[_Real, _Real] | None = None
    profile: Profile | None = None
    error_df: Annotated[int, Field(ge=1, le=10**9)] | None = None
    estimator: Estimator | None = None

    def __post_init__(self) -> None:
        # `Line(**answer)` takes a line from the API's JSON, in which these two are dictionaries.
        profile, estimator = vars(self)["profile"], vars(self)["estimator"]
        if isinstance(profile, dict):
            object.__setattr__(self, "profile", Profile(**{name: tuple(each) for name, each in profile.items()}))
        if isinstance(estimator, dict):
            object.__setattr__(self, "estimator", Estimator(**estimator))
        scatter = self.residual_sd if self.between_sd is None else max(self.between_sd, self.within_sd or 0)
        if min(scatter, self.residual_sd, self.sum_of_squares) < 1e-40:
            raise ChemometricsError(
                "no_scatter",
                "The points lie exactly on a line, so they give no estimate of the error. "
                "Check that the predictions are not a copy of the reference values.",
            )
        if self.within_sd is not None and self.between_sd is None:
            raise ChemometricsError("invalid_line", "An accuracy line with within_sd needs between_sd too.")
        if self.profile and not (self.slope > 0 and all(low < high for low, high in pairwise(self.knot_outputs))):
            raise ChemometricsError("invalid_line", "With its profile, an accuracy line must rise from knot to knot.")

    @property
    def df(self) -> int:
        """The degrees of freedom of the standard error: `error_df` if there is one, and otherwise n − 2."""
        return self.error_df or self.n - 2

    @property
    def sep(self) -> float:
        """The standard error of prediction (SEP) of reported concentrations, over the whole range."""
        return self.estimator.sep if self.estimator else self.residual_sd / self.slope

    @property
    def slope_se(self) -> float:
        """The standard error of the slope."""
        return self.residual_sd / math.sqrt(self.sum_of_squares)

    @property
    def has_slope(self) -> bool:
        """Whether the slope is significantly above 0, in a one-sided test at 5 %. If not, no decision is possible."""
        return t_tail(self.df, self.slope / self.slope_se) < SLOPE_SIGNIFICANCE

    def require_slope(self) -> None:
        """Check that the accuracy line can support a decision.

        Raises:
            ChemometricsError: The slope is not significantly above 0 (`no_significant_slope`).
        """
        if not self.has_slope:
            raise ChemometricsError(
                "no_significant_slope",
                f"The accuracy line's slope ({self.slope:.3g} ± {self.slope_se:.3g}) is not significantly "
                "above 0: the predictions do not follow the reference values, so no decision is possible. "
                "Check the reference values, or add samples over a wider range.",
            )

    def expected_output(self, at: float) -> float:
        """Return the mean output of the model for samples of one true concentration.

        Args:
            at: The true concentration, in the analyte's unit.
        """
        straight = self.intercept + self.slope * at
        return straight + self.profile.departure(at) if self.profile else straight

    @cached_property
    def knot_outputs(self) -> list[float]:
        """The expected output at each knot of the profile."""
        return [self.expected_output(knot) for knot in self.profile.knots] if self.profile else []

    def concentration(self, predicted: float) -> float:
        """Convert a model's output to the concentration that is compared with CDα, by inverting the accuracy line.

        Args:
            predicted: The model's output, usually the mean over a sample's replicates.

        Returns:
            The concentration whose `expected_output` this is. Without a profile, that is (predicted − intercept) /
            slope.
        """
        if self.profile:
            return interpolate(predicted, self.knot_outputs, self.profile.knots, 1 / self.slope)
        return (predicted - self.intercept) / self.slope

    def estimate(self, predicted: float) -> float:
        """Convert a model's output to the concentration to report.

        Args:
            predicted: The model's output, usually the mean over a sample's replicates.

        Returns:
            The best estimate, in the analyte's unit. Without an `estimator`, it is `concentration`.
        """
        if self.estimator:
            return self.estimator.offset + self.estimator.gain * predicted
        return self.concentration(predicted)

    def sample_variance(self, replicates: float) -> float:
        """Return the variance of a sample's mean output around the line, on average over the range.

        Args:
            replicates: The number of replicate spectra that are averaged.
        """
        if self.between_sd is None:
            return self.residual_sd**2 / replicates
        return self.between_sd**2 + (self.within_sd or 0.0) ** 2 / replicates

    def standard_error(self, at: float, replicates: float) -> float:
        """Return the standard error of the mean output for a new sample.

        This is u in ISO 11843-2. It covers the scatter of the sample and the uncertainty of the line itself.

        Args:
            at: The sample's true concentration, in the analyte's unit.
            replicates: The number of replicate spectra that are averaged.

        Returns:
            The standard error in the unit of the model's output. Divide it by `slope_at` for the analyte's unit.
        """
        variance, of_sample = self.residual_sd**2, self.sample_variance(replicates)
        of_line = variance * (1 / self.n + (at - self.mean) ** 2 / self.sum_of_squares)
        if not self.profile:
            return math.sqrt(of_sample + of_line)
        # The profile was measured with the line's own number of replicates. Nothing shows whether their noise follows
        # it, so the effect of another number is scaled only where that is the cautious choice.
        scale, change = self.profile.scale(at) ** 2, of_sample - variance
        return math.sqrt(scale * (variance + of_line) + change * (max(scale, 1) if change > 0 else min(scale, 1)))

    def slope_at(self, at: float) -> float:
        """Return the slope of the expected output, over two standard errors on either side of a concentration.

        Args:
            at: The concentration, in the analyte's unit.
        """
        if not self.profile:
            return self.slope
        step = max(2 * self.standard_error(at, 1) / self.slope, 1e-9 * abs(at))
        rise = self.profile.departure(at + step) - self.profile.departure(at - step)
        return self.slope + rise / (2 * step)

    def sep_at(self, at: float, replicates: float) -> float:
        """Return the root mean square error of the concentrations that are reported for one true concentration.

        Args:
            at: The concentration, in the analyte's unit.
            replicates: The number of replicate spectra that are averaged.
        """
        error = self.standard_error(at, replicates)
        if not self.estimator:
            return error / self.slope_at(at)
        return math.hypot(self.estimate(self.expected_output(at)) - at, self.estimator.gain * error)

    @cached_property
    def _band_edges(self) -> dict[tuple[int, float, float], tuple[list[float], list[float]]]:
        """The tables that `band_edge` has made, keyed by its arguments."""
        return {}

    def band_edge(self, direction: int, errors: float, replicates: float) -> tuple[list[float], list[float]]:
        """Tabulate the output that lies `errors` standard errors short of the expected one, and its concentration.

        Both are multiplied by `direction`, so that both rise. The arguments are those of `furthest`.
        """
        if table := self._band_edges.get(key := (direction, errors, replicates)):
            return table
        assert self.profile is not None
        knots = self.profile.knots
        inner = np.interp(np.arange(0, len(knots) - 0.9, 0.25), np.arange(len(knots)), knots)
        outer = (knots[-1] - knots[0]) * np.geomspace(0.01, 100, 30)
        grid = np.concatenate([knots[0] - outer[::-1], inner, knots[-1] + outer]).tolist()[::direction]
        edge = [direction * self.expected_output(x) - errors * self.standard_error(x, replicates) for x in grid]
        # Far outside the range, the error of a weak slope can grow faster than the output. The table ends there.
        last = max(range(len(grid) - len(outer) - 1, len(grid)), key=edge.__getitem__)
        table = list(accumulate(edge[last::-1], min))[::-1], [direction * x for x in grid[: last + 1]]
        if len(self._band_edges) < _MAX_CACHED:
            self._band_edges[key] = table
        return table

    def furthest(self, output: float, direction: int, errors: float, replicates: float) -> float:
        """Return the furthest true concentration whose expected output is within some standard errors of `output`.

        This needs a profile. Each concentration is judged by its own standard error.

        Args:
            output: An output of the model.
            direction: 1 for the highest such concentration, and −1 for the lowest.
            errors: The number of standard errors.
            replicates: The number of replicate spectra that are averaged.
        """
        table = self.band_edge(direction, errors, replicates)
        return direction * interpolate(direction * output, *table, 1 / self.slope)

    def interval(self, concentration: float, replicates: int) -> tuple[float, float]:
        """Return the 95 % interval for the reference value of a measured sample.

        Args:
            concentration: The result of `concentration` for the sample's output.
            replicates: The number of replicate spectra that were averaged.

        Returns:
            The lower and upper end. Without a profile, they are concentration ± t · `standard_error` / slope. With one,
            they enclose every true value that the output is consistent with. The interval is extended, if need be, to
            hold the `estimate`. The slope must be above 0.
        """
        t, output = t_critical(self.df, (1 - INTERVAL_LEVEL) / 2), self.expected_output(concentration)
        if self.profile:
            low, high = self.furthest(output, -1, t, replicates), self.furthest(output, 1, t, replicates)
        else:
            half_width = t * self.standard_error(concentration, replicates) / self.slope
            low, high = concentration - half_width, concentration + half_width
        estimate = self.estimate(output)
        return min(low, estimate), max(high, estimate)

    def widened(self, factor: float) -> "Line":
        """Return the same line with a larger standard error, for a sample that is a little unlike the calibration's.

        Args:
            factor: The factor on every standard deviation.
        """
        if factor == 1:
            return self
        if (wider := self._wider_lines.get(factor)) is None:
            between, within = (each and factor * each for each in (self.between_sd, self.within_sd))
            wider = replace(self, residual_sd=factor * self.residual_sd, between_sd=between, within_sd=within)
            if len(self._wider_lines) < _MAX_CACHED:
                self._wider_lines[factor] = wider
        return wider

    @cached_property
    def _wider_lines(self) -> dict[float, "Line"]:
        """The results of `widened`, which are kept because each holds the tables of its profile."""
        return {}


@dataclass(frozen=True)
class Lines:
    """A calibration's accuracy lines, one for each basis. The basis is the set of samples behind a line.

    Attributes:
        fitted: The line of the model's fit to its own training spectra, with one point per spectrum. This is the
            published method, and it understates the risks.
        cross_validated: The line of the predictions for held-out samples, with one point per sample. This is the
            default basis for decisions.
        independent: The line of a separate validation set, or null if there was none.
    """

    __pydantic_config__ = DOCUMENT_CONFIG

    fitted: Line
    cross_validated: Line
    independent: Line | None = None

    def of(self, basis: Basis) -> Line:
        """Return the accuracy line for a basis.

        Args:
            basis: `cross_validated`, `fitted`, `independent` or `running`. `running` gives the cross-validated line,
                which it starts from until there are enough lab results.

        Raises:
            ChemometricsError: The basis is unknown, or is `independent` and there is no such line
                (`basis_unavailable`).
        """
        if basis not in get_args(Basis):
            raise ChemometricsError("basis_unavailable", f"basis must be one of {', '.join(get_args(Basis))}.")
        line: Line | None = getattr(self, "cross_validated" if basis == "running" else basis)
        if line is None:
            raise ChemometricsError(
                "basis_unavailable",
                "The calibration has no independent line. "
                "Recalibrate with a validation_file, or use the cross_validated basis.",
            )
        return line


def fit_line(reference: ArrayLike, predicted: ArrayLike) -> Line:
    """Fit an accuracy line by least squares, counting every pair as an independent point.

    This is the published line (Castro-Reigía et al. 2025; Oca et al. 2012). Replicates of one sample are not
    independent: for data with replicates, pass `Dataset.of_pairs` to `calibrate` instead.

    Args:
        reference: The lab values, in the analyte's unit, of shape (points,).
        predicted: The model's output for each of them, of shape (points,).

    Returns:
        The line of `predicted` on `reference`, without `between_sd` or `within_sd`.

    Raises:
        ChemometricsError: The shapes differ, there are fewer than 3 points, a value is not finite, all reference values
            are equal, or the points lie exactly on a line.
    """
    x, y = np.asarray(reference, dtype=float), np.asarray(predicted, dtype=float)
    if x.shape != y.shape or x.ndim != 1:
        raise ChemometricsError(
            "unpaired_values", f"There are {x.size} reference values and {y.size} predictions. Give pairs."
        )
    if len(x) < 3:
        raise ChemometricsError("too_few_samples", f"An accuracy line needs at least 3 points; there are {len(x)}.")
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ChemometricsError("not_finite", "The pairs hold NaN or infinity. Leave those pairs out.")
    centred = x - x.mean()
    sum_of_squares = float(centred @ centred)
    if np.ptp(x) == 0 or sum_of_squares == 0:
        raise ChemometricsError(
            "constant_reference", f"Every reference value is {x[0]:g}. An accuracy line needs samples that differ."
        )
    slope = float(centred @ (y - y.mean())) / sum_of_squares
    residuals = y - y.mean() - slope * centred
    return Line(
        n=len(x),
        intercept=float(y.mean() - slope * x.mean()),
        slope=slope,
        residual_sd=math.sqrt(residuals @ residuals / (len(x) - 2)),
        mean=float(x.mean()),
        sum_of_squares=sum_of_squares,
        reference_range=(float(x.min()), float(x.max())),
    )


def fit_sample_line(reference: Vector, predicted: Vector, sample: Indices) -> Line:
    """Fit an accuracy line with one point per sample, the mean of its replicates.

    The scatter is split into `within_sd`, which averaging more replicates reduces, and `between_sd`, which it does not.
    All three arrays have one entry per spectrum, and `sample` holds each spectrum's sample number.
    """
    _, first, index, counts = np.unique(sample, return_index=True, return_inverse=True, return_counts=True)
    means = np.bincount(index, weights=predicted) / counts
    line = fit_line(reference[first], means)
    within_df = len(sample) - len(counts)
    # A few repeats estimate within_sd poorly, and an overestimate would make the thresholds too narrow.
    if within_df < min(MIN_REPEATS, len(counts) / 2):
        return replace(line, between_sd=line.residual_sd)
    within = float(np.sum((predicted - means[index]) ** 2)) / within_df
    between = max(0.0, line.residual_sd**2 - within * float(np.mean(1 / counts)))
    return replace(line, between_sd=math.sqrt(between), within_sd=math.sqrt(within))
