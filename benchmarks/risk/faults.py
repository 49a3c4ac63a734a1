"""Spectra that must never be called compliant."""

import numpy as np


def faulty_spectra(good, channels, seed):
    """By fault, the `good` absorbance spectra as that fault would turn them. `channels` are those that count."""
    random, read = np.random.default_rng(seed), good[:, channels]
    level, spread = read.mean(axis=1, keepdims=True), read.std(axis=1, keepdims=True)
    low, high = np.quantile(read, [0.2, 0.8], axis=1, keepdims=True)
    return {
        "flat": np.broadcast_to(level, good.shape),
        "zeros": np.zeros_like(good),
        "flat with noise": level + random.normal(0, 1e-4, good.shape),
        "saturated above": np.minimum(good, high),
        "saturated below": np.maximum(good, low),
        "reversed": good[:, ::-1],
        "upside down": 2 * level - good,
        "noise only": level + spread * random.normal(size=good.shape),
        "a hundred times too large": 100 * good,
    }
