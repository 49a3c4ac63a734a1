"""Virtual instruments: real spectra with a sensor's usual faults simulated on them (Ezenarro et al. 2025, Table 1)."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from assayline.chemometrics.arrays import Matrix, Vector
from assayline.chemometrics.studies.scans import Scans

Perturbation = Literal["noise", "wavelength_shift", "resolution", "baseline", "gain"]

CAUTION = (
    "Virtual instruments are simulated. Ezenarro et al. (2025) found that theirs did not keep the error structure of "
    "real ones in every grouping, so confirm any finding on real instruments."
)


def shifted(axis: Vector, spectra: Matrix, shift: Vector | float) -> Matrix:
    """Bands move up the axis. A spline does not smooth as linear interpolation would. The ends are held."""
    from scipy.interpolate import CubicSpline  # Slow to import, and scoring never needs it.

    order = np.argsort(axis)
    return np.asarray(
        CubicSpline(axis[order], spectra[:, order], axis=1)(np.clip(axis - shift, axis.min(), axis.max()))
    )


def blurred(axis: Vector, spectra: Matrix, sigma: float) -> Matrix:
    """With a Gaussian line shape of this standard deviation on the axis, also one narrower than a channel."""
    from scipy.interpolate import CubicSpline

    order = np.argsort(axis)
    spline, nodes = CubicSpline(axis[order], spectra[:, order], axis=1), np.linspace(-4, 4, 33)
    weights, result = np.exp(-0.5 * nodes**2), np.zeros_like(spectra)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        result += weight * spline(np.clip(axis + node * sigma, axis.min(), axis.max()))
    return result


def across(axis: Vector) -> Vector:
    """From −1 to 1."""
    return np.asarray(2 * (axis - axis.min()) / np.ptp(axis) - 1)


def perturbed(kind: Perturbation, axis: Vector, spectra: Matrix, size: float, random: np.random.Generator) -> Matrix:
    """One fault of one size. The baseline rises from nothing at the axis's low end to `size` at its high end."""
    if kind == "noise":
        return spectra + size * random.standard_normal(spectra.shape)
    if kind == "wavelength_shift":
        return shifted(axis, spectra, size)
    if kind == "resolution":
        return blurred(axis, spectra, abs(size))
    return spectra + size * (1 + across(axis)) / 2 if kind == "baseline" else spectra * (1 + size)


@dataclass(frozen=True)
class Tolerances:
    """Standard deviations between instruments: in absorbance, on the axis (shift and resolution), and as a share."""

    noise: float = 0.0
    wavelength_shift: float = 0.0
    resolution: float = 0.0
    baseline: float = 0.0
    gain: float = 0.0

    @classmethod
    def usual(cls, axis: Vector) -> "Tolerances":
        """A starting point of our own choosing. The paper gives no sizes."""
        spacing = float(np.median(np.abs(np.diff(axis))))
        return cls(1e-4, 0.1 * spacing, 0.3 * spacing, 0.005, 0.01)


@dataclass(frozen=True)
class VirtualInstrument:
    """Each pair is the value at the middle of the axis, and how much more it is at the high end."""

    sensor: str
    noise: tuple[float, float]
    wavelength_shift: tuple[float, float]
    resolution: float
    baseline: tuple[float, float]
    gain: tuple[float, float]


def virtual_instruments(
    scans: Scans, count: int, tolerances: Tolerances, seed: int = 0
) -> tuple[Scans, list[VirtualInstrument]]:
    """All spectra as each of `count` simulated instruments would give them. The same seed gives the same ones."""
    random, place = np.random.default_rng(seed), across(scans.axis)
    instruments, parts = [], []
    for number in range(1, count + 1):
        shift, baseline, gain = (
            (sd * random.normal(), sd / 2 * random.normal())
            for sd in (tolerances.wavelength_shift, tolerances.baseline, tolerances.gain)
        )
        noise = (tolerances.noise, tolerances.noise * random.uniform(-0.5, 0.5))
        sigma = abs(tolerances.resolution * random.normal())
        instruments.append(VirtualInstrument(f"simulated-{number}", noise, shift, sigma, baseline, gain))
        spectra = shifted(scans.axis, blurred(scans.axis, scans.values, sigma), shift[0] + shift[1] * place)
        spectra = spectra * (1 + gain[0] + gain[1] * place) + baseline[0] + baseline[1] * place
        parts.append(spectra + (noise[0] + noise[1] * place) * random.standard_normal(spectra.shape))
    several = len(set(scans.sensors)) > 1
    sensors = [f"{each.sensor} of {real}" if several else each.sensor for each in instruments for real in scans.sensors]
    return replace(scans, values=np.vstack(parts), samples=list(scans.samples) * count, sensors=sensors), instruments
