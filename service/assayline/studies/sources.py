"""A study's spectra: from files, or from stored measurements."""

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.calibrations.live import live_calibration, model_of
from assayline.chemometrics import Dataset, PlsModel
from assayline.chemometrics.correction import FAULTS
from assayline.chemometrics.joints import join_detectors
from assayline.chemometrics.signals import to_absorbance
from assayline.chemometrics.studies import Scans
from assayline.core.errors import InvalidInputError
from assayline.files.forms import SpectraFields, contents
from assayline.files.samples import Naming, name_samples
from assayline.files.spectra import Spectra, read_spectra
from assayline.formats.cells import plain
from assayline.formats.options import NamedBytes
from assayline.formats.quantities import unit_of
from assayline.formats.table import Table
from assayline.measurements.spectra import LiveSensor
from assayline.measurements.submission import Posted
from assayline.measurements.tables import Measurement
from assayline.monitoring.collected import values_like
from assayline.monitoring.pairs import posted_values
from assayline.products.catalogue import require_product
from assayline.products.tables import Product
from assayline.sensors.register import require_sensor
from assayline.studies.forms import ScansForm

MOST_VALUES = 10_000_000
_SENSOR_COLUMNS = ("sensor", "instrument", "spectrometer", "deviceid", "device", "scanner", "scannerid")


def study_spectra(files: list[NamedBytes], form: SpectraFields) -> Spectra:
    """Files of different instruments or settings are cut to the range that they share."""
    spectra = read_spectra(files, form.read_options, form.axis_unit, any_overlap=True)
    if not len(spectra.axis):
        raise InvalidInputError("no_spectra", "The file names no wavelengths. See how it is read at /v1/files/preview.")
    check_size(spectra.values.size)
    return spectra


def check_size(values: int) -> None:
    if values > MOST_VALUES:
        raise InvalidInputError(
            "too_many_values", f"A study takes {MOST_VALUES:,} spectral values. Give fewer spectra."
        )


def sensors_of(spectra: Spectra, column: str | None, by_file: bool = False) -> list[str]:
    """Each spectrum's instrument. `by_file` lets the files stand for them, if no column tells them apart."""

    def of_table(table: Table) -> list[str]:
        found = (
            table.require(column, "sensor_column")
            if column
            else next(filter(None, map(table.find, _SENSOR_COLUMNS)), None)
        )
        return [plain(cell) or "unnamed" for cell in found.cells] if found else ["unnamed"] * len(table.lines)

    if column == "none":
        return ["unnamed"] * len(spectra.values)
    sensors = [name for table in spectra.tables for name in of_table(table)]
    if by_file and column is None and len(set(sensors)) == 1:
        return [table.source or f"file {n}" for n, table in enumerate(spectra.tables, 1) for _ in table.lines]
    return sensors


def _of_files(form: ScansForm, by_file: bool) -> tuple[Scans, list[str]]:
    spectra = study_spectra(contents(form.file), form)
    named, (signal, _, doubts) = (
        name_samples(spectra, Naming(form.sample_column, None, form.replicate_rule)),
        spectra.signal(form.signal),
    )
    axis, values = spectra.joined()
    scans = Scans.of(
        axis,
        to_absorbance(values, signal),
        named.samples,
        sensors_of(spectra, form.sensor_column, by_file),
        spectra.axis_unit,
    )
    return scans, spectra.warnings + named.warnings + doubts


def _form_of(
    session: Session, product: Product, posted: Posted, sensor: LiveSensor
) -> tuple[Dataset, list[float] | None]:
    """The axis and signal of this measurement, which may be a live calibration's."""
    packed, sensor = posted.as_from(sensor)
    live = [each for analyte in product.analytes if (each := live_calibration(session, analyte.id))]
    stored, model = next(((each, m) for each in live if isinstance(m := model_of(each), PlsModel)), (None, None))
    if packed is None and model is None:
        raise InvalidInputError(
            "no_axis", "The spectra have no known axis. Register a sensor with one, or give a file."
        )
    if packed is None and model:
        axis, unit = model.axis, model.axis_unit
    else:
        axis = join_detectors(np.frombuffer(packed or b"")).axis
        unit = sensor.axis_unit or unit_of(axis)
    signal = model.signal if model else sensor.signal or "absorbance"
    return Dataset(np.empty((0, len(axis))), np.empty(0), (), axis, unit, signal), stored.data.get(
        "file_axis"
    ) if stored else None


def _of_measurements(session: Session, form: ScansForm, by_sample: bool) -> tuple[Scans, list[str]]:
    product = require_product(session, form.product or "")
    rows = select(Measurement.position, Measurement.sample, Measurement.results).where(
        Measurement.product_id == product.id,
        *([Measurement.sensor_id == require_sensor(session, form.sensor).id] if form.sensor else []),
        *([Measurement.measured_at >= form.since] if form.since else []),
        *([Measurement.measured_at < form.until] if form.until else []),
    )
    latest = session.execute(rows.order_by(Measurement.position.desc()).limit(form.measurements or 1000)).all()
    names = {
        row.position: row.sample
        for row in latest
        if not any(finding["code"] in FAULTS for result in row.results for finding in result["findings"])
    }
    like, parts, labels, size = None, [], [], 0
    seen: dict[tuple[str | None, str], int] = {}
    for position, posted, sensor in posted_values(session, list(names)):
        if posted.spectra is None:
            continue
        like = like or _form_of(session, product, posted, sensor)
        if (values := values_like(posted, sensor, like[0], "", like[1])) is not None:
            check_size(size := size + values.size)
            # Only the scans of one measurement are replicates. Its sample's name pairs it with other sensors'.
            is_named = names[position] and (
                by_sample or seen.setdefault((names[position], sensor.id), position) == position
            )
            parts.append(values)
            labels += [(names[position] if is_named else f"measurement {position}", sensor.name)] * len(values)
    if like is None or not parts:
        raise InvalidInputError(
            "no_data", "No stored measurement with sound spectra matches. Check product, sensor and times."
        )
    samples, sensors = zip(*labels, strict=True)
    left_out = len(latest) - len(parts)
    warnings = [f"{left_out} measurements were left out: their spectra are faulty, gone, or of another range."] * bool(
        left_out
    )
    return Scans.of(
        like[0].axis, to_absorbance(np.vstack(parts), like[0].signal), samples, sensors, like[0].axis_unit
    ), warnings


def read_scans(session: Session, form: ScansForm, of_instruments: bool = False) -> tuple[Scans, list[str]]:
    """As absorbance, before any preprocessing. A file goes before a product."""
    if form.file:
        return _of_files(form, of_instruments)
    if form.product is None:
        raise InvalidInputError(
            "invalid_request", "Give a file of spectra, or the product whose measurements to study."
        )
    return _of_measurements(session, form, of_instruments)
