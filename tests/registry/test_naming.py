"""Renaming and retiring lose nothing, and lock no gateway out."""

from datetime import UTC, datetime, timedelta

import psycopg
import pytest

from tests.support.api import Api, ok, problem, unique


def tiles(api):
    return [each["sensor"] for each in api.items("/v1/overview")]


def test_renamed_sensor_and_product_keep_their_history_keys_and_old_names(api, service, line):
    key, body = api.new_key("gateway", sensor=line.sensor), line.body(request_id="r", lot="L")
    first = ok(api.post("/v1/measurements", json=body), 201)
    sensor, product = unique("Line/2"), unique("Salted")
    ok(api.post(f"/v1/sensors/{line.sensor}/rename", json={"name": sensor}))
    ok(api.post(f"/v1/products/{line.product}/rename", json={"name": product}))
    with Api(service.url, key["key"]) as gateway:
        assert ok(gateway.post("/v1/measurements", json=body), 200) == first | {"sensor": sensor, "product": product}
        for each in (line, line._replace(sensor=sensor, product=product)):
            assert ok(gateway.measure(each, lot="L"), 201).items() >= {"sensor": sensor, "product": product}.items()
        ok(gateway.post(f"/v1/sensors/{line.sensor}/state", json={"mode": "production"}))
    assert [(each["product"], each["measurements"]) for each in api.items("/v1/lots", product=line.product)] == [
        (product, 3)
    ]
    assert len(api.items("/v1/limits", product=line.product)) == len(api.items("/v1/limits", product=product)) == 1
    problem(api.post("/v1/sensors", json={"name": line.sensor}), 409, "sensor_exists", "former name")
    problem(api.post(f"/v1/sensors/{api.new_sensor()}/rename", json={"name": sensor.upper()}), 409, "sensor_exists")
    assert ok(api.post(f"/v1/sensors/{sensor}/rename", json={"name": line.sensor}))["former_names"] == [sensor.lower()]


@pytest.mark.parametrize("kind", ["sensor", "product"])
def test_retired_one_takes_only_its_backlog_until_it_is_reinstated(api, line, kind):
    path, earlier = f"/v1/{kind}s/{getattr(line, kind)}", datetime.now(UTC) - timedelta(minutes=5)
    assert ok(api.post(f"{path}/retire", json={"reason": "Mistyped"}))["retired_at"]
    assert (line.sensor in tiles(api)) == (kind == "product")
    problem(api.measure(line), 409, f"{kind}_retired")
    problem(api.post(f"/v1/sensors/{line.sensor}/state", json={"product": line.product}), 409, f"{kind}_retired")
    batch = [line.body(measured_at=earlier.isoformat()), line.body()]
    answers = ok(api.post("/v1/measurements/batch", json={"measurements": batch}))["items"]
    assert [each["status"] for each in answers] == [201, 409]
    assert ok(api.post(f"{path}/reinstate"))["retired_at"] is None
    ok(api.measure(line), 201)
    assert line.sensor in tiles(api)


def test_database_still_refuses_to_change_what_a_sensor_s_spectra_mean(sql, fixed_line):
    for statement in ("UPDATE sensors SET signal = 'reflectance'", "DELETE FROM sensors", "DELETE FROM products"):
        with pytest.raises(psycopg.errors.RestrictViolation):
            sql.execute(statement)


def test_former_names_serve_for_lab_results_keys_recalibrations_and_shared_calibrations(api, line):
    measurement, user = ok(api.measure(line), 201), unique("salted")
    sample = ok(api.post("/v1/grab-samples", json={"sensor": line.sensor}))["sample"]
    [copy] = ok(api.post("/v1/calibrations/share", json={"source": line.product, "product": user}))["items"]
    ok(api.activate(copy))
    sensor = ok(api.post(f"/v1/sensors/{line.sensor}/rename", json={"name": unique("line")}))["name"]
    ok(api.post(f"/v1/products/{line.product}/rename", json={"name": unique("plain")}))
    for subject in ({"sample": sample}, {"measurement_id": measurement["id"]}):
        body = {"product": line.product, "analyte": "fat", "value": 81, **subject}
        assert ok(api.post("/v1/lab-results", json=body))["matched"]
    assert api.new_key("gateway", sensor=line.sensor)["sensor"] == sensor
    assert ok(api.recalibrate(line.calibration, product=line.product))["version"] == 2
    assert len(api.items("/v1/shared-calibrations", product=line.product)) == 1


def test_state_warns_that_its_product_was_retired(api, line):
    ok(api.post(f"/v1/sensors/{line.sensor}/state", json={"product": line.product}))
    ok(api.post(f"/v1/products/{line.product}/retire", json={"reason": "No longer made"}))
    assert "is retired" in ok(api.post(f"/v1/sensors/{line.sensor}/state", json={"lot": "next"}))["warnings"][0]
