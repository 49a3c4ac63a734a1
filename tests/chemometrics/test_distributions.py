import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from assayline.chemometrics import ChemometricsError
from assayline.chemometrics.distributions import non_central_t_cdf, non_centrality, t_critical
from tests.support.needs import reference_values


def test_delta_matches_the_table_from_arbitrary_precision_integration():
    rows = reference_values("non_centrality")["rows"]
    assert [non_centrality(*row[:3]) for row in rows] == pytest.approx([row[3] for row in rows], abs=1e-6)


def test_delta_tends_to_the_sum_of_two_normal_quantiles():
    assert non_centrality(10**7, 0.05, 0.05) == pytest.approx(2 * 1.6448536, abs=1e-5)


def test_risks_of_one_half_need_no_shift():
    assert non_centrality(20, 0.5, 0.5) == 0


@pytest.mark.parametrize("df", [1, 2, 8, 64, 482, 10**6])
def test_far_tails_are_never_nan_and_never_rise(df):
    cdf = non_central_t_cdf(df, np.linspace(-200, 200, 4001), t_critical(df, 0.05))
    assert cdf[0] == pytest.approx(1)
    assert cdf[-1] == pytest.approx(0)
    assert (np.diff(cdf) < 1e-9).all()


@given(st.integers(1, 5000), st.floats(1e-320, 0.5), st.floats(1e-320, 0.5))
def test_delta_solves_its_equation_or_is_refused(df, alpha, beta):
    try:
        delta = non_centrality(df, alpha, beta)
    except ChemometricsError:
        assert df < 5 or min(alpha, beta) < 1e-6
    else:
        assert non_central_t_cdf(df, np.array([delta]), t_critical(df, alpha))[0] == pytest.approx(beta, rel=1e-3)
