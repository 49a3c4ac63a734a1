"""Limits, their thresholds under an accuracy line, and the compliance decision on one sample.

CDα is the measured concentration at which the verdict changes. CDβ is the true concentration, further from the limit,
from which on the opposite error is no more likely than stated.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, get_args

from assayline.chemometrics.arrays import MAX_VALUE
from assayline.chemometrics.distributions import non_centrality, t_critical, t_tail
from assayline.chemometrics.errors import ChemometricsError
from assayline.chemometrics.validation.lines import Line

Kind = Literal["minimum", "maximum", "target"]
Party = Literal["producer", "consumer"]
"""The party that gets the benefit of the doubt when a sample is too close to the limit to tell."""
Zone = Literal["pass", "conditional_pass", "conditional_fail", "fail"]
"""The position of a value relative to a limit and its guard band (ILAC G8), from the best to the worst."""


def zone_of(kind: Kind, value: float, cd_alpha: float, concentration: float) -> Zone | None:
    """Return the zone of a concentration. The guard band is the distance from the limit to CDα. A target has none."""
    if kind == "target":
        return None
    excess, band = concentration - value if kind == "maximum" else value - concentration, abs(cd_alpha - value)
    if excess <= 0:
        return "pass" if excess <= -band else "conditional_pass"
    return "conditional_fail" if excess <= band else "fail"


def worst_zone(zones: Iterable[Zone | None]) -> Zone | None:
    """Return the zone that is furthest towards failure, or None if there is none."""
    return max(filter(None, zones), key=get_args(Zone).index, default=None)


@dataclass(frozen=True)
class Limit:
    """A minimum, maximum or target for a concentration, with the accepted risks of a wrong decision.

    Attributes:
        kind: "minimum", "maximum" or "target". A target is tested on both sides, each with half of α and β.
        value: The limit, in the unit of the reference values.
        alpha: Probability of a false non-compliance, above 0 and at most 0.5.
        beta: Probability of a false compliance, above 0 and at most 0.5.
        benefit_of_doubt: With "producer", a sample is non-compliant only if it is significantly beyond the limit. With
            "consumer", it is compliant only if it is significantly inside. α and β keep their meanings.

    Raises:
        ChemometricsError: A field is invalid, or a target gives the consumer the benefit of the doubt.
    """

    kind: Kind
    value: float
    alpha: float = 0.05
    beta: float = 0.05
    benefit_of_doubt: Party = "producer"

    def __post_init__(self) -> None:
        if self.kind not in ("minimum", "maximum", "target"):
            raise ChemometricsError("invalid_limit", "kind must be minimum, maximum or target.")
        if not abs(self.value) <= MAX_VALUE:
            raise ChemometricsError("invalid_limit", "The value must be a finite concentration.")
        if self.benefit_of_doubt not in ("producer", "consumer"):
            raise ChemometricsError("invalid_limit", "benefit_of_doubt must be producer or consumer.")
        if not (0 < self.alpha <= 0.5 and 0 < self.beta <= 0.5):
            raise ChemometricsError("invalid_limit", "alpha and beta must be above 0 and at most 0.5.")
        if self.kind == "target" and self.benefit_of_doubt == "consumer":
            raise ChemometricsError(
                "invalid_limit",
                "No sample can be shown to lie significantly inside a single value, so a target cannot give "
                "the consumer the benefit of the doubt. Set a minimum and a maximum instead.",
            )

    @property
    def outward(self) -> int:
        """The direction of the thresholds: 1 if they lie beyond the limit, and −1 if they lie inside it."""
        return 1 if self.benefit_of_doubt == "producer" else -1

    @property
    def tail_risks(self) -> tuple[float, float]:
        """The one-tailed probabilities of a wrong decision for a sample at the limit, and for one at CDβ."""
        if self.kind == "target":
            return self.alpha / 2, self.beta / 2
        return (self.alpha, self.beta) if self.outward == 1 else (self.beta, self.alpha)

    def excess(self, concentration: float) -> float:
        """Return how far a concentration lies beyond the limit.

        Args:
            concentration: A concentration, in the unit of the limit.

        Returns:
            The distance, which is negative inside a minimum or a maximum. For a target, it is never negative.
        """
        difference = concentration - self.value
        return abs(difference) if self.kind == "target" else difference if self.kind == "maximum" else -difference

    def p_value(self, excess_in_errors: float, df: int) -> float:
        """Return the p-value of the hypothesis that gets the benefit of the doubt.

        Args:
            excess_in_errors: The sample's `excess`, divided by its standard error.
            df: Degrees of freedom of that standard error.

        Returns:
            The p-value of a t test. It is two-tailed for a target, and one-tailed otherwise.
        """
        return t_tail(df, self.outward * excess_in_errors) * (2 if self.kind == "target" else 1)


@dataclass(frozen=True)
class Side:
    """The thresholds on one side of a limit.

    Attributes:
        critical_value: The model output at which the verdict changes.
        cd_alpha: The same point as a concentration.
        cd_beta: The true concentration from which on a false compliance is no more likely than β. If the consumer has
            the benefit of the doubt, it bounds a false non-compliance by α instead.
    """

    critical_value: float
    cd_alpha: float
    cd_beta: float


class Sides(NamedTuple):
    """The thresholds on both sides of a limit. A maximum has no `lower` side, and a minimum has no `upper` side."""

    lower: Side | None
    upper: Side | None


class Decision(NamedTuple):
    """The verdict on one sample against one limit.

    Attributes:
        compliant: Whether the concentration lies on the passing side of every CDα.
        concentration: The model's output, converted by the accuracy line to the unit of the reference values.
        p_value: The p-value of the hypothesis that gets the benefit of the doubt.
        lower: The lower thresholds that applied, or None for a maximum.
        upper: The upper thresholds that applied, or None for a minimum.
    """

    compliant: bool
    concentration: float
    p_value: float
    lower: Side | None
    upper: Side | None


@dataclass(frozen=True)
class Thresholds:
    """A limit combined with an accuracy line, ready to decide samples. Create one with `solve_thresholds`.

    `t` and `delta` do not depend on the number of replicates, so they are solved only once.

    Attributes:
        limit: The limit and its risks.
        line: The accuracy line, which gives the standard error of a prediction.
        t: Student's critical value. CDα lies this many standard errors from the limit.
        delta: The non-centrality Δ. CDβ lies this many standard errors from the limit.
    """

    limit: Limit
    line: Line
    t: float
    delta: float

    def sides(self, replicates: float = 1) -> Sides:
        """Return the critical value, CDα and CDβ on each side of the limit.

        CDα = x₀ ± t·u/b and CDβ = x₀ ± Δ·u/b, where x₀ is the limit, b the slope of the accuracy line, and u its
        standard error at x₀ (Castro-Reigía et al. 2025; Oca et al. 2012).

        If the accuracy line has a profile, the critical value lies t·u from the expected output at x₀, and CDβ is the
        concentration whose expected output lies Δ − t of its own standard errors beyond the critical value.

        Args:
            replicates: Number of spectra that are averaged for one decision. It may be `math.inf`.

        Returns:
            The lower and the upper side. A side that the limit does not have is None.
        """
        limit, line = self.limit, self.line
        error = line.standard_error(limit.value, replicates)

        def side(direction: int) -> Side:
            step = direction * limit.outward * error
            if line.profile:
                critical = line.expected_output(limit.value) + self.t * step
                cd_beta = line.furthest(critical, direction * limit.outward, self.delta - self.t, replicates)
                return Side(critical, line.concentration(critical), cd_beta)
            return Side(
                critical_value=line.intercept + line.slope * limit.value + self.t * step,
                cd_alpha=limit.value + self.t * step / line.slope,
                cd_beta=limit.value + self.delta * step / line.slope,
            )

        return Sides(
            lower=None if limit.kind == "maximum" else side(-1),
            upper=None if limit.kind == "minimum" else side(1),
        )

    @cached_property
    def for_replicates(self) -> Callable[[int], tuple[Sides, float, float]]:
        """A cached function from a replicate count to the sides, and to the output and its error at the limit."""
        line, value = self.line, self.limit.value
        return lru_cache(256)(
            lambda count: (self.sides(count), line.expected_output(value), line.standard_error(value, count))
        )

    @cached_property
    def widened(self) -> Callable[[float], "Thresholds"]:
        """A cached function that returns these thresholds with the standard error multiplied by a factor."""
        return lru_cache(32)(lambda factor: replace(self, line=self.line.widened(factor)))

    def decide(self, predicted: float, replicates: int = 1) -> Decision:
        """Decide whether a sample complies with the limit.

        This does not check for outliers, so call it only for a sample that the model's `assess` has accepted.

        Args:
            predicted: The model's mean output for the sample, before the accuracy line is applied.
            replicates: Number of spectra in that mean.

        Returns:
            The verdict, with the concentration, the p-value and the thresholds that applied.
        """
        limit, line = self.limit, self.line
        (lower, upper), at_limit, error = self.for_replicates(replicates)
        concentration = line.concentration(predicted)
        compliant = (lower is None or concentration >= lower.cd_alpha) and (
            upper is None or concentration <= upper.cd_alpha
        )
        errors = (predicted - at_limit) / error
        excess = abs(errors) if limit.kind == "target" else errors if limit.kind == "maximum" else -errors
        return Decision(compliant, concentration, limit.p_value(excess, line.df), lower, upper)

    def decide_marginal(self, predicted: float, replicates: int, widening: float) -> Decision | None:
        """Decide on a sample that is a little unlike the calibration's, and so has a larger error.

        Wider thresholds alone would let a fouled probe pass worse product. So the sample gets a verdict only if the
        usual and the wider thresholds give the same one.

        Args:
            predicted: The model's mean output for the sample.
            replicates: Number of spectra in that mean.
            widening: The factor on the standard error, from the sample's assessment.

        Returns:
            The decision with the wider thresholds, or None if the sample is too close to the limit for a verdict.
        """
        wider = self.widened(widening).decide(predicted, replicates)
        return wider if wider.compliant == self.decide(predicted, replicates).compliant else None


def solve_thresholds(limit: Limit, line: Line) -> Thresholds:
    """Solve the decision thresholds of a limit under an accuracy line.

    The method is that of Castro-Reigía et al. (2025) and Oca et al. (2012). For a maximum of 0, CDα and CDβ are CCα and
    CCβ of ISO 11843-2.

    Args:
        limit: The limit and its risks.
        line: The accuracy line, usually `calibration.lines.cross_validated`.

    Returns:
        Thresholds that can decide samples with any number of replicates.

    Raises:
        ChemometricsError: The slope of the accuracy line is not significantly above 0.
    """
    line.require_slope()
    at_limit, at_cd_beta = limit.tail_risks
    delta = non_centrality(line.df, at_limit, at_cd_beta)
    return Thresholds(limit, line, t_critical(line.df, at_limit), delta)
