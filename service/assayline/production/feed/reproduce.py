"""Recomputation of a stored measurement from its raw values, with the versions and revisions that it names."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from uuid import UUID

import orjson
from sqlalchemy.orm import Session

from assayline.core.errors import NotFoundError
from assayline.core.fields import casefolded
from assayline.production.feed.queries import stored_measurement
from assayline.production.measurements.decide import decide
from assayline.production.measurements.live_calibration import LiveCalibration, LiveSensor
from assayline.production.measurements.outside_production import without_verdicts
from assayline.production.measurements.rows import MeasurementRow, Result, to_json
from assayline.production.measurements.schemas import ReproductionOut
from assayline.production.measurements.snapshot import LiveAnalyte, LiveLimit, LiveProduct, live_analyte
from assayline.production.measurements.submission import RawValues
from assayline.production.measurements.tables import StoredRawValues
from assayline.production.sensor_state.lookup import SensorState
from assayline.production.sensor_state.tables import Alarm, BiasCheck, SensorCorrection, StoredRefit
from assayline.registry.calibrations.tables import CalibrationVersion
from assayline.registry.limits.tables import LimitRevision
from assayline.registry.sensors.tables import Sensor

TOLERANCE = 1e-7
"""The relative difference allowed. Rounding varies with the size of the scored group, and with the processor."""

_TEXT_FIELDS = {"reasons", "warnings", "message"}
"""These fields are not compared, because their wording may change between releases."""


def load_raw_values(session: Session, position: int) -> RawValues:
    """Return the raw values of the measurement at a position, or raise if retention has deleted them."""
    if raw := session.get(StoredRawValues, position):
        return RawValues.unpack(
            raw.packed, raw.channels, raw.has_axis, raw.predicted, raw.signal, raw.axis_unit, raw.value_bytes
        )
    raise NotFoundError("spectra_not_kept", "The measurement's spectra have passed their retention and are gone.")


def _rebuild_analyte(session: Session, result: Result) -> LiveAnalyte:
    """Rebuild the calibration, limits and sensor state that a stored result was made with."""
    calibration = None
    if result["calibration_id"] is not None:
        calibration = LiveCalibration(session.get_one(CalibrationVersion, UUID(result["calibration_id"])))
    revisions = [
        session.get_one(LimitRevision, (UUID(each["limit_id"]), each["revision"])) for each in result["decisions"]
    ]
    limits = [LiveLimit.of(session, revision, calibration) for revision in revisions]
    refit_id = next(filter(None, (each.get("refit_id") for each in result["decisions"])), None)
    correction_id, alarm_id = result.get("correction_id"), result.get("alarm_id")
    sensor_state = SensorState(
        correction=session.get_one(SensorCorrection, UUID(correction_id)) if correction_id else None,
        refit=session.get_one(StoredRefit, UUID(refit_id)) if refit_id else None,
        alarm=session.get_one(Alarm, UUID(alarm_id)) if alarm_id else None,
        instrument=result.get("instrument"),
        is_held=result.get("held", False),
        bias_check=session.get_one(BiasCheck, UUID(check_id)) if (check_id := result.get("bias_check_id")) else None,
    )
    return replace(live_analyte(result["analyte"], calibration, limits, sensor_state), rules=result.get("rules", 1))


def differences(stored: Any, recomputed: Any, path: str = "results") -> Iterator[str]:
    """Yield a sentence for each stored value that was not reproduced. Fields that are only new are ignored."""
    if isinstance(stored, dict) and isinstance(recomputed, dict):
        for name in sorted(stored.keys() - _TEXT_FIELDS):
            yield from differences(stored[name], recomputed.get(name), f"{path}.{name}")
    elif isinstance(stored, list) and isinstance(recomputed, list) and len(stored) == len(recomputed):
        for number, pair in enumerate(zip(stored, recomputed, strict=True)):
            yield from differences(*pair, path=f"{path}[{number}]")
    elif stored != recomputed:
        numbers = isinstance(stored, float) and isinstance(recomputed, float)
        if not (numbers and math.isclose(stored, recomputed, rel_tol=TOLERANCE, abs_tol=1e-12)):
            yield f"{path} was {stored!r} and is now {recomputed!r}"


def reproduce(session: Session, position: int, row: MeasurementRow) -> ReproductionOut:
    """Decide a stored measurement again, and compare the results with the stored ones."""
    measurement = stored_measurement(session, row)
    raw, stored = load_raw_values(session, position), orjson.loads(row.results)
    raw.repeats = measurement.repeats
    names = {casefolded(name): name for name in raw.predicted or {}}
    analytes = [_rebuild_analyte(session, each) for each in stored]
    # A derived analyte without a version is rebuilt as any uncalibrated one, but it must not hide those before it.
    if any(each.is_derived for each in analytes) and not analytes[-1].is_derived:
        analytes[-1] = replace(analytes[-1], is_derived=True)
    product = LiveProduct(str(measurement.product_id), row.product, analytes, names)
    sensor = LiveSensor.of(session.get_one(Sensor, measurement.sensor_id))
    [results] = decide([(product, sensor, raw, bool(row.control) or row.mode != "production")])
    if isinstance(results, Exception):
        raise results
    if row.mode != "production":
        results = without_verdicts(results, row.mode)
    recomputed = orjson.loads(to_json(results))
    found = list(differences(stored, recomputed))
    return ReproductionOut(matches=not found, differences=found, results=recomputed)
