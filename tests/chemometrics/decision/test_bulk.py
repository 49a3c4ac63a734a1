"""The functions for many samples. Their peers are the functions for one sample, which are tested against the papers."""

from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from assayline.chemometrics import Limit, Line, calibrate, solve_thresholds
from assayline.chemometrics.decision import bulk
from assayline.chemometrics.decision.thresholds import zone_of
from assayline.chemometrics.outliers.assessment import SampleGate, assess
from assayline.chemometrics.outliers.findings import Prediction
from assayline.chemometrics.outliers.gate import Gate, extremes
from assayline.chemometrics.validation.lines import Estimator
from tests.support.faulty_spectra import faulty_spectra
from tests.support.simulated import butter
from tests.support.uneven import uneven_pairs

PUBLISHED = Line(n=30, intercept=0.4, slope=0.9, residual_sd=0.3, mean=5, sum_of_squares=250)
OUTPUTS = np.linspace(-30, 40, 1401)


@pytest.fixture(scope="module", params=["published", "with replicates", "biased estimator", "with a profile"])
def line(request):
    if request.param == "with a profile":
        line = calibrate(uneven_pairs()).lines.cross_validated
        assert line.profile
        return line
    changes = {
        "with replicates": {"between_sd": 0.2, "within_sd": 0.25},
        "biased estimator": {"estimator": Estimator(1, 0.7, 1)},
    }
    return replace(PUBLISHED, **changes.get(request.param, {}))


@pytest.mark.parametrize("replicates", [1, 3])
def test_reported_values_and_intervals_are_those_of_single_samples(line, replicates):
    singly = [(line.estimate(each), *line.interval(line.concentration(each), replicates)) for each in OUTPUTS.tolist()]
    np.testing.assert_allclose(np.transpose(bulk.reported(line, OUTPUTS, replicates)), singly, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    "limit",
    [
        Limit("target", 5.01, 0.1, 0.02),
        Limit("maximum", 3.01, 0.5),
        *(Limit(kind, 7.01, 0.01, 0.2, party) for kind in ("minimum", "maximum") for party in ("producer", "consumer")),
    ],
)
def test_decisions_and_zones_are_those_of_single_samples(line, limit):
    thresholds = solve_thresholds(limit, line)
    found, singly = bulk.decisions(thresholds, OUTPUTS, 2), [thresholds.decide(each, 2) for each in OUTPUTS.tolist()]
    assert found.compliant.tolist() == [each.compliant for each in singly]
    assert set(found.compliant) == {True, False}
    assert {found.sides} == {(each.lower, each.upper) for each in singly}
    np.testing.assert_allclose(found.concentration, [each.concentration for each in singly], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(found.p_value, [each.p_value for each in singly], rtol=1e-12)
    cd_alpha = (found.sides.lower or found.sides.upper).cd_alpha
    assert found.zone == [zone_of(limit.kind, limit.value, cd_alpha, each.concentration) for each in singly]


@pytest.mark.parametrize("kind", ["minimum", "maximum"])
def test_sample_exactly_on_a_boundary_gets_the_same_verdict_and_zone(kind):
    thresholds = solve_thresholds(Limit(kind, 4), replace(PUBLISHED, intercept=0, slope=1))
    cd_alpha = next(filter(None, thresholds.sides(1))).cd_alpha
    outputs = [np.nextafter(at, to) for at in (4, cd_alpha, 8 - cd_alpha) for to in (0, at, 9)]
    found = bulk.decisions(thresholds, np.array(outputs), 1)
    assert found.compliant.tolist() == [thresholds.decide(each).compliant for each in outputs]
    assert found.zone == [zone_of(kind, 4, cd_alpha, each) for each in outputs]


@given(st.integers(1, 9), st.integers(0, 2**32))
def test_ordinary_samples_are_accepted_with_all_their_scans_and_few_others_are(line, replicates, seed):
    random, gate = np.random.default_rng(seed), SampleGate.of(line, (0, 10))
    outputs = random.uniform(-3, 13, (60, 1)) + random.normal(0, 0.8 * gate.spread_limit, (60, replicates))
    q = random.uniform(1, 2, outputs.shape)
    outputs[::6, -1], q[::6, -1] = outputs[::6, 0], q[::6, 0] * (1 + 5e-7)
    samples = [
        [Prediction(each, 1, own) for each, own in zip(*rows, strict=True)] for rows in zip(outputs, q, strict=True)
    ]
    is_whole = np.array([each.accepted and len(each.used) == replicates for each in (assess(s, gate) for s in samples)])
    ordinary = bulk.are_ordinary(gate, outputs, q)
    assert not (ordinary & ~is_whole).any()
    assert ordinary.sum() >= 0.7 * is_whole.sum() > 0


def test_screening_passes_exactly_the_spectra_without_a_finding_under_each_limit_of_the_gate(calibration):
    model, good = calibration.model, butter(30, seed=8).values
    spectra = np.vstack(
        [good, *faulty_spectra(good[:3], model.scorer.channels, 0).values(), good[:2] * [[np.nan], [1e200]]]
    )
    spectra[:20, 60:64] = spectra[:20].max(axis=1, keepdims=True)
    spectra = spectra[:, model.scorer.channels]
    _, t2, q, _ = model.scorer.screen(spectra[20:90])
    lows, highs, _ = extremes(spectra[20:90])
    contrast, level = np.median(highs - lows), np.median(highs + lows) / 2
    loose = Gate(1e250, 1e250, (0, 1e9), (-1e9, 1e9), 1000)
    tight = [
        {"q_limit": np.median(q)},
        {"t2_limit": np.median(t2)},
        {"plateau_limit": 2},
        *({"contrast_range": each} for each in ((0, contrast), (contrast, 1e9))),
        *({"level_range": each} for each in ((-1e9, level), (level, 1e9))),
    ]
    untested = {each.name for each in fields(Gate)} - {name for each in tight for name in each}
    assert untested == {"marginal_limit", "widening_at_limit"}  # These concern only spectra with a finding.
    for gate in (None, model.gate, *(replace(loose, **each) for each in tight)):
        scorer = (
            replace(model, gate=gate) if gate else replace(model, gate=None, lines=None, reference_range=None)
        ).scorer
        found, singly = scorer.screen(spectra), scorer.read(spectra)
        assert found.passed.tolist() == [each.finding is None for each in singly]
        assert gate is None or 20 < found.passed.sum() < len(spectra) - 15
        assert np.transpose(found[:3])[found.passed].tolist() == [list(each[:3]) for each in singly if not each.finding]
