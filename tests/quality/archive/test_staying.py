"""What stays in the database, and what stays as it was although its measurements have left."""

import re
from datetime import timedelta

import pytest

from assayline.core.settings import Settings
from assayline.production.measurements.archived_requests import archived_request_ids
from assayline.quality.archive import dropping
from assayline.quality.archive.housekeeping import remove_old_data
from tests.support.api import ok, problem
from tests.support.archive import ids
from tests.support.dairy import words


def certificate(plant, lot):
    page = plant.api.get("/v1/lots/certificate.html", params={"product": plant.dairy.product, "lot": lot})
    assert page.is_success
    return re.sub(r"\d\d:\d\d(:\d\d)?", "", page.text)  # It says when it was issued.


def test_lots_certificates_charts_and_the_audit_trail_are_as_before(plant):
    dairy = plant.dairy
    for lot in ("open", "closed"):
        measured = dairy.measure([82, 82.1, 81.9, 82.2, 82, 82], lot=lot, sample=[f"{lot} {n}" for n in range(6)])
        dairy.lab(82.05, sample=f"{lot} 1")
        ok(dairy.void(measured[2]))
    ok(dairy.dispose("closed"))
    dairy.measure([82, 79, 82], lot="closed")
    dairy.measure([82, 82], control="check")
    plant.pass_time()

    def everything():
        lists = [plant.api.items(f"/v1/{name}") for name in ("lots", "audit", "lab-results", "alarms")]
        return lists, [certificate(plant, lot) for lot in ("open", "closed")], dairy.checks()["sensors"]

    before = everything()
    assert (plant.archive(), len(plant.stored()), dairy.lot("closed")["late_measurements"]) == (17, 8, 3)
    assert everything() == before


def test_open_lot_that_is_added_up_again_keeps_its_archived_failures(plant):
    dairy = plant.dairy
    dairy.measure([78.5, 78.6, 78.4, 78.5, 78.5, 78.6], lot="L")
    plant.pass_time()
    dairy.measure([80.6, 80.7, 80.6], lot="L")
    expected = dairy.lot("L")
    [slip] = dairy.measure([84], lot="L")
    assert (plant.archive(file_rows=4), expected["verdict"]) == (6, "non_compliant")
    ok(dairy.void(slip))
    assert dairy.lot("L") | {"voided": 0, "warnings": []} == expected | {"warnings": []}


def test_new_limit_and_late_lab_value_still_hold_a_lot_that_is_archived(plant):
    dairy = plant.dairy
    dairy.measure([81, 81.1, 81], lot="lean")
    dairy.measure([83, 83.1, 83], lot="sampled")
    code = ok(plant.api.post("/v1/grab-samples", json={"sensor": dairy.sensor}))["sample"]
    plant.pass_time()
    plant.archive()
    assert [dairy.lot(name)["verdict"] for name in ("lean", "sampled")] == ["compliant"] * 2
    dairy.lab(79.5, sample=code)
    ok(dairy.revise(value=82, confirm=True, reason="A new customer"))
    assert [dairy.lot(name)["verdict"] for name in ("lean", "sampled")] == ["indeterminate"] * 2


def test_measurements_with_lab_results_stay_with_their_spectra_and_are_in_the_file_too(plant):
    dairy = plant.dairy
    by_id, by_name, *others = dairy.measure([82] * 5, sample=[None, "named", "plain", None, None])
    dairy.lab(82, measurement_id=by_id["id"])
    dairy.lab(82, sample="named")
    latest = plant.pass_time()
    plant.archive()
    assert (plant.stored(), plant.archived()) == (ids(by_id, by_name, latest), ids(by_id, by_name, *others))
    assert ok(plant.api.get(f"/v1/measurements/{by_name['id']}/reproduction"))["matches"]
    assert plant.sql("SELECT count(*) FROM spectra").fetchone() == (3,)
    assert "can no longer be voided" in problem(dairy.void(by_id), 409, "measurement_archived")["detail"]


def test_one_lab_result_does_not_keep_everything_from_a_gateway_that_sends_one_name(plant):
    measured = plant.dairy.measure([82] * 8, sample="export")
    plant.dairy.lab(82, measurement_id=measured[3]["id"])
    latest = plant.pass_time()
    plant.archive()
    assert plant.stored() == ids(measured[3], latest)


def test_lab_value_for_a_reused_name_goes_on_holding_the_lots_that_it_may_be_for(plant):
    dairy, lots = plant.dairy, ("first", "second", "third")
    for lot in lots:
        dairy.measure([82, 82.1, 82, 82], lot=lot, sample=["A", "A", None, None])
    dairy.lab(79.5, sample="A")
    plant.pass_time()
    before = [dairy.lot(lot) for lot in lots]
    plant.archive()
    assert ([dairy.lot(lot) for lot in lots], len(plant.stored())) == (before, 6)
    assert {each["verdict"] for each in before} == {"indeterminate"}


@pytest.mark.parametrize("by", ["measurement_id", "sample"])
def test_lab_result_that_arrives_during_the_move_keeps_its_measurement(plant, monkeypatch, by):
    first, *_ = plant.dairy.measure([82] * 3, sample=["a", "b", "c"])
    latest, read = plant.pass_time(), dropping.positions_in

    def report_and_read(path):
        plant.dairy.lab(82, **{by: first["id"] if by == "measurement_id" else "a"})
        return read(path)

    monkeypatch.setattr(dropping, "positions_in", report_and_read)
    plant.archive()
    assert plant.stored() == ids(first, latest)


def test_lab_result_that_comes_too_late_is_told_so(plant):
    [gone] = plant.dairy.measure([82], sample="a")
    plant.pass_time()
    plant.archive()
    body = {"measurement_id": gone["id"], "analyte": "fat", "value": 79}
    problem(plant.api.post("/v1/lab-results", json=body), 404, "measurement_archived")
    assert "counts for no lot" in words(plant.dairy.lab(79, sample="a"))


def test_idle_sensor_keeps_its_latest_measurements_and_retries_until_it_goes_on(plant):
    dairy, scans = plant.dairy, [plant.dairy.scans(82) for _ in range(6)]
    old = dairy.post(scans, request_id=list("abcdef"))
    plant.age()
    plant.follow()
    assert (plant.archive(last_arrivals=3), plant.stored()) == (6, ids(*old[3:]))
    assert plant.api.items("/v1/overview")[0]["measurement"]["id"] == old[-1]["id"]
    assert ids(*dairy.post(scans[3:], request_id=list("def"))) == ids(*old[3:])
    new = dairy.measure([82] * 3)
    plant.follow()
    plant.sweep_is_due()
    assert (plant.archive(last_arrivals=3), plant.stored()) == (0, ids(*new))


def test_last_runs_of_a_product_and_of_a_control_sample_stay(plant):
    dairy = plant.dairy
    controls, run = dairy.measure([82] * 4, control="check"), dairy.measure([82] * 4)
    ok(dairy.set_state(mode="idle", product=dairy.product))
    dairy.run(None, None)
    latest = plant.pass_time()
    plant.archive(last_of_product=3)
    assert plant.stored() == ids(*controls[2:], *run[1:], latest)


def test_leftovers_of_a_file_that_was_moved_away_stay(plant):
    plant.dairy.measure([82] * 2)
    plant.pass_time()
    plant.archive(last_arrivals=100)
    plant.pass_time()
    plant.archive(last_arrivals=100)
    min(plant.files(), key=lambda each: each.name).unlink()
    plant.sweep_is_due()
    before = plant.stored()
    assert (plant.archive(), plant.stored()) == (0, before[:2] + before[3:])


def test_archive_waits_aloud_for_the_worker_a_webhook_and_mqtt(plant):
    hook = ok(plant.api.post("/v1/webhooks", json={"url": "http://127.0.0.1:1/hooks"}))["id"]
    old = plant.dairy.measure([79] * 3)
    plant.age()
    plant.sql("UPDATE webhooks SET decisions_after = 1, disabled = true")
    plant.sql("INSERT INTO cursors VALUES ('mqtt_decisions', 2)")
    plant.stopped("the worker's task")
    plant.follow()
    plant.stopped(hook, "remove it")
    plant.sql("UPDATE webhooks SET decisions_after = 3")
    plant.stopped("forget-mqtt")
    plant.sql("UPDATE cursors SET position = 3")
    ok(plant.api.post(f"/v1/webhooks/{hook}/redeliver", json={"event_id": old[0]["id"]}))
    assert (plant.archive(), plant.stored()) == (3, ids(old[0], old[2]))


def test_void_leaves_the_archived_failures_in_a_trend(plant):
    dairy = plant.dairy
    *_, slip, _ = dairy.measure([79, 79, 79, 82])
    with plant.connection.transaction():
        plant.sql("SET LOCAL session_replication_role = replica")
        plant.sql(
            "UPDATE measurements SET received_at = now() - interval '2 days', measured_at = now() - interval '2 days'"
        )
    plant.follow()
    plant.sql("INSERT INTO cursors VALUES ('mqtt_decisions', 2)")
    assert plant.round(age=timedelta(days=1), file_rows=2).measurements == 2
    ok(dairy.void(slip))
    trends = ok(
        plant.api.get(
            "/v1/overview/trends", params={"sensor": dairy.sensor, "product": dairy.product, "period": "week"}
        )
    )
    [step] = trends["analytes"]["fat"]
    assert (step["decided"], step["non_compliant"], step["mean"]) == (3, 2, pytest.approx(80, abs=0.3))


def test_spectra_that_retention_has_deleted_are_null_in_the_file(plant):
    first, second = plant.dairy.measure([82] * 2)
    plant.age(20, of=[first])
    plant.follow()
    settings = Settings(archive_after_days=30, archive_dir=plant.folder, spectra_retention_days=10)
    remove_old_data(plant.database, settings)
    plant.age()
    remove_old_data(plant.database, settings)
    found = plant.query("SELECT id, len(spectra), verdict FROM archive ORDER BY position")
    assert found == [(first["id"], None, "compliant"), (second["id"], 3, "compliant")]


def test_ids_of_samples_from_files_are_remembered_while_they_are_sent_again(plant):
    given = ["file/" + "a" * 32, "log.csv/" + "b" * 16, "plain"]
    plant.dairy.measure([82] * 3, request_id=given)
    plant.pass_time()
    plant.archive()
    [(sensor_id,)] = plant.sql("SELECT id FROM sensors")

    def known(sent):
        with plant.database.session.begin() as session:
            return archived_request_ids(session, sensor_id, sent)

    assert known(given) == set(given[:2])
    plant.sql("UPDATE archived_requests SET seen_on = seen_on - 401")
    known(given[:1])
    plant.sweep_is_due()
    plant.archive()
    assert known(given) == {given[0]}
