"""One analyte's result, with its decisions, as the plain data of `ResultOut`."""

from collections.abc import Collection, Sequence
from typing import Any, get_args

from assayline.chemometrics.assessment import assess
from assayline.chemometrics.findings import Reading
from assayline.measurements.analytes import LiveAnalyte, LiveLimit
from assayline.measurements.tables import Verdict

Result = dict[str, Any]

_PRECEDENCE: tuple[Verdict, ...] = get_args(Verdict)
_COPIES = (
    "Some replicates are exact copies. Copies do not average out noise, so the real risks are above those "
    "stated: send separate scans, or each spectrum once."
)


def overall(verdicts: Collection[str]) -> Verdict:
    for verdict in _PRECEDENCE:
        if verdict in verdicts:
            return verdict
    return "unassessed"


def _undecided(limit: LiveLimit, replicates: int) -> dict[str, Any]:
    lower, upper = (None, None) if limit.thresholds is None else limit.thresholds.sides(replicates)
    undecided = {"verdict": "indeterminate", "p_value": None, "concentration": None}
    return {**limit.fields, **undecided, "lower": lower, "upper": upper}


def _decided(limit: LiveLimit, predicted: float, replicates: int) -> dict[str, Any]:
    assert limit.thresholds is not None
    compliant, concentration, p_value, lower, upper = limit.thresholds.decide(predicted, replicates)
    return {
        **limit.fields,
        "verdict": "compliant" if compliant else "non_compliant",
        "p_value": p_value,
        "concentration": concentration,
        "lower": lower,
        "upper": upper,
    }


def _result(analyte: LiveAnalyte, verdict: Verdict, decisions: list[dict[str, Any]]) -> Result:
    calibration = analyte.calibration
    return {
        "analyte": analyte.name,
        "unit": calibration and calibration.unit,
        "calibration_id": calibration and calibration.id,
        "version": calibration and calibration.version,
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
        **analyte.marks,
    }


def unmeasured(analyte: LiveAnalyte, reason: str) -> Result:
    """A limit that could not be tested makes the result indeterminate."""
    decisions = [{**_undecided(limit, 1), "lower": None, "upper": None} for limit in analyte.limits]
    result = _result(analyte, "indeterminate" if decisions else "unassessed", decisions)
    result["reasons"] = [reason]
    return result


def measured(analyte: LiveAnalyte, readings: Sequence[Reading]) -> Result:
    gate, obstacles = analyte.gate, []
    assert gate is not None
    assessment = assess(readings, gate)
    predicted, used = assessment.predicted, len(assessment.used)
    if assessment.accepted and predicted is not None:
        decisions = [
            _undecided(limit, used) if analyte.hold or limit.obstacle else _decided(limit, predicted, used)
            for limit in analyte.limits
        ]
        verdict = "indeterminate" if analyte.hold else overall([decision["verdict"] for decision in decisions])
        result = _result(analyte, verdict, decisions)
        if verdict != "compliant":
            obstacles = (
                [analyte.hold] if analyte.hold else [limit.obstacle for limit in analyte.limits if limit.obstacle]
            )
        result["interval"] = gate.line.interval(gate.line.concentration(predicted), used)
        result["replicates_used"] = used
        if assessment.q is not None and len({readings[position].predicted for position in assessment.used}) < used:
            result["warnings"] = [*result["warnings"], _COPIES]
    else:
        result = _result(analyte, "indeterminate", [_undecided(limit, used) for limit in analyte.limits])
    result["predicted"] = predicted
    result["concentration"] = None if predicted is None else gate.line.concentration(predicted)
    result["t2"], result["q"] = assessment.t2, assessment.q
    if assessment.findings or obstacles:
        result["reasons"], result["findings"] = [*dict.fromkeys(obstacles), *assessment.reasons], assessment.findings
    return result
