"""The plots of a calibration and of a measurement."""

from contextlib import suppress
from typing import Any
from uuid import UUID

import numpy as np
from sqlalchemy.orm import Session

from assayline.calibrations.live import model_of, stored_data
from assayline.calibrations.schemas import CalibrationOut
from assayline.calibrations.tables import Calibration
from assayline.chemometrics import ChemometricsError, Line, PlsModel
from assayline.chemometrics.arrays import Matrix, Vector
from assayline.chemometrics.gate import Gate
from assayline.chemometrics.independent import absorbance_for
from assayline.chemometrics.report import Report, SampleResult
from assayline.core.errors import ServiceError
from assayline.measurements.schemas import MeasurementOut
from assayline.measurements.spectra import LiveCalibration
from assayline.monitoring.pairs import posted_values
from assayline.pages.plots import Plot, Style

MOST_CHANNELS = 700
MOST_SPECTRA = 30


def thinned(axis: Vector, spectra: Matrix) -> tuple[list[float], list[list[float]]]:
    """No more channels than a plot can show. A gap between two ranges breaks the line."""
    step = 1 + len(axis) // MOST_CHANNELS
    axis, spectra = axis[::step], np.where(np.abs(spectra) < 1e100, spectra, np.nan)[:, ::step]
    gaps: Any = (
        1 + np.flatnonzero(np.abs(np.diff(axis)) > 5 * np.median(np.abs(np.diff(axis)))) if len(axis) > 2 else []
    )
    return np.insert(axis, gaps, axis[gaps]).tolist(), np.insert(spectra, gaps, np.nan, axis=1).tolist()


def _sets(report: Report) -> list[tuple[list[SampleResult], Style, str]]:
    def having(samples: list[SampleResult], accepted: bool) -> list[SampleResult]:
        return [each for each in samples if each.accepted == accepted and each.predicted is not None][:3000]

    return [
        (having(report.samples, True), "main", "Held out in cross-validation"),
        (having(report.validation_samples, True), "second", "Validation set"),
        (having(report.samples + report.validation_samples, False), "doubt", "Refused by the gate"),
    ]


def accuracy_plots(report: Report, line: Line, unit: str) -> list[Plot]:
    accuracy = Plot("Accuracy line", f"Reference ({unit})", f"Predicted ({unit})")
    residuals = Plot("Residuals", f"Reference ({unit})", f"NIR less reference ({unit})").level(0)
    ends = [each(sample.reference for sample in report.samples) for each in (min, max)]
    accuracy.line(ends, ends, "faint", "Equality").line(
        ends, [line.intercept + line.slope * x for x in ends], "limit", "Fitted line"
    )
    for side in (-3, 3):
        residuals.level(report.cross_validation.bias + side * report.cross_validation.sep, "bad", "Bias ± 3 SEP")
    for samples, style, label in _sets(report):
        x, y, names = [s.reference for s in samples], [s.predicted or 0.0 for s in samples], [s.sample for s in samples]
        accuracy.points(x, y, style, label, names)
        residuals.points(x, np.subtract(y, x).tolist(), style, label, names)
    return [accuracy, residuals]


def _gate_plot(report: Report, gate: Gate) -> Plot:
    plot = (
        Plot("Q against T²", "T² over its limit (log₁₀)", "Q over its limit (log₁₀)")
        .level(0, "bad", "The gate")
        .mark(0, "bad")
    )
    removed = {outlier.sample for outlier in report.outliers}
    sets = [([s for s in samples if s.sample not in removed], style, label) for samples, style, label in _sets(report)]
    sets.append(([s for s in report.samples if s.sample in removed], "bad", "Outlier, left out of the fit"))
    for samples, style, label in sets:
        ratios = np.array([(s.t2 or np.nan, s.q or np.nan) for s in samples]).reshape(-1, 2) / (
            gate.t2_limit,
            gate.q_limit,
        )
        x, y = np.log10(ratios).T.tolist()
        plot.points(x, y, style, label, [s.sample for s in samples])
    return plot


def model_plots(calibration: CalibrationOut, model: PlsModel) -> list[Plot]:
    report, plots = calibration.report, []
    if report and report.selection and calibration.components:
        errors = report.selection.rmsecv_by_components
        counts = range(1, len(errors) + 1)
        plot = Plot("Error by components", "Components", f"RMSECV ({calibration.unit})").line(counts, errors)
        plots.append(plot.points(counts, errors).mark(calibration.components, "alpha", "Chosen"))
    if report and model.gate:
        plots.append(_gate_plot(report, model.gate))
    axis, (vector, vip) = thinned(
        model.scorer.processed_axis, np.array([model.regression.regression_vector, model.regression.vip()])
    )
    plots.append(Plot("Regression vector", model.axis_unit, "Coefficient").level(0).line(axis, vector))
    plots.append(Plot("Variable importance (VIP)", model.axis_unit, "VIP").level(1, "faint", "Average").line(axis, vip))
    return plots


def _calibration_spectra(session: Session, calibration: Calibration, model: PlsModel) -> Matrix:
    """The sound ones, as absorbance on the channels that the model reads."""
    data = stored_data(session, calibration)
    spectra = np.empty((0, len(model.scorer.axis))) if data is None else absorbance_for(model, data)
    return spectra[np.isfinite(spectra).all(axis=1)]


def _spectrum_plot(session: Session, position: int, calibration_id: UUID, analyte: str) -> Plot | None:
    """A measurement's spectra against the calibration's envelope. None if it has none, or they are gone."""
    stored = session.get_one(Calibration, calibration_id)
    live, found = LiveCalibration(stored), list(posted_values(session, [position]))
    if not isinstance(model := live.model, PlsModel) or not found or (posted := found[0][1]).spectra is None:
        return None
    plot = Plot(f"The spectra against the calibration of {analyte}", model.axis_unit, "Absorbance")
    if len(known := _calibration_spectra(session, stored, model)):
        step = 1 + known.shape[1] // MOST_CHANNELS
        low, high = np.quantile(known[:, ::step], [0.005, 0.995], axis=0)
        plot.area(model.scorer.axis[::step], low, high, label="99 % of the calibration")
    with suppress(ServiceError, ChemometricsError):
        axis, spectra = thinned(model.scorer.axis, live.absorbance(posted.spectra[:12], *posted.as_from(found[0][2])))
        for spectrum in spectra:
            plot.line(axis, spectrum, label="This sample")
    return plot


def spectrum_plots(session: Session, position: int, measurement: MeasurementOut) -> list[Plot]:
    calibrated = [(each.calibration_id, each.analyte) for each in measurement.results if each.calibration_id]
    return list(filter(None, (_spectrum_plot(session, position, *each) for each in calibrated)))


def _spread_out(spectra: Matrix) -> Matrix:
    return spectra[:: 1 + (len(spectra) - 1) // MOST_SPECTRA] if len(spectra) else spectra


def spectra_plot(title: str, axis: Vector, spectra: Matrix, axis_unit: str, signal: str, width: int = 560) -> Plot:
    plot, (x, shown) = Plot(title, axis_unit, signal.capitalize(), width), thinned(axis, _spread_out(spectra))
    for spectrum in shown:
        plot.line(x, spectrum, "many")
    return plot


def calibration_plots(session: Session, stored: Calibration, calibration: CalibrationOut) -> list[Plot]:
    model, report = model_of(stored), calibration.report
    plots = accuracy_plots(report, model.sample_gate.line, stored.unit) if report else []
    if not isinstance(model, PlsModel):
        return plots
    spectra, scorer, shown = _spread_out(_calibration_spectra(session, stored, model)), model.scorer, []
    if len(spectra):
        with np.errstate(all="ignore"):
            processed = scorer.process(spectra)
        shown.append(spectra_plot("Raw spectra", scorer.axis, spectra, model.axis_unit, "absorbance"))
        shown.append(spectra_plot("Preprocessed spectra", scorer.processed_axis, processed, model.axis_unit, "value"))
    *diagnostics, vector, vip = model_plots(calibration, model)
    return [*plots, *diagnostics, *shown, vector, vip]
