"""Studies of sensors and their settings, after Ezenarro et al. 2025 and Arroyo-Cerezo et al. 2024."""

from assayline.chemometrics.studies.acquisition import Response, analyse_runs
from assayline.chemometrics.studies.entropy import entropies
from assayline.chemometrics.studies.error_structure import Scans, error_structure
from assayline.chemometrics.studies.instruments import compare_instruments
from assayline.chemometrics.studies.preprocessing import compare_recipes
from assayline.chemometrics.studies.robustness import check_robustness
from assayline.chemometrics.studies.taguchi import Factor, taguchi_design
from assayline.chemometrics.studies.virtual import Tolerances, virtual_instruments

__all__ = [
    "Factor",
    "Response",
    "Scans",
    "Tolerances",
    "analyse_runs",
    "check_robustness",
    "compare_instruments",
    "compare_recipes",
    "entropies",
    "error_structure",
    "taguchi_design",
    "virtual_instruments",
]
