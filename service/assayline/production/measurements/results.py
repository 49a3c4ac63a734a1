"""The making of one analyte's result: the outlier check of its predictions, and a decision on each limit."""

from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import cast, get_args

from assayline.chemometrics.decision.thresholds import Decision, Side, Thresholds, zone_of
from assayline.chemometrics.outliers.assessment import assess_marginal
from assayline.chemometrics.outliers.findings import Prediction
from assayline.chemometrics.validation.lines import Line
from assayline.production.measurements.rows import DecisionData, FindingData, Result, SideData
from assayline.production.measurements.snapshot import LiveAnalyte, LiveLimit
from assayline.production.measurements.tables import Verdict

_PRECEDENCE: tuple[Verdict, ...] = get_args(Verdict)
_COPIES_WARNING = (
    "Some replicates are exact copies. Copies do not average out noise, so they were counted once. "
    "Send separate scans, or each scan once."
)
SET_ASIDE_WARNING = "A scan that was slightly unlike the product was set aside. Its value agreed with the other scans."
"""A result has this warning if the gate left out one marginal scan and accepted the sample."""
MARGINAL_WARNING = (
    "The spectrum is a little unlike the calibration's, so its error is taken to be {:g} times the usual one. "
    "If this persists, check the probe, or add such samples to the calibration."
)


def worst_verdict(verdicts: Collection[str]) -> Verdict:
    """Return the verdict that comes first in `Verdict`, or `unassessed` if there is none."""
    for verdict in _PRECEDENCE:
        if verdict in verdicts:
            return verdict
    return "unassessed"


def side_data(side: Side | None) -> SideData | None:
    """Return a side's thresholds as plain data."""
    return cast(SideData, vars(side)) if side else None


def undecided(limit: LiveLimit, replicates: int | None, widening: float = 1.0) -> DecisionData:
    """Return a decision without a verdict. It shows the thresholds only if the number of replicates is known."""
    lower, upper = (
        limit.thresholds.widened(widening).sides(replicates) if limit.thresholds and replicates else (None, None)
    )
    return {
        **limit.fields,
        "verdict": "indeterminate",
        "zone": None,
        "p_value": None,
        "concentration": None,
        "lower": side_data(lower),
        "upper": side_data(upper),
    }


def _test(thresholds: Thresholds, predicted: float, replicates: int, widening: float) -> Decision | None:
    """Return the decision on a sample, or None if it is marginal and too close to the limit."""
    if widening == 1:
        return thresholds.decide(predicted, replicates)
    return thresholds.decide_marginal(predicted, replicates, widening)


def decided(limit: LiveLimit, predicted: float, replicates: int, widening: float) -> DecisionData:
    """Test a mean prediction against a limit. A sample that fails only the second test gets no verdict."""
    assert limit.thresholds is not None
    if (decision := _test(limit.thresholds, predicted, replicates, widening)) is None:
        return undecided(limit, replicates, widening)
    compliant, concentration, p_value, lower, upper = decision
    if compliant and limit.second_test:
        second = _test(limit.second_test, predicted, replicates, widening)
        if second is None or not second.compliant:
            return undecided(limit, replicates, widening)
    test, side = limit.thresholds.limit, lower or upper
    assert side is not None
    return {
        **limit.fields,
        "verdict": "compliant" if compliant else "non_compliant",
        "zone": zone_of(test.kind, test.value, side.cd_alpha, concentration),
        "p_value": p_value,
        "concentration": concentration,
        "lower": side_data(lower),
        "upper": side_data(upper),
    }


def blank_result(analyte: LiveAnalyte, verdict: Verdict, decisions: list[DecisionData]) -> Result:
    """Return a result whose figures the caller has yet to fill in."""
    calibration = analyte.calibration
    result: Result = {
        "analyte": analyte.name,
        "unit": calibration.unit if calibration else None,
        "calibration_id": calibration.id if calibration else None,
        "version": calibration.version if calibration else None,
        "verdict": verdict,
        "predicted": None,
        "concentration": None,
        "interval": None,
        "t2": None,
        "q": None,
        "replicates_used": 0,
        "reasons": [],
        "findings": [],
        "warnings": analyte.warnings,
        "decisions": decisions,
        "rules": analyte.rules,
    }
    result.update(analyte.marks)  # type: ignore[typeddict-item]  # mypy allows for other keys in a subtype.
    return result


def unmeasured_result(analyte: LiveAnalyte, reason: str) -> Result:
    """Return the result of an analyte that could not be predicted. It is indeterminate if it has a limit."""
    decisions = [undecided(limit, None) for limit in analyte.limits]
    result = blank_result(analyte, "indeterminate" if decisions else "unassessed", decisions)
    result["reasons"] = [reason]
    return result


def _are_copied_predictions(predictions: Sequence[Prediction], line: Line) -> bool:
    """Return whether an instrument's own predictions are all equal, with more digits than rounding would explain."""
    first = predictions[0]
    if first.q is not None or first.predicted is None or not line.within_sd:
        return False
    if not 1 < len(predictions) == predictions.count(first):
        return False
    last_digit = 10.0 ** int(Decimal(repr(first.predicted)).normalize().as_tuple().exponent)
    return last_digit < line.within_sd / 5


def _reasons_for_no_verdict(
    analyte: LiveAnalyte, decisions: list[DecisionData], predicted: float, replicates: int, widening: float
) -> list[str]:
    """Return why limits gave no verdict on a sample that the gate accepted."""
    if analyte.hold:
        return [analyte.hold]
    obstacles = []
    for limit, decision in zip(analyte.limits, decisions, strict=True):
        if limit.obstacle:
            obstacles.append(limit.obstacle)
        elif decision["verdict"] != "indeterminate":
            continue
        elif limit.second_test is None or (widening > 1 and limit.second_test.decide(predicted, replicates).compliant):
            obstacles.append(
                f"The sample is too close to the {decision['kind']} of {decision['value']:g} for a verdict, because "
                "its spectrum is a little unlike the calibration's. Measure it again, or ask the laboratory."
            )
        else:
            test, concentration = limit.second_test.limit, limit.second_test.line.concentration(predicted)
            obstacles.append(
                f"By {limit.second_source} the sample holds {concentration:.4g}, which fails the "
                f"{test.kind} of {test.value:g}. Make a new correction for the sensor, or ask the laboratory."
            )
    return obstacles


def measured_result(analyte: LiveAnalyte, predictions: Sequence[Prediction]) -> Result:
    """Return an analyte's result from the predictions of a sample's replicates.

    A sample that the gate flags is indeterminate. It still gets a concentration as a hint, if there is one, but no
    interval. A sample that is only a little beyond the gate's limits is decided with a wider margin.
    """
    gate, obstacles, scans = analyte.gate, [], len(predictions)
    assert gate is not None
    if analyte.rules > 1 and _are_copied_predictions(predictions, gate.line):
        predictions = predictions[:1]
    assessment = assess_marginal(predictions, gate, analyte.rules == 1)
    predicted, used = assessment.predicted, len(assessment.used)
    if assessment.accepted and predicted is not None:
        widening = assessment.widening if assessment.findings else 1.0
        decisions = [
            undecided(limit, used) if analyte.hold or limit.obstacle else decided(limit, predicted, used, widening)
            for limit in analyte.limits
        ]
        verdict: Verdict = (
            "indeterminate" if analyte.hold else worst_verdict([decision["verdict"] for decision in decisions])
        )
        result = blank_result(analyte, verdict, decisions)
        if verdict != "compliant":
            obstacles = _reasons_for_no_verdict(analyte, decisions, predicted, used, widening)
        result["interval"] = gate.line.widened(widening).interval(gate.line.concentration(predicted), used)
        result["replicates_used"] = used
        if widening > 1:
            result["widening"] = widening
            result["warnings"] = [*result["warnings"], MARGINAL_WARNING.format(widening)]
        elif used < scans:
            notes = [_COPIES_WARNING] if used + len(assessment.findings) < scans else []
            notes += [SET_ASIDE_WARNING] if any(each.code == "unlike_product" for each in assessment.findings) else []
            result["warnings"] = [*result["warnings"], *notes]
    else:
        result = blank_result(analyte, "indeterminate", [undecided(limit, used) for limit in analyte.limits])
        if concentrations := [
            gate.line.concentration(each.predicted or 0.0) for each in predictions if each.saw_product
        ]:
            result["scan_range"] = min(concentrations), max(concentrations)
    result["predicted"] = predicted
    result["concentration"] = None if predicted is None else gate.line.estimate(predicted)
    result["t2"], result["q"] = assessment.t2, assessment.q
    if assessment.findings or obstacles:
        result["reasons"] = [*dict.fromkeys(obstacles), *assessment.reasons]
        result["findings"] = [cast(FindingData, vars(each)) for each in assessment.findings]
    return result
