import numpy as np
import pytest

from assayline.chemometrics import Limit, fit_line, solve_thresholds
from assayline.chemometrics.refitting import Results, last_change, refit
from assayline.chemometrics.selection import kennard_stone

RANDOM = np.random.default_rng(0)
WIDE = RANDOM.uniform(0, 10, 200)
BASE = fit_line(WIDE, WIDE + RANDOM.normal(0, 0.2, 200))


def results(random, spread, slope=1.0, count=25):
    reference = random.normal(5, spread, count)
    return Results(reference, 5.8 + slope * (reference - 5) + random.normal(0, 0.3, count), np.ones(count))


@pytest.mark.parametrize(
    ("spread", "slope", "count", "kind"),
    [
        (2, 1, 9, "calibration"),
        (2, 0.7, 25, "refitted"),
        (0.05, 1, 25, "bias_only"),
        (0, 1, 25, "bias_only"),
        (2, -0.1, 25, "unusable"),
    ],
)
def test_refit_falls_back_as_far_as_the_results_require(spread, slope, count, kind):
    assert refit(results(np.random.default_rng(1), spread, slope, count), BASE).kind == kind


@pytest.mark.parametrize("spread", [2, 0.25, 0.05])
def test_after_a_drift_of_four_sep_the_refitted_line_errs_as_stated(spread):
    random, refused, passed = np.random.default_rng(2), [], []
    for _ in range(1500):
        if line := refit(results(random, spread), BASE).line:
            thresholds = solve_thresholds(Limit("maximum", 5), line)
            refused.append(not thresholds.decide(5.8 + random.normal(0, 0.3)).compliant)
            passed.append(thresholds.decide(0.8 + thresholds.sides().upper.cd_beta + random.normal(0, 0.3)).compliant)
    assert len(refused) > 1480
    assert np.mean(refused) == pytest.approx(0.05, abs=0.02)
    assert np.mean(passed) < 0.09


def test_step_in_the_errors_is_found_and_noise_has_hardly_any():
    random = np.random.default_rng(3)
    assert last_change(random.normal(size=25) + 5 * (np.arange(25) >= 11)) == 11
    assert np.mean([last_change(random.normal(size=25)) > 0 for _ in range(300)]) < 0.03


def test_kennard_stone_on_a_line_takes_the_points_worked_out_by_hand():
    points = np.array([[0.0], [1], [4], [6], [10]])
    assert kennard_stone(points, np.array([[0.5]]), 3) == [(4, 9.5), (3, 4.0), (2, 2.0)]
    assert [index for index, _ in kennard_stone(points, np.empty((0, 1)), 9)] == [4, 0, 2, 3, 1]
