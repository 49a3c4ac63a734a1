"""From an uploaded file to a data set."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from assayline.chemometrics import Dataset
from assayline.chemometrics.axes import AxisUnit
from assayline.chemometrics.errors import some_of
from assayline.chemometrics.signals import Signal
from assayline.core import sizes
from assayline.core.errors import InvalidInputError
from assayline.formats.delimited import read_delimited
from assayline.formats.table import Column, Table


@dataclass(frozen=True)
class Layout:
    """How to read a file. A name that was given must be there; a `usual` one is only tried first."""

    analyte: str
    reference_column: str | None = None
    sample_column: str | None = None
    predicted_column: str | None = None
    signal: Signal = "absorbance"
    axis_unit: AxisUnit | None = None
    usual: "Layout | None" = None


@dataclass(frozen=True)
class Upload:
    data: Dataset
    layout: Layout
    """With the columns that were used."""
    warnings: list[str]


def _usual(table: Table, layout: Layout, option: str) -> Column | None:
    name = getattr(layout.usual, option, None)
    return table.find(name) if name else None


def _reference_column(table: Table, layout: Layout) -> Column:
    if layout.reference_column is not None:
        return table.require(layout.reference_column, "reference_column")
    found = _usual(table, layout, "reference_column") or table.find(layout.analyte)
    return found or table.find("reference") or table.require(layout.analyte, "reference_column")


def _sample_column(table: Table, layout: Layout) -> Column | None:
    if layout.sample_column is None:
        return _usual(table, layout, "sample_column") or table.sample_column()
    if layout.sample_column.lower() == "none" and table.find("none") is None:
        return None
    return table.require(layout.sample_column, "sample_column")


def _predicted_column(table: Table, layout: Layout) -> Column | None:
    if layout.predicted_column is not None:
        return table.require(layout.predicted_column, "predicted_column")
    if len(table.axis):
        return None
    if column := _usual(table, layout, "predicted_column") or table.find("predicted"):
        return column
    raise InvalidInputError(
        "no_spectra",
        "The file's header names no wavelengths. Give one spectrum a row, under headers such as 1100 or "
        "1100 nm; or, for an instrument's own predictions, name their column in predicted_column.",
    )


def _shared_by_replicates(reference: NDArray[np.float64], ids: list[str]) -> NDArray[np.float64]:
    """People often write a sample's lab value in its first row only."""
    known = {sample: value for sample, value in zip(ids, reference, strict=True) if not np.isnan(value)}
    return np.where(np.isnan(reference), [known.get(sample, np.nan) for sample in ids], reference)


def read_upload(content: bytes, layout: Layout, is_first: bool = True) -> Upload:
    """Rows without an id are named by their line and, unless `is_first`, by their file too."""
    table = read_delimited(content)
    if len(table.axis) > sizes.CHANNELS:
        raise InvalidInputError("too_many_channels", f"A spectrum has at most {sizes.CHANNELS} channels. Bin them.")
    if table.spectra.size > sizes.UPLOADED_VALUES:
        raise InvalidInputError(
            "too_many_values", f"A file holds at most {sizes.UPLOADED_VALUES:,} spectral values. Bin or thin them."
        )
    predicted_column = _predicted_column(table, layout)
    reference_column, sample_column = _reference_column(table, layout), _sample_column(table, layout)
    warnings = list(table.warnings)
    if sample_column is not None:
        ids = table.ids(sample_column)
    else:
        of_file = "" if is_first else f" of {hashlib.sha256(content).hexdigest()[:6]}"
        ids = [f"line {line}{of_file}" for line in table.lines]
        if layout.sample_column is None:
            warnings.append(
                "No column of sample ids was found, so each row counts as a sample of its own. If some rows "
                "are replicates, that understates the risks: name the sample_column."
            )

    reference = _shared_by_replicates(table.values(reference_column), ids)
    values = table.spectra if predicted_column is None else table.values(predicted_column)[:, None]
    complete = ~np.isnan(reference) & ~np.isnan(values[:, 0])
    if not complete.any():
        raise InvalidInputError(
            "missing_reference",
            f"The column {reference_column.name!r} holds no usable value. Fill it, or name another reference_column.",
        )
    if left_out := list(dict.fromkeys(ids[row] for row in np.flatnonzero(~complete))):
        warnings.append(f"Samples without a value were left out ({len(left_out)}): {some_of(left_out)}.")

    ids = [ids[row] for row in np.flatnonzero(complete)]
    if predicted_column is None:
        unit = layout.axis_unit or table.axis_unit
        data = Dataset.of_spectra(table.axis, values[complete], reference[complete], ids, unit, layout.signal)
    else:
        data = Dataset.of_pairs(reference[complete], values[complete], ids)
    used = replace(
        layout,
        reference_column=reference_column.name,
        sample_column=None if sample_column is None else sample_column.name,
        predicted_column=None if predicted_column is None else predicted_column.name,
        usual=None,
    )
    return Upload(data, used, warnings)
