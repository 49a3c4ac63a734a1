"""Reads a study's spectra from uploaded files or from stored measurements."""

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.chemometrics import Dataset, SpectralModel
from assayline.chemometrics.errors import list_some
from assayline.chemometrics.outliers.findings import INSTRUMENT_FAULTS
from assayline.chemometrics.spectra.signals import to_absorbance
from assayline.chemometrics.spectra.splice import splice_detectors
from assayline.chemometrics.studies import Scans
from assayline.core.errors import InvalidInputError
from assayline.formats.cells import clean_text
from assayline.formats.options import NamedBytes
from assayline.formats.quantities import guess_axis_unit
from assayline.formats.table import Table
from assayline.production.feed.archived import archived_until, period_warnings
from assayline.production.measurements.live_calibration import LiveSensor
from assayline.production.measurements.submission import RawValues
from assayline.production.measurements.tables import IS_VOIDED, Measurement
from assayline.quality.lab_data.lab_dataset import values_like
from assayline.quality.lab_data.pairs import raw_values_at
from assayline.quality.studies.forms import ErrorStructureForm, ScansForm
from assayline.registry.calibrations.lookup import live_calibration, model_of
from assayline.registry.products.catalogue import require_product
from assayline.registry.products.tables import Product
from assayline.registry.sensors.register import require_sensor
from assayline.registry.uploads.forms import SpectraFields, file_contents
from assayline.registry.uploads.samples import SampleOptions, assign_samples
from assayline.registry.uploads.spectra import UploadedSpectra, read_spectra

MAX_VALUES = 10_000_000
"""A study takes at most this many spectral values, counted as spectra times channels."""


def study_spectra(files: list[NamedBytes], form: SpectraFields) -> UploadedSpectra:
    """Read uploaded spectra. Files of different instruments or settings are cut to the range that they share."""
    spectra = read_spectra(files, form.read_options, form.axis_unit, any_overlap=True)
    if not len(spectra.axis):
        raise InvalidInputError("no_spectra", "The file names no wavelengths. See how it is read at /v1/files/preview.")
    check_size(spectra.values.size)
    return spectra


def check_size(values: int) -> None:
    """Reject a study with more than `MAX_VALUES` spectral values."""
    if values > MAX_VALUES:
        raise InvalidInputError(
            "too_many_values", f"A study takes at most {MAX_VALUES:,} spectral values. Give fewer spectra."
        )


def _files_of(spectra: UploadedSpectra) -> list[str]:
    """Return the name of each spectrum's file. A name that several files share gets the file's number added."""
    names = [table.source for table in spectra.tables]
    labels = [
        name if name and names.count(name) == 1 else f"{name} {n}".strip() for n, name in enumerate(names[:1000], 1)
    ]
    return [label for label, table in zip(labels + names[1000:], spectra.tables, strict=True) for _ in table.lines]


def sensors_of(spectra: UploadedSpectra, column: str | None, by_file: bool = False) -> list[str]:
    """Return the name of each spectrum's instrument.

    With `by_file`, each file counts as one instrument if no column tells the instruments apart.
    """

    def of_table(table: Table) -> list[str]:
        found = table.require(column, "sensor_column") if column else table.sensor_column()
        return [clean_text(cell) or "unnamed" for cell in found.cells] if found else ["unnamed"] * len(table.lines)

    if column == "none":
        return ["unnamed"] * len(spectra.values)
    sensors = [name for table in spectra.tables for name in of_table(table)]
    return _files_of(spectra) if by_file and column is None and len(set(sensors)) == 1 else sensors


def _scans_from_files(form: ScansForm, by_file: bool) -> tuple[Scans, list[str]]:
    """Return the scans in the uploaded files, without flat spectra, and any warnings."""
    spectra = study_spectra(file_contents(form.file), form)
    named = assign_samples(spectra, SampleOptions(form.sample_column, None, form.replicate_rule))
    signal, _, doubts = spectra.signal(form.signal)
    (axis, values), sensors = spectra.joined(), sensors_of(spectra, form.sensor_column, by_file)
    scans = Scans.of(axis, to_absorbance(values, signal), named.samples, sensors, spectra.axis_unit)
    warnings = spectra.warnings + named.warnings + doubts
    in_files = set(zip(named.ids, sensors, _files_of(spectra), strict=True))
    if form.sensor_column is None and len(in_files) > len({each[:2] for each in in_files}):
        warnings.append(
            "Spectra with one id in several files were taken as replicates. If the files are from different "
            "instruments, give sensor_column=file."
        )
    if (flat := np.ptp(values, axis=1) == 0).any() and not flat.all():
        names = list_some(named.ids[row] for row in np.flatnonzero(flat))
        scans, warnings = scans.rows(~flat), [*warnings, f"Flat spectra were left out: {names}."]
    return scans, warnings


def _template_for(
    session: Session, product: Product, raw: RawValues, sensor: LiveSensor
) -> tuple[Dataset, list[float] | None]:
    """Return an empty data set with the axis and signal to convert spectra to, and the live calibration's `file_axis`.

    The axis is the measurement's own or, if it has none, that of one of the product's live calibrations.
    """
    packed, sensor = raw.axis_and_sensor(sensor)
    live = [each for analyte in product.analytes if (each := live_calibration(session, analyte.id))]
    stored, model = next(((each, m) for each in live if isinstance(m := model_of(each), SpectralModel)), (None, None))
    if packed is not None:
        axis = splice_detectors(np.frombuffer(packed)).axis
        unit = sensor.axis_unit or guess_axis_unit(axis)
    elif model is not None:
        axis, unit = model.axis, model.axis_unit
    else:
        raise InvalidInputError(
            "no_axis", "The spectra have no known axis. Register a sensor with one, or give a file."
        )
    signal = model.signal if model else sensor.signal or "absorbance"
    file_axis = stored.data.get("file_axis") if stored else None
    return Dataset(np.empty((0, len(axis))), np.empty(0), (), axis, unit, signal), file_axis


def _product(session: Session, form: ScansForm) -> Product:
    """Return the product that the form names, or else the one that its sensor measured last."""
    if form.product is not None:
        return require_product(session, form.product)
    query = select(Measurement.product_id).filter_by(sensor_id=require_sensor(session, form.sensor or "").id)
    if product_id := session.scalar(query.order_by(Measurement.position.desc()).limit(1)):
        return session.get_one(Product, product_id)
    raise InvalidInputError("no_data", "This sensor has no measurement yet. Give a file of its spectra.")


def _scans_from_measurements(session: Session, form: ScansForm, by_sample: bool) -> tuple[Scans, list[str]]:
    """Return the scans of the latest stored measurements that have sound spectra, and any warnings.

    With `by_sample`, a sensor's repeated measurements of one sample all keep its name. Otherwise only the first does.
    """
    needs_replicates = isinstance(form, ErrorStructureForm) and form.grouping != "samples"
    product = _product(session, form)
    rows = select(Measurement.position, Measurement.sample, Measurement.results).where(
        Measurement.product_id == product.id,
        Measurement.mode.is_(None) & ~IS_VOIDED,
        *([Measurement.sensor_id == require_sensor(session, form.sensor).id] if form.sensor else []),
        *([Measurement.measured_at >= form.since] if form.since else []),
        *([Measurement.measured_at < form.until] if form.until else []),
    )
    latest = session.execute(rows.order_by(Measurement.position.desc()).limit(form.measurements or 1000)).all()
    names = {
        row.position: row.sample
        for row in latest
        if not any(finding["code"] in INSTRUMENT_FAULTS for result in row.results for finding in result["findings"])
    }
    template, parts, labels, size = None, [], [], 0
    seen: dict[tuple[str | None, str], int] = {}
    for position, raw, sensor in raw_values_at(session, sorted(names)):
        if raw.spectra is None:
            continue
        template = template or _template_for(session, product, raw, sensor)
        if (values := values_like(raw, sensor, template[0], "", template[1])) is not None:
            check_size(size := size + values.size)
            # Only the scans of one measurement are replicates. Its sample's name pairs it with other sensors'.
            is_named = names[position] and (
                by_sample or seen.setdefault((names[position], sensor.id), position) == position
            )
            parts.append(values)
            labels += [(names[position] if is_named else f"measurement {position}", sensor.name)] * len(values)
    if template is None or not parts:
        raise InvalidInputError(
            "no_data", "No stored measurement with sound spectra matches. Check product, sensor and times."
        )
    samples, sensors = zip(*labels, strict=True)
    data, _ = template
    scans = Scans.of(data.axis, to_absorbance(np.vstack(parts), data.signal), samples, sensors, data.axis_unit)
    reaches_archive = min(names) <= archived_until(session) or len(latest) < (form.measurements or 1000)
    warnings = period_warnings(session, form.since, form.until) if reaches_archive else []
    if left_out := len(latest) - len(parts):
        warnings.append(f"{left_out} measurements were left out: their spectra are faulty, gone, or of another range.")
    if needs_replicates and len(labels) == len(parts) and len(set(sensors)) == 1:
        raise InvalidInputError(
            "no_replicates", "Only the scans within one measurement count as replicates, and each of these has one."
        )
    return scans, warnings


def read_scans(session: Session, form: ScansForm, of_instruments: bool = False) -> tuple[Scans, list[str]]:
    """Return a study's scans as absorbance before any preprocessing, and any warnings.

    Uploaded files take precedence over stored measurements. `of_instruments` says that the study compares instruments.
    """
    if form.file:
        return _scans_from_files(form, of_instruments)
    if form.product is None and form.sensor is None:
        raise InvalidInputError(
            "invalid_request", "Give a file of spectra, or the product or sensor whose measurements to study."
        )
    return _scans_from_measurements(session, form, of_instruments)
