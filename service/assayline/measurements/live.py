"""All that the measurement path needs, loaded into memory as one consistent generation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from uuid import UUID

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.access.callers import Caller, all_callers
from assayline.calibrations.live import live_calibration, model_of
from assayline.calibrations.schemas import Outcome
from assayline.calibrations.tables import Calibration
from assayline.chemometrics import Model, PlsModel, Thresholds
from assayline.chemometrics.arrays import Matrix
from assayline.chemometrics.axes import AxisUnit, Resampling, convert_axis, likely_unit, resampling
from assayline.chemometrics.joints import Joined, join_detectors
from assayline.chemometrics.signals import Signal, scale_mismatch, to_absorbance
from assayline.core.database import Database
from assayline.core.errors import InvalidInputError
from assayline.core.generation import Generation
from assayline.limits.tables import LimitRevision
from assayline.limits.thresholds import limits_in_force, load_thresholds
from assayline.products.tables import Analyte, Product
from assayline.sensors.tables import Sensor


@dataclass(frozen=True, slots=True)
class LiveSensor:
    id: str
    name: str
    axis: bytes | None
    axis_unit: AxisUnit | None
    signal: Signal | None

    @classmethod
    def of(cls, sensor: Sensor) -> "LiveSensor":
        axis = None if sensor.axis is None else np.array(sensor.axis, dtype=float).tobytes()
        return cls(str(sensor.id), sensor.name, axis, sensor.axis_unit, sensor.signal)


class LiveCalibration:
    def __init__(self, calibration: Calibration) -> None:
        self.id = str(calibration.id)
        self.version = calibration.version
        self.unit = calibration.unit
        self.title = calibration.analyte.title
        self.model: Model = model_of(calibration)
        outcome = Outcome.model_validate(calibration.outcome)
        self.warnings = [outcome.summary] if outcome.summary and not outcome.fit_to_decide else []
        file_axis = calibration.data.get("file_axis")
        self._file_axis = None if file_axis is None else np.array(file_axis, dtype=float).tobytes()
        self._resampling = lru_cache(maxsize=1024)(self._new_resampling)

    def _new_resampling(self, axis: bytes, unit: AxisUnit | None) -> tuple[Joined, Resampling]:
        model, join = self.model, join_detectors(np.frombuffer(axis))
        assert isinstance(model, PlsModel)
        source = convert_axis(join.axis, unit or likely_unit(join.axis, model.axis, model.axis_unit), model.axis_unit)
        return join, resampling(source, model.scorer.axis, model.axis_unit)

    def absorbance(self, spectra: Matrix, axis: bytes | None, sensor: LiveSensor) -> Matrix:
        """A sensor's spectra, on the channels that the model reads."""
        model, unit = self.model, sensor.axis_unit
        assert isinstance(model, PlsModel)
        if axis is None and self._file_axis and spectra.shape[1] == len(self._file_axis) // 8:
            axis, unit = self._file_axis, model.axis_unit
        expected = len(model.axis) if axis is None else len(axis) // 8
        if spectra.shape[1] != expected:
            holder = f"the calibration of {self.title}" if axis is None else "their axis"
            raise InvalidInputError(
                "wrong_channel_count",
                f"The spectra have {spectra.shape[1]} channels, and {holder} has {expected}. "
                "Send whole spectra, or the axis that belongs to these.",
            )
        signal = sensor.signal or model.signal
        if axis is not None:
            join, move = self._resampling(axis, unit)
            return move(to_absorbance(join(spectra), signal))
        if len(model.scorer.axis) < expected:
            spectra = spectra.compress(model.scorer.channels, axis=1)
        return to_absorbance(spectra, signal)

    def scale_doubt(self, absorbance: Matrix, sensor: LiveSensor) -> str | None:
        """Percent for a fraction only adds a constant, which most recipes remove. So the gate may not notice."""
        model = self.model
        assert isinstance(model, PlsModel)
        if (signal := sensor.signal or model.signal) == "absorbance" or model.gate is None:
            return None
        level = (float(absorbance[0].min()) + float(absorbance[0].max())) / 2
        return scale_mismatch(level, sum(model.gate.level_range) / 2, signal)


@dataclass(frozen=True, slots=True)
class LiveLimit:
    """`fields` are those of a decision that do not depend on the sample."""

    fields: dict[str, object]
    thresholds: Thresholds | None

    @classmethod
    def of(cls, session: Session, revision: LimitRevision, calibration: LiveCalibration | None) -> "LiveLimit":
        names = ("revision", "kind", "value", "basis", "benefit_of_doubt", "alpha", "beta")
        return cls(
            {"limit_id": str(revision.limit_id), **{name: getattr(revision, name) for name in names}},
            None if calibration is None else load_thresholds(session, revision, UUID(calibration.id)),
        )


@dataclass(frozen=True, slots=True)
class LiveAnalyte:
    name: str
    folded_name: str
    calibration: LiveCalibration | None
    limits: list[LiveLimit]


@dataclass(frozen=True, slots=True)
class LiveProduct:
    """`analytes` are those with a live calibration or a limit. `names` has all, by folded name."""

    id: str
    name: str
    analytes: list[LiveAnalyte]
    names: dict[str, str]


@dataclass(frozen=True, slots=True)
class Live:
    """Keys are by digest; sensors and products by folded name."""

    generation: int
    callers: Mapping[bytes, Caller]
    sensors: Mapping[str, LiveSensor]
    products: Mapping[str, LiveProduct]


NOTHING_LIVE = Live(-1, {}, {}, {})


def _load_analyte(session: Session, analyte: Analyte, loaded: Mapping[str, LiveCalibration]) -> LiveAnalyte:
    stored = live_calibration(session, analyte.id)
    calibration = None if stored is None else loaded.get(str(stored.id)) or LiveCalibration(stored)
    limits = [LiveLimit.of(session, revision, calibration) for revision in limits_in_force(session, analyte.id)]
    return LiveAnalyte(analyte.name, analyte.folded_name, calibration, limits)


def load_live(database: Database, before: Live) -> Live:
    """Calibrations never change, so those of `before` are used again."""
    analytes_before = [analyte for product in before.products.values() for analyte in product.analytes]
    loaded = {each.calibration.id: each.calibration for each in analytes_before if each.calibration}
    with database.session() as session:
        session.connection(execution_options={"isolation_level": "REPEATABLE READ"})
        generation = session.scalars(select(Generation.number)).one()
        products = {}
        for product in session.scalars(select(Product).order_by(Product.id)):
            analytes = [_load_analyte(session, analyte, loaded) for analyte in product.analytes]
            products[product.folded_name] = LiveProduct(
                str(product.id),
                product.name,
                [analyte for analyte in analytes if analyte.calibration or analyte.limits],
                {analyte.folded_name: analyte.name for analyte in analytes},
            )
        sensors = {sensor.folded_name: LiveSensor.of(sensor) for sensor in session.scalars(select(Sensor))}
        return Live(generation, all_callers(session), sensors, products)
