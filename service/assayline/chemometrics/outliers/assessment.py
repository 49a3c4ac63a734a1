"""Decide whether the gate accepts or flags a sample, from the predictions for its replicate spectra."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import dist, inf, isclose, sqrt
from statistics import median
from typing import NamedTuple

from assayline.chemometrics.outliers.findings import INSTRUMENT_FAULTS, Finding, Prediction
from assayline.chemometrics.outliers.gate import MARGINAL_TIMES_LIMIT
from assayline.chemometrics.validation.lines import Line

RANGE_MARGIN = 3.0
"""How far a concentration may lie outside the calibrated range, in units of the accuracy line's residual SD / slope.

The margin lets blanks, and samples at the ends of the range, pass.
"""

SPREAD_FACTOR = 4.0
"""The standard deviation of a sample's replicates may be up to this many times the usual one."""

COPY_RTOL = 1e-8
"""Two scans whose outputs agree to this relative tolerance are copies. Noise separates any real scans further."""


class Assessment(NamedTuple):
    """The gate's judgement of one sample, with the means of its replicates.

    For an accepted sample, the means cover the replicates that were not set aside. For a flagged sample, they cover
    every replicate that gave a number, and must not be used for a decision.

    Attributes:
        accepted: Whether the sample passed the gate. If not, it is flagged.
        predicted: The mean output of the model, or None if no replicate gave one. `Line.estimate` converts it to the
            concentration to report.
        t2: The mean of Hotelling's T², or None if no replicate has one, as with predictions made elsewhere.
        q: The mean of Q, the sum of a spectrum's squared residuals, or None if no replicate has one.
        used: The positions, from 0, of the replicates behind the means. A flagged sample lists all of them.
        findings: The reasons why the sample was flagged or a replicate was set aside.
    """

    accepted: bool
    predicted: float | None
    t2: float | None
    q: float | None
    used: list[int]
    findings: list[Finding]

    @property
    def widening(self) -> float:
        """The factor on the sample's standard error. It is above 1 only if `assess_marginal` accepted it."""
        kept = [each for each in self.findings if (each.replicate or 1) - 1 in self.used] if self.accepted else []
        return max((each.widening or 1.0 for each in kept), default=1.0)

    @property
    def reasons(self) -> list[str]:
        """The findings as sentences for an operator. Each names its replicate, if it is about one of several."""

        def outcome(replicate: int) -> str:
            return (
                "was flagged" if not self.accepted else "is marginal" if replicate - 1 in self.used else "was set aside"
            )

        return [
            finding.message
            if finding.replicate is None
            else f"Replicate {finding.replicate} {outcome(finding.replicate)}. {finding.message}"
            for finding in self.findings
        ]


def _mean(values: Sequence[float | None]) -> float | None:
    """Return the mean of the values that are not None, or None if there are none."""
    count = len(values) - values.count(None)
    return sum(filter(None, values)) / count if count else None


def _standard_deviation(values: list[float]) -> float:
    if len(values) < 2:
        return 0.0
    return dist(values, [sum(values) / len(values)] * len(values)) / sqrt(len(values) - 1)


@dataclass(frozen=True)
class SampleGate:
    """The gate's checks on a whole sample: that it is within the calibrated range, and that its replicates agree.

    Attributes:
        line: The accuracy line, from which both limits are derived.
        reference_range: The lowest and the highest reference value of the calibration.
        margin: How far a concentration may lie outside that range. It is infinite if the accuracy line has no
            significant slope.
        spread_limit: The highest standard deviation allowed between the predictions for a sample's replicates.
    """

    line: Line
    reference_range: tuple[float, float]
    margin: float
    spread_limit: float

    @classmethod
    def of(cls, line: Line, reference_range: tuple[float, float]) -> "SampleGate":
        """Derive the limits from an accuracy line and the calibration's range of reference values."""
        scatter = line.residual_sd
        # A spread well below the accuracy line's scatter is harmless, however alike the calibration's replicates were.
        spread = SPREAD_FACTOR * scatter if not line.within_sd else max(SPREAD_FACTOR * line.within_sd, scatter / 2)
        margin = RANGE_MARGIN * scatter / line.slope if line.has_slope else inf
        return cls(line, reference_range, margin, spread)

    def disagreement(self, values: dict[int, float]) -> Finding | None:
        """Return a finding if the predictions, keyed by replicate position, spread too widely, and otherwise None.

        A stray replicate with a normal spectrum is not set aside, because it may be the one that saw the bad product.
        """
        spread = _standard_deviation(list(values.values()))
        if spread <= self.spread_limit:
            return None
        middle = median(values.values())
        stray = max(values, key=lambda position: abs(values[position] - middle))
        return Finding(
            "replicates_disagree",
            f"The replicates disagree: replicate {stray + 1} gives {values[stray]:.4g}, against a median of "
            f"{middle:.4g}. Their standard deviation is {spread:.3g}, and at most {self.spread_limit:.3g} is "
            "expected. Check that they are of one well-mixed sample.",
        )

    def out_of_range(self, predicted: float) -> Finding | None:
        """Return a finding if a sample's mean prediction is too far outside the calibrated range, or else None."""
        if self.margin == inf:
            return None
        (low, high), concentration = self.reference_range, self.line.concentration(predicted)
        margin = self.margin * max(1.0, self.line.profile.scale(concentration) if self.line.profile else 1.0)
        if low - margin <= concentration <= high + margin:
            return None
        return Finding(
            "out_of_range",
            f"The concentration, about {concentration:.4g}, is out of range: the calibration covers "
            f"{low:.4g} to {high:.4g}. Send the sample to the laboratory.",
        )


def _find_copies(predictions: Sequence[Prediction]) -> set[int]:
    """Return the positions of the scans that repeat an earlier scan of the same sample.

    Predictions that came without spectra are never taken for copies here, because rounding can make them equal.
    """
    if len(predictions) < 2:
        return set()
    # Sorting by Q puts copies next to each other.
    ordered = sorted([(q, value, position) for position, (value, _, q, _) in enumerate(predictions) if value and q])
    copies, original = set(), None
    for (q, predicted, position), (next_q, next_predicted, next_position) in pairwise(ordered):
        if isclose(predicted, next_predicted, rel_tol=COPY_RTOL) and isclose(q, next_q, rel_tol=100 * COPY_RTOL):
            original = position if original is None else original
            copies.add(max(original, next_position))
            original = min(original, next_position)
        else:
            original = None
    return copies


def _may_be_set_aside(finding: Finding) -> bool:
    """Return whether a flagged scan can be dropped without flagging its sample: it saw no product, or is marginal."""
    return finding.code in INSTRUMENT_FAULTS or (finding.times_limit or inf) <= MARGINAL_TIMES_LIMIT


def assess(predictions: Sequence[Prediction], gate: SampleGate | None, outvote_any: bool = False) -> Assessment:
    """Accept or flag one sample, from the predictions for its replicates.

    A scan that saw no product is set aside. A scan that is unlike the product may be the one that saw the bad product,
    so it is set aside only if it is marginal and its value agrees with the others. Otherwise the sample is flagged. The
    sample is also flagged when half or more of its scans are, or when the remaining scans fail `gate`. Copies of a scan
    count once.

    Args:
        predictions: One prediction for each replicate. There must be at least one.
        gate: The checks on the whole sample, or None to skip them.
        outvote_any: Set aside any flagged scan, and count copies as separate scans. This reproduces results that were
            decided under version 1 of the rules.
    """
    findings: list[Finding] = []
    values: dict[int, float] = {}
    copies = set() if outvote_any else _find_copies(predictions)
    for position, (predicted, _, _, finding) in enumerate(predictions):
        if position in copies:
            continue
        if finding is not None:
            findings.append(replace(finding, replicate=position + 1 if len(predictions) > 1 else None))
        elif predicted is not None:
            values[position] = predicted

    accepted, compared = 2 * len(values) > len(predictions) - len(copies), values
    if accepted and findings and not outvote_any:
        accepted = all(map(_may_be_set_aside, findings))
        # Marginal scans stay out of the mean, but their values must still agree with the others.
        compared = {n: p.predicted or 0.0 for n, p in enumerate(predictions) if p.saw_product and n not in copies}
    if accepted and gate is not None:
        objection = gate.disagreement(compared) or gate.out_of_range(sum(values.values()) / len(values))
        if objection is not None:
            findings.append(objection)
            accepted = False

    used = list(values) if accepted else list(range(len(predictions)))
    chosen = predictions if len(used) == len(predictions) else [predictions[position] for position in used]
    outputs, t2s, qs, _ = zip(*chosen, strict=True)
    return Assessment(accepted, _mean(outputs), _mean(t2s), _mean(qs), used, findings)


def assess_marginal(
    predictions: Sequence[Prediction], gate: SampleGate | None, outvote_any: bool = False
) -> Assessment:
    """Assess a sample as `assess` does, but also accept one whose scans are only a little unlike the calibration's.

    Such a sample has a `widening` above 1, and must be decided with `Thresholds.decide_marginal`. Its replicates must
    still agree, and its concentration must be in range. The arguments are those of `assess`.
    """
    strict = assess(predictions, gate, outvote_any)
    if strict.accepted or not any(finding.widening for finding in strict.findings):
        return strict
    tolerated = [
        each._replace(finding=None) if each.finding and each.finding.widening else each for each in predictions
    ]
    tolerant = assess(tolerated, gate)
    is_of_scans = all(each.code not in ("out_of_range", "replicates_disagree") for each in strict.findings)
    return tolerant._replace(findings=strict.findings) if tolerant.accepted and is_of_scans else strict
