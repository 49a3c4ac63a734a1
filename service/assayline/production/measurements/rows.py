"""The plain data of a decided measurement, which is both stored in the database and answered as `MeasurementOut`."""

from datetime import datetime, timedelta
from typing import Any, NamedTuple, NotRequired, TypedDict

import orjson

from assayline.chemometrics.decision.thresholds import Kind, Party, Zone, zone_of
from assayline.chemometrics.monitoring.refitting import RefitKind
from assayline.chemometrics.outliers.findings import FindingCode
from assayline.chemometrics.spectra.axes import Span
from assayline.chemometrics.validation.lines import Basis
from assayline.production.measurements.tables import Verdict

CLOCK_TOLERANCE = timedelta(minutes=2)
"""A gateway's clock may be ahead of the service's by this much without a warning."""


class SideData(TypedDict):
    """The thresholds on one side of a limit: a `Side` as plain data."""

    critical_value: float
    cd_alpha: float
    cd_beta: float


class FindingData(TypedDict):
    """One finding of the gate: a `Finding` as plain data."""

    code: FindingCode
    message: str
    wavelengths: list[Span]
    replicate: int | None
    times_limit: NotRequired[float | None]
    widening: NotRequired[float | None]


class LimitFields(TypedDict):
    """The fields of a decision that do not depend on the sample."""

    limit_id: str
    revision: int
    kind: Kind
    value: float
    basis: Basis
    benefit_of_doubt: Party
    alpha: float
    beta: float
    refit_id: NotRequired[str | None]
    refit: NotRequired[RefitKind]


class DecisionData(LimitFields):
    """A decision on one limit, as it is stored and answered. `DecisionOut` describes the fields."""

    verdict: Verdict
    zone: Zone | None
    p_value: float | None
    concentration: float | None
    lower: SideData | None
    upper: SideData | None


class SensorMarks(TypedDict, total=False):
    """The fields of a result that record the state of its sensor. Each is present only if it applies."""

    correction_id: str
    alarm_id: str
    held: bool
    bias_check_id: str
    instrument: str
    repeats: int


class Result(SensorMarks):
    """One analyte's result, as it is stored and answered. `ResultOut` describes the fields.

    It is a plain dictionary for speed, because it is converted to and from JSON for every measurement.
    """

    analyte: str
    unit: str | None
    calibration_id: str | None
    version: int | None
    verdict: Verdict
    predicted: float | None
    concentration: float | None
    interval: tuple[float, float] | None
    t2: float | None
    q: float | None
    replicates_used: int
    reasons: list[str]
    findings: list[FindingData]
    warnings: list[str]
    decisions: list[DecisionData]
    rules: NotRequired[int]
    scan_range: NotRequired[tuple[float, float]]
    widening: NotRequired[float]


class AcceptedResult(NamedTuple):
    """The figures of a result that the gate accepted. None of them can be missing."""

    predicted: float
    concentration: float
    interval: tuple[float, float]
    replicates: int


def accepted_figures(result: Result | None) -> AcceptedResult | None:
    """Return a result's figures, or None if there is no result or the gate flagged the sample."""
    if result is None or result["interval"] is None or result["predicted"] is None or result["concentration"] is None:
        return None
    return AcceptedResult(result["predicted"], result["concentration"], result["interval"], result["replicates_used"])


def parse_results(stored: bytes | str) -> list[Result]:
    """Parse stored results. Decisions of rules version 1 get the zone that follows from their own figures."""
    results: list[Result] = orjson.loads(stored)
    for decision in (each for result in results if "rules" not in result for each in result["decisions"]):
        side, concentration = decision["lower"] or decision["upper"], decision["concentration"]
        decision["zone"] = None
        if side and concentration is not None:
            decision["zone"] = zone_of(decision["kind"], decision["value"], side["cd_alpha"], concentration)
    return results


class MeasurementRow(NamedTuple):
    """A stored measurement. `metadata`, `results` and `voided` are JSON, which is answered without parsing."""

    id: str
    sensor: str
    product: str
    lot: str | None
    sample: str | None
    request_id: str | None
    measured_at: datetime
    received_at: datetime
    replicates: int
    verdict: Verdict
    control: str | None
    metadata: str | None
    results: bytes
    mode: str = "production"
    voided: str | None = None

    @property
    def moment(self) -> datetime:
        """The time of measuring, but no later than the arrival, because a gateway's clock may be ahead."""
        return min(self.measured_at, self.received_at)

    def fields(self) -> dict[str, Any]:
        """Return the fields of `MeasurementOut` for `to_json`. Only results of rules version 1 are parsed."""
        id_, sensor, product, lot, sample, request_id, measured_at, received_at, replicates, verdict = self[:10]
        control, metadata, results, mode, voided = self[10:]
        return {
            "id": id_,
            "sensor": sensor,
            "product": product,
            "lot": lot,
            "sample": sample,
            "request_id": request_id,
            "measured_at": measured_at,
            "received_at": received_at,
            "replicates": replicates,
            "verdict": verdict,
            "control": control,
            "metadata": metadata and orjson.Fragment(metadata),
            "results": orjson.Fragment(results) if results.rfind(b'"rules":') > 0 else parse_results(results),
            "mode": mode,
            "voided": voided and orjson.Fragment(voided),
        }


def to_json(value: object) -> bytes:
    """Encode a value as JSON, with times in UTC ending in Z."""
    return orjson.dumps(value, option=orjson.OPT_UTC_Z)
