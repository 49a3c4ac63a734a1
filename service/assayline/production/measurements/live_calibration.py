"""Sensors and calibrations as they are held in memory, and the resampling of spectra onto a model's wavelengths."""

from dataclasses import dataclass
from functools import lru_cache
from uuid import UUID

import numpy as np

from assayline.chemometrics import Model, SpectralModel
from assayline.chemometrics.arrays import Matrix
from assayline.chemometrics.derived.formula import parse_formula
from assayline.chemometrics.models.scoring import Scorer
from assayline.chemometrics.outliers.assessment import SampleGate
from assayline.chemometrics.spectra.axes import AxisUnit, Resampling, convert_axis, likely_unit, resampling
from assayline.chemometrics.spectra.signals import Signal, scale_mismatch, to_absorbance
from assayline.chemometrics.spectra.splice import Splice, splice_detectors
from assayline.core.errors import InvalidInputError
from assayline.production.sensor_state.lookup import CORRECTION_ADAPTER
from assayline.production.sensor_state.tables import SensorCorrection
from assayline.registry.calibrations.lookup import model_of
from assayline.registry.calibrations.schemas import FitOutcome
from assayline.registry.calibrations.tables import CalibrationVersion
from assayline.registry.formulas.schemas import Derivation
from assayline.registry.sensors.tables import Sensor


@dataclass(frozen=True, slots=True)
class LiveSensor:
    """A sensor's settings. `axis` is packed as float64 bytes, so that it can be the key of a cache."""

    id: str
    name: str
    axis: bytes | None
    axis_unit: AxisUnit | None
    signal: Signal | None

    @classmethod
    def of(cls, sensor: Sensor) -> "LiveSensor":
        """Copy the settings from a sensor's database row."""
        axis = None if sensor.axis is None else np.array(sensor.axis, dtype=float).tobytes()
        return cls(str(sensor.id), sensor.name, axis, sensor.axis_unit, sensor.signal)


class LiveCalibration:
    """A calibration with its model parsed, and with caches for sensors' corrections and axes.

    Only a version of a derived analyte has a `derivation`, and a `formula` over the measured analytes in it.
    """

    def __init__(self, calibration: CalibrationVersion) -> None:
        self.id = str(calibration.id)
        self.version = calibration.version
        self.unit = calibration.unit
        self.title = calibration.analyte.title
        self.model: Model = model_of(calibration)
        outcome = FitOutcome.model_validate(calibration.outcome)
        self.warnings = [outcome.summary] if outcome.summary and not outcome.fit_to_decide else []
        self.derivation = Derivation.of(calibration.data)
        self.formula = parse_formula(self.derivation.expanded, is_stored=True) if self.derivation else None
        if self.derivation and self.derivation.conservative:
            self.warnings.append(calibration.warnings[0])
        self.instruments = self.model.instruments if isinstance(self.model, SpectralModel) else None
        file_axis = calibration.data.get("file_axis")
        self._file_axis = None if file_axis is None else np.array(file_axis, dtype=float).tobytes()
        self._corrected: dict[UUID, tuple[Scorer | None, SampleGate]] = {}
        self._resampling = lru_cache(maxsize=1024)(self._new_resampling)

    def scorer_and_gate(
        self, stored: SensorCorrection | None, instrument: str | None = None
    ) -> tuple[Scorer | None, SampleGate]:
        """Return the scorer and the gate (the outlier check), with a sensor's correction applied if one is given.

        The scorer is None if the calibration takes an instrument's own predictions in place of spectra. `instrument` is
        the one of the calibration's instruments that the sensor is, if it is any.
        """
        model = self.model
        if stored is None:
            return model.scorer if isinstance(model, SpectralModel) else None, self._uncorrected_gate(instrument)
        if stored.id not in self._corrected:
            correction = CORRECTION_ADAPTER.validate_json(stored.document)
            scorer = correction.scorer(model) if isinstance(model, SpectralModel) else None
            self._corrected[stored.id] = scorer, correction.sample_gate(model)
        return self._corrected[stored.id]

    def _uncorrected_gate(self, instrument: str | None) -> SampleGate:
        gate = self.model.sample_gate
        return SampleGate.of(self.instruments.of(instrument), gate.reference_range) if self.instruments else gate

    def _new_resampling(self, axis: bytes, unit: AxisUnit | None) -> tuple[Splice, Resampling]:
        """Return the steps that splice an axis's detector ranges and resample it onto the model's axis."""
        model, splice = self.model, splice_detectors(np.frombuffer(axis))
        assert isinstance(model, SpectralModel)
        source = convert_axis(
            splice.axis, unit or likely_unit(splice.axis, model.axis, model.axis_unit), model.axis_unit
        )
        return splice, resampling(source, model.scorer.axis, model.axis_unit)

    def absorbance(self, spectra: Matrix, axis: bytes | None, sensor: LiveSensor) -> Matrix:
        """Convert a sensor's spectra to absorbance on the channels that the model reads.

        `axis` is packed as float64 bytes. Without it, the spectra are taken to be on the axis of the calibration's file
        if they have its length, and otherwise on the model's axis.
        """
        model, unit = self.model, sensor.axis_unit
        assert isinstance(model, SpectralModel)
        if axis is None and self._file_axis and spectra.shape[1] == len(self._file_axis) // 8:
            axis, unit = self._file_axis, model.axis_unit
        expected = len(model.axis) if axis is None else len(axis) // 8
        if spectra.shape[1] != expected:
            source = f"the calibration of {self.title}" if axis is None else "their axis"
            raise InvalidInputError(
                "wrong_channel_count",
                f"The spectra have {spectra.shape[1]} channels, and {source} has {expected}. "
                "Send whole spectra, or the axis that belongs to these.",
            )
        signal = sensor.signal or model.signal
        if axis is not None:
            splice, resample = self._resampling(axis, unit)
            return resample(to_absorbance(splice(spectra), signal))
        if len(model.scorer.axis) < expected:
            spectra = spectra.compress(model.scorer.channels, axis=1)
        return to_absorbance(spectra, signal)

    def scale_warnings(self, absorbance: Matrix, sensor: LiveSensor) -> list[str | None]:
        """Return for each spectrum a warning if it seems to be in percent where a fraction is expected, or the reverse.

        That mistake only adds a constant to the absorbance. Most recipes remove it, so the gate may not notice. The
        list is empty if the mistake cannot occur or cannot be seen.
        """
        model = self.model
        assert isinstance(model, SpectralModel)
        if (signal := sensor.signal or model.signal) == "absorbance" or model.gate is None:
            return []
        usual, lows, highs = sum(model.gate.level_range) / 2, absorbance.min(axis=1), absorbance.max(axis=1)
        extremes = zip(lows.tolist(), highs.tolist(), strict=True)
        return [scale_mismatch((low + high) / 2, usual, signal) for low, high in extremes]
