"""python -m benchmarks.scoring: three spectra through our scorer, and through the same scikit-learn pipeline."""

import numpy as np
from threadpoolctl import threadpool_limits

from assayline.chemometrics import Limit, Options, calibrate, solve_thresholds
from benchmarks.peer_model import COMPONENTS, RECIPE, simulated_data, sklearn_pipeline, three_spectra
from benchmarks.reporting import Targets, median_seconds


def main():
    data, spectra = simulated_data(), three_spectra()
    model = calibrate(data, Options(RECIPE, COMPONENTS, outlier_rounds=0)).model
    thresholds = solve_thresholds(Limit("minimum", 80), model.lines.cross_validated)
    pipeline = sklearn_pipeline(data.values, data.reference)
    np.testing.assert_allclose([each.predicted for each in model.read(spectra)], pipeline.predict(spectra), atol=1e-8)

    contenders = {
        "scikit-learn pipeline: predictions": lambda: pipeline.predict(spectra),
        "Assayline: predictions": lambda: model.predict(spectra),
        "Assayline: with T², Q and the gate of each spectrum": lambda: model.scorer.read(spectra),
        "Assayline: with the sample's gate and a decision too": lambda: thresholds.decide(
            model.assess(spectra).predicted, 3
        ),
    }
    with threadpool_limits(1):
        times = median_seconds(*contenders.values(), rounds=31, calls=200)
    for name, seconds in zip(contenders, times, strict=True):
        print(f"{name}: {seconds * 1e6:.0f} µs, {times[0] / seconds:.1f} times the pipeline's speed")
    targets = Targets()
    targets.check("scoring with the gate, times as fast as the pipeline without", times[0] / times[2], at_least=10)
    targets.finish()


if __name__ == "__main__":
    main()
