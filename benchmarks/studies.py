"""The error structure of 3,000 simulated spectra of 1,000 channels, against `numpy.cov`."""

import resource

import numpy as np
from threadpoolctl import threadpool_limits

from assayline.chemometrics.studies import Scans, error_structure
from benchmarks.reporting import Targets, median_seconds

threadpool_limits(1)
spectra = np.random.default_rng(0).normal(size=(3000, 1000))
samples, targets = [f"s{row // 3}" for row in range(3000)], Targets()


def ours():
    return error_structure(Scans.of(np.arange(1000, 2000), spectra, samples).preprocessed("none")[0])


seconds, peer = median_seconds(ours, lambda: np.cov(spectra, rowvar=False), rounds=15)
print(f"{1000 * seconds:.0f} ms, and numpy.cov {1000 * peer:.0f} ms")
targets.check("time to that of numpy.cov", seconds / peer, at_most=3)
targets.check("peak of the whole process, MB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, at_most=500)
targets.finish()
