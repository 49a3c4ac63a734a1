"""From a lot's sums to its verdict."""

from typing import get_args
from uuid import UUID

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from assayline.chemometrics import ChemometricsError, Limit, Line
from assayline.chemometrics.lots import MOST_UNTESTED, LotDecision, Part, decide_lot, is_contradicted, is_excursion
from assayline.limits.tables import LimitRevision, StoredThresholds
from assayline.limits.thresholds import LINE
from assayline.lots.schemas import LotAnalyteOut, LotDecisionOut, LotOut
from assayline.lots.tables import Lot
from assayline.lots.tally import EXTREMES, TALLY, AnalyteTally, PartTally, Value
from assayline.measurements.results import overall
from assayline.measurements.tables import Verdict
from assayline.standing.tables import SensorCorrection, StoredRefit


def _line_behind(session: Session, limit_id: UUID, part: PartTally) -> Line:
    if part.refit_id:
        return LINE.validate_python(session.get_one(StoredRefit, UUID(part.refit_id)).line)
    if part.correction_id:
        return LINE.validate_python(session.get_one(SensorCorrection, UUID(part.correction_id)).line)
    stored = session.get_one(StoredThresholds, (limit_id, part.revision, UUID(part.calibration_id)))
    return LINE.validate_python(stored.line)


def _excursions(limit: Limit, parts: list[tuple[Part, list[Value]]], analyte: AnalyteTally, total: int) -> list[Value]:
    """A sound spectrum that lies beyond the limit and beyond all that was calibrated is one too."""
    found = [each for part, own in parts for each in own if is_excursion(limit, part, each.concentration, total)]
    found += [each for each in analyte.out_of_range.extremes if limit.excess(each.concentration) > 0]
    found += analyte.unplaced.extremes
    return sorted(found, key=lambda each: -limit.excess(each.concentration))[:EXTREMES]


def _verdict(
    limit: Limit, title: str, decision: LotDecision, failed: int, tested: int, excursions: list[Value]
) -> tuple[Verdict, list[str]]:
    edges = " and ".join(f"{side.cd_alpha:.4g}" for side in (decision.lower, decision.upper) if side)
    outcome = "passes" if decision.compliant else "fails"
    mean = f"The mean, {decision.mean:.4g}, {outcome} its test of {title} (CDα {edges})"
    is_doubted = is_contradicted(limit, decision, failed, tested)
    if is_doubted and not decision.compliant:
        reason = f"{mean}, though every measurement passed: they are too few and too far apart. Measure more."
        return "indeterminate", [reason]
    if not decision.compliant:
        return "non_compliant", [f"{mean}."]
    if excursions:
        worst = f"one measurement gave {excursions[0].concentration:.4g}"
        return "indeterminate", [f"{mean}, but {worst}. Separate that part of the lot, or send it to the laboratory."]
    if is_doubted:
        return "indeterminate", [f"{mean}, but {failed} of {tested} measurements fail. Send the lot to the laboratory."]
    return "compliant", []


def _decision(session: Session, name: str, analyte: AnalyteTally, limit_id: str, total: int) -> LotDecisionOut:
    tally = analyte.limits[limit_id]
    revision = session.get_one(LimitRevision, (UUID(limit_id), tally.revision))
    limit, title = revision.test, f"the {revision.kind} of {revision.value:g} for {name}"
    own = tally.parts.values()
    parts = [Part(_line_behind(session, revision.limit_id, each), each.replicates, each.values.moments) for each in own]
    tested = sum(part.moments.count for part in parts)
    extremes = [(part, each.values.extremes) for part, each in zip(parts, own, strict=True)]
    excursions = _excursions(
        limit, [*extremes, *((part, tally.withheld.extremes) for part in parts[-1:])], analyte, total
    )
    verdict: Verdict = "indeterminate"
    decision, reasons = None, []
    try:
        decision = decide_lot(limit, parts) if parts else None
    except ChemometricsError:
        reasons.append(f"Too few measurements, too far apart, to test {title} at its risks. Measure more of the lot.")
    if total - tested > MOST_UNTESTED * total:
        reasons.append(
            f"Only {tested} of {total} measurements got a verdict by {title}, and {100 * (1 - MOST_UNTESTED):.0f} % "
            "must. See why the others got none, or send the lot to the laboratory."
        )
    elif decision:
        verdict, reasons = _verdict(limit, title, decision, tally.failed, tested, excursions)
    settings = ("limit_id", "revision", "kind", "value", "alpha", "beta", "benefit_of_doubt")
    fields = {each: getattr(revision, each) for each in settings} | (decision._asdict() if decision else {})
    fields |= {"verdict": verdict, "tested": tested, "reasons": reasons}
    return LotDecisionOut.model_validate(fields | {"excursions": [each._asdict() for each in excursions]})


def _analyte(session: Session, name: str, tally: AnalyteTally, total: int) -> LotAnalyteOut:
    decisions = [_decision(session, name, tally, limit_id, total) for limit_id in tally.limits]
    moments, extremes = tally.values.moments, tally.values.extremes
    return LotAnalyteOut(
        analyte=name,
        unit=tally.unit,
        verdict=overall([decision.verdict for decision in decisions]),
        count=moments.count,
        mean=moments.mean if extremes else None,
        sd=None if moments.variance is None else moments.variance**0.5,
        minimum=extremes[0].concentration if extremes else None,
        maximum=extremes[-1].concentration if extremes else None,
        decisions=decisions,
    )


def _warnings(name: str, tally: AnalyteTally) -> list[str]:
    warnings = []
    if tally.under_alarm:
        warnings.append(
            f"An action alarm was open for {name} during {tally.under_alarm} of the measurements, so the stated risks "
            "may not hold."
        )
    if any(part.revision != limit.revision for limit in tally.limits.values() for part in limit.parts.values()):
        warnings.append(f"A limit for {name} was revised during this lot. The later revision judges the whole lot.")
    return warnings


def _twins(session: Session, lot: Lot) -> list[str]:
    same = func.lower(func.btrim(Lot.lot)) == func.lower(func.btrim(lot.lot))
    names = session.scalars(select(Lot.lot).where(Lot.product_id == lot.product_id, Lot.id != lot.id, same).limit(3))
    return [f"There is also a lot {name!r}, which is judged apart. Check that it is another one." for name in names]


def judge_lot(session: Session, lot: Lot, with_twins: bool = False) -> LotOut:
    """`with_twins` also looks for lots whose names differ only in case or padding."""
    tally = TALLY.validate_python(lot.tally)
    total, undecided = sum(tally.counts.values()), tally.counts.get("indeterminate", 0)
    analytes = [_analyte(session, name, each, total) for name, each in tally.analytes.items()]
    verdicts = [analyte.verdict for analyte in analytes]
    reasons = [reason for analyte in analytes for decision in analyte.decisions for reason in decision.reasons]
    if undecided > MOST_UNTESTED * total and "indeterminate" not in verdicts:
        verdicts.append("indeterminate")
        reasons.append(
            f"{undecided} of {total} measurements are indeterminate, and at most {100 * MOST_UNTESTED:.0f} % may be."
        )
    twins = _twins(session, lot) if with_twins else []
    return LotOut(
        product=lot.product.name,
        lot=lot.lot,
        verdict=overall(verdicts),
        measurements=total,
        counts={verdict: tally.counts.get(verdict, 0) for verdict in get_args(Verdict)},
        first_measured_at=tally.first_measured_at,
        last_measured_at=tally.last_measured_at,
        analytes=analytes,
        reasons=reasons,
        warnings=[warning for name, each in tally.analytes.items() for warning in _warnings(name, each)] + twins,
    )
