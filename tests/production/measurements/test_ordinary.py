"""The shortcut for ordinary measurements. Its peer is the path that decides them one by one."""

from dataclasses import replace

import numpy as np
import orjson
import pytest

from assayline.core.database import Database
from assayline.production.feed.reproduce import differences
from assayline.production.measurements.decide import decide, decide_singly
from assayline.production.measurements.ordinary import ordinary_results
from assayline.production.measurements.rows import to_json
from assayline.production.measurements.snapshot import EMPTY_SNAPSHOT, load_snapshot
from assayline.production.measurements.submission import RawValues
from assayline.server.demo.butter import Butter
from tests.support.api import ok
from tests.support.faulty_spectra import faulty_spectra
from tests.support.simulated import AXIS, scan


@pytest.fixture(scope="module")
def plant(api, database_url):
    """Return a product with two analytes, three limits and a formula, and its sensor, as the service holds them."""
    content = Butter(seed=2).calibration_csv(60)
    line = api.new_line(content, method="pls")
    ok(api.set_limit(line.product, kind="maximum", value=83, benefit_of_doubt="consumer"))
    ok(api.activate(ok(api.upload(content, product=line.product, analyte="moisture", method="pls"), 201)))
    ok(api.set_limit(line.product, analyte="moisture", kind="target", value=16))
    formula = {"product": line.product, "analyte": "solids", "unit": "%", "formula": "100 - fat - moisture"}
    ok(api.post("/v1/derived-analytes", json=formula), 201)
    database = Database(database_url)
    snapshot = load_snapshot(database, EMPTY_SNAPSHOT)
    database.close()
    return snapshot.products[line.product], snapshot.sensors[line.sensor]


def samples():
    """Return samples from far below the calibration's range to far above it, and faulty ones among them."""
    good = [scan(fat, seed=seed) for seed, fat in enumerate(np.linspace(72, 92, 150))]
    usual, other = scan(82), scan(84, seed=6)
    faults = [*faulty_spectra(usual, slice(None), 0).values(), usual[[0, 1, 0]], np.vstack([usual[:2], other[:1]])]
    fouled = [usual + share * (scan(82, fouled=True) - usual) for share in np.geomspace(0.001, 1, 20)]
    one_bad_scan = [np.vstack([usual[:2], each[2:]]) for each in (*faults, *fouled)]
    return [*good, *faults, *fouled, *one_bad_scan, *(each[:1] for each in good[::3]), usual[:, :100]]


def assert_same(measurements):
    """Check that the shortcut changes no result, and return how many measurements have taken it."""
    for found, singly in zip(decide(measurements), decide_singly(measurements), strict=True):
        if isinstance(singly, Exception):
            assert str(found) == str(singly)
            continue
        found, singly = orjson.loads(to_json(found)), orjson.loads(to_json(singly))
        assert [*differences(singly, found), *differences(found, singly)] == []
        assert [(list(each), each["warnings"], each["reasons"]) for each in found] == [
            (list(each), each["warnings"], each["reasons"]) for each in singly
        ]
    return sum(each is not None for each in ordinary_results(measurements))


def test_results_are_the_same_for_sound_marginal_and_faulty_samples(plant):
    measurements = [(*plant, RawValues(each, None, None), False) for each in samples()]
    assert 50 < assert_same(measurements) < len(measurements) - 80
    verdicts = {result["verdict"] for each in ordinary_results(measurements) for result in each or ()}
    assert verdicts == {"compliant", "non_compliant"}


def test_sensors_with_other_signals_and_axes_are_not_mixed_up(plant):
    product, sensor = plant
    backwards = replace(sensor, id="backwards", axis=AXIS[::-1].tobytes())
    percent = replace(sensor, id="percent", signal="reflectance_percent")
    measurements = [
        (product, own, raw, False)
        for spectra in (scan(81 + seed / 10, seed=seed) for seed in range(20))
        for own, raw in (
            (sensor, RawValues(spectra, None, None)),
            (backwards, RawValues(spectra[:, ::-1], None, None)),
            (sensor, RawValues(spectra[:, ::-1], AXIS[::-1], None)),
            (percent, RawValues(100 * 10**-spectra, None, None)),
            (percent, RawValues(10**-spectra, None, None, "reflectance")),
            (percent, RawValues(10**-spectra, None, None)),  # A fraction that is taken for percent.
            (sensor, RawValues(spectra[:, :100], None, None)),
        )
    ]
    assert 90 <= assert_same(measurements) <= 100


def test_controls_stuck_sensors_and_posted_predictions_never_take_the_shortcut(plant):
    raws = [RawValues(scan(seed=seed), None, None) for seed in range(10)]
    assert assert_same([(*plant, each, False) for each in raws]) > 0
    assert assert_same([(*plant, each, True) for each in raws]) == 0
    for changes in ({"repeats": 30}, {"predicted": {"fat": [82.0]}}):
        assert assert_same([(*plant, replace(each, **changes), False) for each in raws]) == 0


def with_limits(analyte, change):
    return replace(analyte, limits=[change(each) for each in analyte.limits])


def with_biased_second_test(limit):
    line = replace(limit.thresholds.line, intercept=limit.thresholds.line.intercept + 1)
    return replace(limit, second_test=limit.with_line(line).thresholds)


@pytest.mark.parametrize(
    ("change", "has_ordinary"),
    [
        (lambda each: replace(each, hold="An alarm is open."), False),
        (lambda each: with_limits(each, lambda limit: limit.with_line(None, "There is no line.")), False),
        (lambda each: with_limits(each, with_biased_second_test), True),
        (lambda each: replace(each, limits=[], warnings=["A check is due."], marks={"alarm_id": "a"}), True),
    ],
    ids=["hold", "obstacle", "second test", "warning"],
)
def test_state_of_one_sensor_applies_to_it_alone(plant, change, has_ordinary):
    product, sensor = plant
    first, *others = product.analytes
    product, other = replace(product, by_sensor={"other": [change(first), *others]}), replace(sensor, id="other")
    raws = [RawValues(each, None, None) for each in samples()[:150]]
    alone = assert_same([(product, sensor, each, False) for each in raws])
    both = assert_same([(product, own, each, False) for each in raws for own in (sensor, other)])
    assert (both > alone) == has_ordinary
