"""What a sensor's numbers mean, and their conversion to absorbance."""

from typing import Literal

import numpy as np

from assayline.chemometrics.arrays import Matrix

Signal = Literal["absorbance", "reflectance", "reflectance_percent", "transmittance", "transmittance_percent"]


def to_absorbance(spectra: Matrix, signal: Signal) -> Matrix:
    """−log₁₀ of the fraction of light. Where that is zero or less there is no absorbance: NaN."""
    if signal == "absorbance":
        return spectra
    fraction = spectra / 100 if signal.endswith("_percent") else spectra
    return -np.log10(np.where(fraction > 0, fraction, np.nan))
