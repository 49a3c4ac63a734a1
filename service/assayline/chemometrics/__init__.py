"""Calibration and decision statistics: arrays in, frozen dataclasses out. No I/O, no web, no SQL."""

from assayline.chemometrics.adoption import adopt
from assayline.chemometrics.assessment import Assessment
from assayline.chemometrics.calibration import Calibration, calibrate
from assayline.chemometrics.conversion import from_sklearn
from assayline.chemometrics.curves import operating_curves, probability_compliant
from assayline.chemometrics.dataset import Dataset
from assayline.chemometrics.document import document_schema, from_document, to_document
from assayline.chemometrics.errors import ChemometricsError
from assayline.chemometrics.lines import Line, Lines, fit_line
from assayline.chemometrics.model import ExternalModel, Model, PlsModel
from assayline.chemometrics.options import Options
from assayline.chemometrics.planning import plan_replicates, plan_risks
from assayline.chemometrics.thresholds import Limit, Thresholds, solve_thresholds

__all__ = [
    "Assessment",
    "Calibration",
    "ChemometricsError",
    "Dataset",
    "ExternalModel",
    "Limit",
    "Line",
    "Lines",
    "Model",
    "Options",
    "PlsModel",
    "Thresholds",
    "adopt",
    "calibrate",
    "document_schema",
    "fit_line",
    "from_document",
    "from_sklearn",
    "operating_curves",
    "plan_replicates",
    "plan_risks",
    "probability_compliant",
    "solve_thresholds",
    "to_document",
]
