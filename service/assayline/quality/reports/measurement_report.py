"""A measurement's test report, with the contents that clause 14 of ISO 21543 lists."""

from datetime import UTC, datetime, timedelta
from typing import Literal
from uuid import UUID

from pydantic import BaseModel, Field
from sqlalchemy.orm import Session

from assayline.chemometrics.models.model import describe_model
from assayline.chemometrics.validation.instruments import InstrumentLines
from assayline.chemometrics.validation.statistics import Performance, Validation
from assayline.core.html.numbers import signed
from assayline.production.feed.queries import stored_measurement
from assayline.production.measurements.rows import MeasurementRow
from assayline.production.measurements.schemas import MeasurementOut, ResultOut
from assayline.production.sensor_state.tables import SensorCorrection
from assayline.quality.lab_data.chart_points import ModelInUse, chart_points, performance_of
from assayline.quality.lab_data.pairs import MeasurementFilter, find_pairs
from assayline.quality.monitoring.review import review_new_measurements
from assayline.quality.reports.circumstances import later_findings
from assayline.registry.calibrations.lookup import model_of, view_calibration
from assayline.registry.calibrations.tables import CalibrationVersion

MIN_SAMPLES = 25
"""ISO 21543 asks for at least this many samples behind a statement of accuracy."""

LATEST_POINTS = 100
ACCURACY_WINDOW = timedelta(days=365)
"""Lab results that are further than this from a measurement say nothing about the accuracy at its time."""

_EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)
METHOD = (
    "Near-infrared spectrometry with a multivariate calibration, following the guidelines of ISO 21543 | IDF 201. "
    "Neither the software nor this report is certified."
)


class Accuracy(BaseModel):
    """The accuracy that a test report states, and where the figures come from."""

    source: Literal["lab_results", "validation_file", "cross_validation"]
    samples: int
    rmsep: float
    bias: float | None = Field(description="The mean of NIR minus reference. Null unless it is significant.")
    meets_clause_14: bool = Field(description=f"The figures come from {MIN_SAMPLES} or more current lab results.")


class Conditions(BaseModel):
    """The conditions under which one analyte's result was obtained."""

    analyte: str
    calibration: str | None
    correction: str | None
    accuracy: Accuracy | None
    lab_value: float | None = Field(None, description="What the laboratory found in this very sample.")
    circumstances: list[str] = Field(description="Everything known that may have influenced the result.")


class MeasurementReport(BaseModel):
    """The test report of one measurement."""

    issued_at: datetime
    method: str
    measurement: MeasurementOut = Field(description="The sample, the date of the test, and the results.")
    analytes: list[Conditions]


def _accuracy(source: str, figures: Performance | Validation) -> Accuracy:
    bias = figures.bias if figures.bias_test.significant else None
    is_enough = source == "lab_results" and figures.n >= MIN_SAMPLES
    return Accuracy(source=source, samples=figures.n, rmsep=figures.rmsep, bias=bias, meets_clause_14=is_enough)


def _instrument_note(lines: InstrumentLines, result: ResultOut) -> str:
    """Return a sentence that sets the sensor's own error beside the RMSEP of all instruments together."""
    whose = f"On {result.instrument}, the error is" if result.instrument else "This sensor's error is taken to be"
    error = lines.of(result.instrument).sep
    return f"The RMSEP is that of the calibration's instruments together. {whose} {error:.3g} {result.unit}."


def _conditions(session: Session, measurement: MeasurementOut, result: ResultOut, sensor_id: UUID) -> Conditions:
    """Return the calibration, correction, accuracy and circumstances of one result.

    The accuracy comes from routine lab results. If there are too few, it comes from the calibration's own report,
    unless the sensor has a correction or those few results show a significant bias.
    """
    moment = min(measurement.measured_at, measurement.received_at)
    circumstances = [*result.reasons, *result.warnings]
    if result.calibration_id is None:
        return Conditions(
            analyte=result.analyte, calibration=None, correction=None, accuracy=None, circumstances=circumstances
        )
    stored = session.get_one(CalibrationVersion, result.calibration_id)
    calibration, state = (
        view_calibration(session, stored),
        ModelInUse(result.calibration_id, result.correction_id, result.instrument),
    )
    around = MeasurementFilter(
        stored.analyte, sensor_id, max(moment, _EARLIEST) - ACCURACY_WINDOW, moment + ACCURACY_WINDOW
    )
    later = later_findings(session, measurement, result)
    circumstances += later.notes
    points = chart_points(session, find_pairs(session, around, 10 * LATEST_POINTS))
    routine = performance_of([point for point in points if point.state == state][-LATEST_POINTS:])
    accuracy, report = routine and _accuracy("lab_results", routine), calibration.report
    if not (accuracy and accuracy.meets_clause_14):
        circumstances.append(
            f"Fewer than {MIN_SAMPLES} lab results of the same twelve months check this sensor under this "
            "calibration and correction, so its current accuracy is not established."
        )
        if report and result.correction_id is None and not (accuracy and accuracy.bias):
            accuracy = _accuracy(
                "validation_file" if report.validation else "cross_validation",
                report.validation or report.cross_validation,
            )
            if calibration.instruments and not (report.validation and result.instrument):
                circumstances.append(_instrument_note(calibration.instruments, result))
    if accuracy and accuracy.bias is not None:
        bias = signed(accuracy.bias, accuracy.rmsep / accuracy.samples**0.5)
        circumstances.append(
            f"Results have a significant bias of {bias} {result.unit} (NIR minus lab) in "
            f"{accuracy.samples} samples, which this result is not corrected for."
        )
    if routine and routine.sep_test.significant:
        circumstances.append(
            f"Results scatter about the laboratory's by {routine.sep:.3g} {result.unit}, which is significantly more "
            f"than the stated {routine.expected_sep:.3g}."
        )
    correction = session.get(SensorCorrection, result.correction_id) if result.correction_id else None
    return Conditions(
        analyte=result.analyte,
        calibration=f"Version {calibration.version}, from {calibration.data.samples} samples: "
        + (made.description if (made := calibration.data.derivation) else describe_model(model_of(stored))),
        correction=correction and f"Version {correction.version}: {correction.kind.replace('_', ' ')}",
        accuracy=accuracy,
        lab_value=later.lab_value,
        circumstances=circumstances,
    )


def measurement_report(session: Session, position: int, row: MeasurementRow) -> MeasurementReport:
    """Return the test report of the measurement at a feed position, with all that is known about it now."""
    review_new_measurements(session)
    measurement = MeasurementOut.of(row)
    sensor_id = stored_measurement(session, row).sensor_id
    analytes = [_conditions(session, measurement, result, sensor_id) for result in measurement.results]
    return MeasurementReport(issued_at=datetime.now(UTC), method=METHOD, measurement=measurement, analytes=analytes)
