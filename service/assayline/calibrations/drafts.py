"""From a form to a draft of the next version. Input that is at fault is refused here, before anything is stored."""

import re
from dataclasses import dataclass, field, fields, replace
from uuid import UUID

from fastapi import UploadFile
from sqlalchemy.orm import Session

from assayline.calibrations.forms import (
    CalibrationForm,
    FittingFields,
    ImportForm,
    ReadingFields,
    RecalibrationForm,
)
from assayline.calibrations.packing import STORED_OPTIONS, unpack
from assayline.calibrations.schemas import DataOut
from assayline.calibrations.tables import Calibration, CalibrationInput
from assayline.calibrations.uploads import Layout, Upload, read_upload
from assayline.chemometrics import ChemometricsError, Dataset, Model, Options, PlsModel, from_document
from assayline.chemometrics.adoption import adoption_options, check_adoption
from assayline.chemometrics.screening import check_inputs
from assayline.core.errors import InvalidInputError
from assayline.core.fields import folded
from assayline.formats.errors import FileError

_FILE_OPTIONS = ("reference_column", "sample_column", "signal", "axis_unit")


@dataclass(frozen=True)
class Draft:
    product: str
    analyte: str
    unit: str | None
    options: Options
    upload: Upload | None
    validation: Dataset | None = None
    imported: Model | None = None
    parent_id: UUID | None = None
    warnings: list[str] = field(default_factory=list)

    def describe_data(self) -> DataOut:
        if self.upload is None:
            channels = len(self.imported.axis) if isinstance(self.imported, PlsModel) else 0
            return DataOut(samples=0, spectra=0, channels=channels)
        data, layout = self.upload.data, self.upload.layout
        return DataOut(
            samples=len(data.sample_ids),
            spectra=len(data),
            channels=len(data.axis),
            axis_range=(data.axis[0], data.axis[-1]) if data.has_spectra else None,
            axis_unit=data.axis_unit if data.has_spectra else None,
            signal=data.signal if data.has_spectra else None,
            reference_column=layout.reference_column,
            sample_column=layout.sample_column,
            predicted_column=layout.predicted_column,
        )


def _ids(text: str | None, data: Dataset) -> list[str]:
    """An id that holds a comma can stand alone, or on a line of its own."""
    ids: list[str] = []
    for line in filter(None, map(str.strip, (text or "").splitlines())):
        ids += [line] if line in data.samples else [part.strip() for part in re.split("[,;]", line)]
    return list(filter(None, ids))


def _options(form: FittingFields, inherited: Options, data: Dataset) -> Options:
    given = {each.name: value for each in fields(Options) if (value := getattr(form, each.name)) is not None}
    exclude, keep = _ids(form.exclude, data), _ids(form.keep, data)
    given["exclude"] = tuple(dict.fromkeys([*(id_ for id_ in inherited.exclude if id_ not in keep), *exclude]))
    given["keep"] = tuple(dict.fromkeys([*(id_ for id_ in inherited.keep if id_ not in exclude), *keep]))
    return replace(inherited, **given)


def _layout(form: ReadingFields, analyte: str, usual: Layout | None = None) -> Layout:
    return Layout(
        analyte=analyte,
        reference_column=form.reference_column,
        sample_column=form.sample_column,
        predicted_column=form.predicted_column if isinstance(form, FittingFields) else None,
        signal=form.signal or (usual.signal if usual else "absorbance"),
        axis_unit=form.axis_unit,
        usual=usual,
    )


def _validation(file: UploadFile | None, layout: Layout) -> tuple[Dataset | None, list[str]]:
    if file is None:
        return None, []
    try:
        upload = read_upload(file.file.read(), layout, is_first=False)
    except (FileError, ChemometricsError, InvalidInputError) as error:
        raise InvalidInputError(error.code, f"In the validation_file: {error}") from None
    return upload.data, [f"In the validation_file: {warning}" for warning in upload.warnings]


def draft_calibration(form: CalibrationForm) -> Draft:
    layout = _layout(form, form.analyte)
    upload = read_upload(form.file.file.read(), layout)
    validation, warnings = _validation(form.validation_file, layout)
    options = _options(form, Options(), upload.data)
    check_inputs(upload.data, options, validation)
    return Draft(form.product, form.analyte, form.unit, options, upload, validation, warnings=warnings)


def _stored_upload(parent: Calibration, data: Dataset) -> Upload:
    read = DataOut.model_validate(parent.data)
    columns = (read.reference_column, read.sample_column, read.predicted_column)
    return Upload(data, Layout(parent.analyte.name, *columns, signal=data.signal), [])


def _check_same_subject(form: RecalibrationForm, parent: Calibration) -> None:
    for given, own in ((form.product, parent.analyte.product), (form.analyte, parent.analyte)):
        if given is not None and folded(given) != own.folded_name:
            raise InvalidInputError(
                "invalid_option",
                f"This is a version of {parent.analyte.title}. For {given!r}, upload a new file.",
            )
    if form.file is None and form.validation_file is None:
        for option in ("reference_column", "sample_column", "predicted_column"):
            given, stored = getattr(form, option), parent.data[option] or "none"
            if given is not None and folded(given) != folded(stored):
                raise InvalidInputError(
                    "invalid_option",
                    f"Only the column {stored!r} was stored. To use another {option}, upload the file as a new "
                    "calibration.",
                )


def _redeclared(data: Dataset | None, form: RecalibrationForm) -> Dataset | None:
    """Without a file, `signal` and `axis_unit` correct what the stored values were said to be."""
    if data is None or form.file is not None:
        return data
    return replace(data, signal=form.signal or data.signal, axis_unit=form.axis_unit or data.axis_unit)


def draft_recalibration(session: Session, parent: Calibration, form: RecalibrationForm) -> Draft:
    _check_same_subject(form, parent)
    inputs = session.get_one(CalibrationInput, parent.id)
    session.commit()  # Reading a large file must not hold a transaction open.
    stored = _redeclared(unpack(inputs.data), form)
    upload = None if stored is None else _stored_upload(parent, stored)
    layout = _layout(form, parent.analyte.name, upload.layout if upload else None)
    if form.file is not None:
        upload = read_upload(form.file.file.read(), layout, is_first=stored is None)
        if stored is not None:
            upload = replace(upload, data=stored.joined(upload.data))
    if upload is None:
        raise InvalidInputError("no_data", "This version was imported without data. Give a file to fit to.")

    validation, warnings = _validation(form.validation_file, layout)
    validation = validation or _redeclared(unpack(inputs.validation), form)
    options = _options(form, STORED_OPTIONS.validate_python(parent.options), upload.data)
    check_inputs(upload.data, options, validation)
    names, unit = (parent.analyte.product.name, parent.analyte.name), form.unit or parent.unit
    return Draft(*names, unit, options, upload, validation, parent_id=parent.id, warnings=warnings)


def draft_import(form: ImportForm) -> Draft:
    model = from_document(form.model.file.read())
    if form.file is None and (unused := [name for name in _FILE_OPTIONS if getattr(form, name) is not None]):
        raise InvalidInputError(
            "invalid_option",
            f"{unused[0]} describes the file, and there is none. Leave it out, or set it on the sensor.",
        )
    if form.unit and model.unit and folded(form.unit) != folded(model.unit):
        raise InvalidInputError("invalid_option", f"The model predicts in {model.unit!r}. Leave the unit out.")
    warnings = []
    if model.analyte and folded(model.analyte) != folded(form.analyte):
        warnings.append(
            f"The model was made for {model.analyte!r}, and is imported as {form.analyte!r}. "
            "Do not activate it unless those are the same thing."
        )
    options, usual = Options(), None
    if isinstance(model, PlsModel):
        options, usual = adoption_options(model), Layout(form.analyte, signal=model.signal)
    upload = None if form.file is None else read_upload(form.file.file.read(), _layout(form, form.analyte, usual))
    check_adoption(model, upload.data if upload else None)
    return Draft(
        form.product, form.analyte, form.unit or model.unit, options, upload, imported=model, warnings=warnings
    )
