"""The space in which samples count as near or far: the standardised principal components of their spectra."""

import numpy as np

from assayline.chemometrics.arrays import Indices, Mask, Matrix, true_runs
from assayline.chemometrics.preprocessing.candidates import quiet_channels
from assayline.chemometrics.sampling.screening import shapes

MAX_COMPONENTS = 10
EXPLAINED = 0.99
"""The space has the components that explain this share of the variance, up to `MAX_COMPONENTS`."""

WINDOW_SHARE = 0.04
"""The derivative's window spans this share of the channels, and at least five."""


def general_preprocessing(absorbance: Matrix, channels: Mask) -> Matrix:
    """Return sound spectra after SNV and a first derivative, on those of the `channels` that are not mostly noise.

    This removes most of what packing and particle size do to a spectrum, and needs no lab values to be chosen.
    """
    from scipy.signal import savgol_filter  # This import takes 30 MB, and a server seldom needs it.

    quiet = quiet_channels(absorbance, channels)
    used = quiet if quiet.any() else channels
    normalised = np.zeros_like(absorbance)
    normalised[:, used] = shapes(absorbance[:, used])
    window = max(5, int(WINDOW_SHARE * used.sum()) | 1)
    runs = [normalised[:, run] for run in true_runs(used) if run.stop - run.start >= window]
    return np.hstack([savgol_filter(run, window, 2, deriv=1) for run in runs]) if runs else normalised


def sample_means(rows: Matrix, sample_index: Indices) -> tuple[Indices, Matrix]:
    """Return the distinct numbers in `sample_index`, in rising order, and the mean of each one's rows."""
    numbers, positions, counts = np.unique(sample_index, return_inverse=True, return_counts=True)
    sums = np.zeros((len(numbers), rows.shape[1]))
    np.add.at(sums, positions, rows)
    return numbers, sums / counts[:, None]


def principal_points(processed: Matrix) -> Matrix:
    """Return a point for each preprocessed spectrum. Their root mean square distance from the centre is 1.

    Every component has the same weight, so that water or fat cannot hide a minor constituent (ISO 21543, 7.1). The
    components come from subspace iteration, whose time grows only in proportion to the size of the data.
    """
    centred = processed - processed.mean(axis=0)
    if not (total := float(np.vdot(centred, centred))) > 0:
        return np.zeros((len(processed), 1))
    basis = np.random.default_rng(0).normal(size=(len(centred), 3 * MAX_COMPONENTS))
    for _ in range(4):
        basis = np.linalg.qr(centred @ (centred.T @ basis))[0]
    vectors, sizes, _ = np.linalg.svd(basis.T @ centred, full_matrices=False)
    count = min(1 + int(np.searchsorted(np.cumsum(sizes**2), EXPLAINED * total)), MAX_COMPONENTS, len(sizes))
    return np.asarray(basis @ vectors[:, :count] * np.sqrt(len(centred) / count))
