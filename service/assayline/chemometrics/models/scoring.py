"""Prediction from spectra, with the gate's outlier check of each spectrum. This is the hot path."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from assayline.chemometrics.arrays import MAX_VALUE, Mask, Matrix, Vector, true_runs
from assayline.chemometrics.outliers.findings import Finding, FindingCode, Prediction
from assayline.chemometrics.outliers.gate import Gate, extremes
from assayline.chemometrics.outliers.subspace import OutlierModel
from assayline.chemometrics.preprocessing.recipes import Recipe, channels_read_by, compile_recipes, grid_after
from assayline.chemometrics.preprocessing.steps import ChannelGrid
from assayline.chemometrics.regression.contract import Regressor
from assayline.chemometrics.spectra.axes import AxisUnit, describe_spans, spans
from assayline.chemometrics.spectra.transfer import Transfer

MAX_REPORTED_SPANS = 3
"""A finding from Q or T² names at most this many ranges of the axis."""
_CHECK_SAMPLE = "Check the product, the probe's window and the sample's presentation."


def _largest_contributions(contributions: Vector) -> Mask:
    """Return a mask of the few ranges of channels that contribute most to Q or T²."""
    marked = contributions >= 0.25 * contributions.max()
    # A derivative crosses zero inside a single disturbance, so gaps of up to two channels are closed.
    for gap in true_runs(~marked):
        if gap.stop - gap.start <= 2 and gap.start > 0 and gap.stop < len(marked):
            marked[gap] = True
    affected = np.zeros(len(marked), dtype=bool)
    for run in sorted(true_runs(marked), key=lambda run: -contributions[run].sum())[:MAX_REPORTED_SPANS]:
        affected[run] = True
    return affected


class Screening(NamedTuple):
    """The model's output, T² and Q for each of many spectra. They mean nothing for one that has not `passed`."""

    predicted: Vector
    t2: Vector
    q: Vector
    passed: Mask


class Scorer:
    """The fitted preprocessing, regression and gate of a model, prepared once for many calls.

    Attributes:
        channels: A mask of the channels of the model's axis that the preprocessing reads.
        axis: The positions of those channels.
        processed_axis: The positions of the channels that are left after preprocessing. With several recipes, it
            lists those of each in turn.
        preprocess: A function that applies the preprocessing, but no transfer, to absorbance on `axis`.
    """

    def __init__(
        self,
        axis: Vector,
        unit: AxisUnit,
        recipes: Sequence[Recipe],
        regressor: Regressor,
        outlier_model: OutlierModel,
        gate: Gate | None,
        transfer: Transfer | None = None,
    ) -> None:
        self.channels = channels_read_by(recipes, axis)
        self.axis = axis[self.channels]
        self.processed_axis = np.concatenate([grid_after(recipe, ChannelGrid.of(axis)).axis for recipe in recipes])
        self._is_processed = np.isin(self.axis, self.processed_axis)
        self.preprocess = compile_recipes(recipes, axis)
        self._unit: AxisUnit = unit
        self._regressor = regressor
        self._outlier_model = outlier_model
        self._gate = gate
        self._transfer = transfer

    def by_wavelength(self, values: Vector) -> tuple[Vector, Vector]:
        """Return each position of `processed_axis` once, and the sum of its `values` over the recipes."""
        axis = self.axis[self._is_processed]
        sign = 1 if axis[0] < axis[-1] else -1
        return axis, np.asarray(
            np.bincount(np.searchsorted(sign * axis, sign * self.processed_axis), values), dtype=float
        )

    def process(self, absorbance: Matrix) -> Matrix:
        """Apply the sensor's transfer, if there is one, and then the preprocessing.

        Faults such as saturation must be looked for before this, because a transfer hides them.
        """
        return self.preprocess(absorbance if self._transfer is None else self._transfer(absorbance))

    @np.errstate(all="ignore")
    def read(self, absorbance: Matrix) -> list[Prediction]:
        """Predict and check each row of `absorbance`, which has the shape (spectra, channels of `self.axis`).

        A bad value in one spectrum never affects the result of another.
        """
        lows, highs, plateaus = (values.tolist() for values in extremes(absorbance))
        usable = [-MAX_VALUE < low <= high < MAX_VALUE for low, high in zip(lows, highs, strict=True)]
        safe = absorbance if all(usable) else np.where(np.array(usable)[:, None], absorbance, 0.0)
        processed = self.process(safe)
        outputs, (t2s, residuals) = self._regressor.predict(processed), self._outlier_model.distances(processed)
        numbers = zip(outputs.tolist(), t2s.tolist(), np.vecdot(residuals, residuals).tolist(), strict=True)

        gate, predictions = self._gate, []
        for row, (predicted, t2, q) in enumerate(numbers):
            low, high = lows[row], highs[row]
            if not (usable[row] and abs(predicted) < 1e30 and t2 + q < 1e300):
                result = Prediction(None, finding=self._no_signal(absorbance[row]))
            elif gate is None:
                result = Prediction(predicted, t2, q)
            elif high - low <= gate.contrast_range[0]:
                result = Prediction(None, t2, q, self._flat())
            elif plateaus[row] > gate.plateau_limit:
                result = Prediction(predicted, t2, q, self._saturated(absorbance[row]))
            elif q > gate.q_limit or t2 > gate.t2_limit:
                if q > gate.q_limit:
                    finding = self._unlike(residuals[row] ** 2, "Q", q / gate.q_limit, t2 / gate.t2_limit)
                else:
                    contributions = self._outlier_model.t2_contributions(processed[row])
                    finding = self._unlike(contributions, "T²", t2 / gate.t2_limit)
                if gate.is_on_scale(low, high) and (widening := gate.widening(finding.times_limit or MAX_VALUE)):
                    finding = replace(finding, widening=widening)
                result = Prediction(predicted, t2, q, finding)
            elif not gate.is_on_scale(low, high):
                result = Prediction(predicted, t2, q, self._wrong_scale(low, high))
            else:
                result = Prediction(predicted, t2, q)
            predictions.append(result)
        return predictions

    @np.errstate(all="ignore")
    def screen(self, absorbance: Matrix) -> Screening:
        """Predict from many spectra, and mark those in which `read` would find no fault. No fault is explained."""
        lows, highs, plateaus = extremes(absorbance)
        passed = (lows > -MAX_VALUE) & (highs < MAX_VALUE)
        processed = self.process(absorbance if passed.all() else np.where(passed[:, None], absorbance, 0.0))
        outputs, (t2s, residuals) = self._regressor.predict(processed), self._outlier_model.distances(processed)
        qs = np.vecdot(residuals, residuals)
        passed &= (np.abs(outputs) < 1e30) & (t2s + qs < 1e300)
        if gate := self._gate:
            contrasts, levels = highs - lows, (highs + lows) / 2
            passed &= (plateaus <= gate.plateau_limit) & (qs <= gate.q_limit) & (t2s <= gate.t2_limit)
            passed &= (contrasts > gate.contrast_range[0]) & (contrasts <= gate.contrast_range[1])
            passed &= (levels >= gate.level_range[0]) & (levels <= gate.level_range[1])
        return Screening(outputs, t2s, qs, passed)

    def _finding(self, code: FindingCode, message: str, axis: Vector, affected: Mask | None = None) -> Finding:
        """Build a finding, with "{where}" in the message replaced by the affected ranges, or by the whole axis."""
        ranges = spans(axis, np.ones(len(axis), dtype=bool) if affected is None else affected)
        where = describe_spans(ranges, self._unit)
        return Finding(code, message.replace("{where}", where), ranges[:20])

    def _no_signal(self, spectrum: Vector) -> Finding:
        affected = ~(np.abs(spectrum) < MAX_VALUE)
        message = (
            "There is no usable signal at {where}: no light arrived, or the values are absurdly large. "
            "Check the lamp, the probe and the sensor's signal setting."
        )
        return self._finding("no_signal", message, self.axis, affected if affected.any() else None)

    def _flat(self) -> Finding:
        message = "The spectrum is flat over {where}. Check the lamp, and that the probe is in the product."
        return self._finding("flat", message, self.axis)

    def _saturated(self, spectrum: Vector) -> Finding:
        at_low, at_high = spectrum == spectrum.min(), spectrum == spectrum.max()
        message = "The signal is saturated at {where}. Check the integration time and the white reference."
        return self._finding("saturated", message, self.axis, max(at_low, at_high, key=np.count_nonzero))

    def _unlike(self, contributions: Vector, statistic: str, ratio: float, other_ratio: float = 0.0) -> Finding:
        """Build the finding for a spectrum whose Q or T² is `ratio` times its limit."""
        message = (
            f"The spectrum is unlike the product, most of all at {{where}} ({statistic} is {ratio:.3g} times "
            f"its limit). {_CHECK_SAMPLE}"
        )
        axis, contributions = self.by_wavelength(contributions)
        finding = self._finding("unlike_product", message, axis, _largest_contributions(contributions))
        return replace(finding, times_limit=min(max(ratio, other_ratio), MAX_VALUE))

    def _wrong_scale(self, low: float, high: float) -> Finding:
        message = (
            f"The spectrum is unlike the product: its absorbance runs from {low:.3g} to {high:.3g} over "
            "{where}, far from the calibration's. Check the sensor's signal setting and its white reference."
        )
        return self._finding("unlike_product", message, self.axis)
