import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from typer.testing import CliRunner

from assayline.cli import app
from tests.support.api import ADMIN_KEY, Api, ok, problem, unique
from tests.support.cheese import FDM, Cheese, pairs
from tests.support.console import Visitor
from tests.support.laboratory import Checked, noise
from tests.support.servers import clean_environment
from tests.support.simulated import as_csv, butter


@pytest.fixture
def checked(plant):
    return Checked.new(plant.api)


def waits(response):
    """Check that a change was held back, and return the address of its request."""
    problem(response, 409, "approval_required", "Nothing has changed yet")
    return response.headers["location"]


def revise(api, checked, **body):
    return api.post(f"/v1/limits/{checked.line.limit['id']}/recompute", json=body)


def forms_with_reason(page):
    return set(re.findall(r'id="([\w-]+)-reason" name="reason"', page))


def test_settings_change_one_at_a_time_and_are_checked(plant):
    api = plant.api
    assert (
        ok(api.post("/v1/plant", json={"name": "Dairy", "time_zone": "europe/madrid"}))["time_zone"] == "Europe/Madrid"
    )
    for zone in ("Madrid", "../../etc/passwd", "localtime"):
        problem(api.post("/v1/plant", json={"time_zone": zone}), 422, None, "Europe/Madrid")
    plant.require(reason=True)
    assert list(ok(api.get("/v1/plant")).values()) == ["Dairy", "Europe/Madrid", True, False]
    with Visitor(plant.url) as admin:
        form = {"name": "", "time_zone": "UTC", "requires_reason": "false", "requires_approval": "false"}
        assert "requires a reason" in admin.submit("/admin/plant", "plant", **form).text
        admin.follow(admin.submit("/admin/plant", "plant", reason="Sold", **form))
    [entry] = api.items("/v1/audit", kind="plant", newest_first=True, limit=1)
    assert entry["summary"] == (
        "Plant settings changed: name Dairy → none, time zone Europe/Madrid → UTC, requires reason yes → no"
    )


def test_changes_need_a_reason_from_a_field_or_the_header_and_routine_does_not(plant, checked):
    api, name = plant.api, unique("probe")
    plant.require(reason=True)
    problem(revise(api, checked, value=81, reason=" "), 422, "reason_required", "X-Reason")
    problem(api.post("/v1/sensors", json={"name": name}), 422, "reason_required")
    problem(api.recalibrate(checked.line.calibration), 422, "reason_required")
    problem(api.post("/v1/sensors", json={"name": name}, headers={"X-Reason": "x" * 2001}), 422, "invalid_reason")
    ok(api.post("/v1/sensors", json={"name": name}, headers={"X-Reason": "Línea nueva".encode()}), 201)
    assert [each["reason"] for each in api.items("/v1/audit", sensor=name)] == ["Línea nueva"]
    assert ok(revise(api, checked, value=81, reason="Contract"))["revision"] == 2
    checked.lab(80.0, sample="a")
    rows = [{**checked.subject, "sample": sample, "value": 81.0} for sample in "ab"]
    items = ok(api.post("/v1/lab-results/batch", json={"lab_results": rows}))["items"]
    assert ([each["status"] for each in items], items[0]["error"]["code"]) == ([422, 201], "reason_required")


def test_console_shows_the_reason_box_only_where_it_is_needed(plant, checked):
    version, name = f"/calibrations/{checked.line.calibration['id']}", unique("probe")
    with Visitor(plant.url) as admin:
        assert forms_with_reason(admin.page("/admin/users")) == set()
        plant.require(reason=True)
        assert forms_with_reason(admin.page("/admin/users")) == {"user"}
        assert "recalibrate" in forms_with_reason(admin.page(version))
        assert forms_with_reason(admin.page("/studies") + admin.page("/measurements/new")) == set()
        assert "Say why you make this one" in admin.submit("/admin/sensors", "sensor", name=name).text
        admin.follow(admin.submit("/admin/sensors", "sensor", name=name, reason="<b>New</b>"))
        assert "Reason: &lt;b&gt;New" in admin.page("/admin/audit", sensor=name)


def test_limit_waits_for_a_second_person_and_both_are_in_the_trail(plant, checked):
    api, second = plant.api, plant.new_admin(name="second")
    plant.require(approval=True, reason=True)
    problem(revise(api, checked, value=8000, reason="Typo"), 409, "implausible_change")
    problem(revise(api, checked, value=83), 422, "reason_required")
    request = waits(revise(api, checked, value=83, reason="Contract"))
    assert waits(revise(api, checked, value=83, reason="Contract")) == request, "a retry is the same request"
    assert checked.measure(82.0)["verdict"] == "compliant"
    [pending] = second.items("/v1/approvals", status="pending")
    assert pending["changes"][0]["summary"].endswith("minimum, value 80 % → 83 %")
    problem(api.post(f"{request}/approve"), 403, "same_person")
    with ThreadPoolExecutor(3) as pool:
        assert sorted(each.status_code for each in pool.map(second.post, [f"{request}/approve"] * 3)) == [200, 409, 409]
    assert checked.measure(82.0)["verdict"] == "non_compliant"
    entries = api.items("/v1/audit", product=checked.line.product)[-3:]
    assert [(each["action"], each["actor"], each["reason"]) for each in entries] == [
        ("approval.requested", "admin", "Contract"),
        ("approval.approved", "second", None),
        ("limit.recomputed", "admin", "Contract"),
    ]
    assert entries[-1]["summary"].endswith("(approved by second)")
    for statement in ("UPDATE approvals SET status = 'pending'", "DELETE FROM approvals"):
        with pytest.raises(psycopg.errors.RestrictViolation):
            plant.sql.execute(statement)


def test_new_limits_and_retirements_wait_and_can_be_declined_or_withdrawn(plant, checked):
    api, second, product = plant.api, plant.new_admin(), checked.line.product
    plant.require(approval=True)
    retire = f"/v1/limits/{checked.line.limit['id']}/retire"
    declined = waits(api.post(retire))
    assert ok(second.post(f"{declined}/decline", json={"reason": "Still needed"}))["note"] == "Still needed"
    problem(second.post(f"{declined}/approve"), 409, "approval_decided")
    assert ok(api.post(f"{waits(api.set_limit(product, analyte='slat'))}/decline"))["status"] == "withdrawn"
    assert "slat" not in api.get("/v1/products").text
    for request in [waits(api.set_limit(product, kind="maximum", value=85)), waits(api.post(retire))]:
        ok(second.post(f"{request}/approve"))
    assert [(each["kind"], each["value"]) for each in api.items("/v1/limits", product=product)] == [("maximum", 85)]


def test_activation_waits_and_outdates_the_requests_that_counted_on_the_old_state(plant, checked):
    api, second, first = plant.api, plant.new_admin(), checked.line.calibration
    two, three = (ok(api.recalibrate(first)) for _ in range(2))
    plant.require(approval=True)
    ok(api.activate(first))  # It is live already, so nothing changes.
    winner, loser = waits(revise(api, checked, value=81)), waits(revise(api, checked, alpha=0.01))
    ok(second.post(f"{winner}/approve"))
    problem(second.post(f"{loser}/approve"), 409, "approval_stale", "limit has changed")
    winner, *losers = waits(api.activate(two)), waits(api.activate(three)), waits(revise(api, checked, value=79))
    assert checked.result()["version"] == 1
    ok(second.post(f"{winner}/approve"))
    assert checked.result()["version"] == 2
    for loser in losers:
        problem(second.post(f"{loser}/approve"), 409, "approval_stale", "live version has changed")
        assert ok(api.get(loser))["status"] == "stale"
    entry = api.items("/v1/audit", action="calibration.activated", product=checked.line.product)[-1]
    assert "version 1 → 2" in entry["summary"]


def test_correction_waits_in_both_directions_and_its_entry_has_the_amount(plant, checked):
    api, second = plant.api, plant.new_admin()
    checked.analyse(0.8 + 2 * noise(12))
    plant.require(approval=True)
    correction, before = ok(checked.correct(), 201), checked.result()["concentration"]
    path = f"/v1/corrections/{correction['id']}"
    request = waits(api.post(f"{path}/activate"))
    assert checked.result()["concentration"] == before
    ok(second.post(f"{request}/approve"))
    moved = checked.result()["concentration"] - before
    ok(second.post(f"{waits(api.post(f'{path}/deactivate'))}/approve"))
    made, on, off = api.items("/v1/audit", kind="correction", sensor=checked.line.sensor, **checked.subject)
    assert made["details"]["shift"] == on["details"]["after"]["shift"] == pytest.approx(moved, abs=0.005)
    assert moved == pytest.approx(-0.8, abs=0.05)
    assert (off["details"]["before"], checked.result()["concentration"]) == (on["details"]["after"], before)


def test_one_person_cannot_be_two(plant, checked):
    user, other = plant.new_user(), plant.new_user()
    namesake = plant.new_admin(name=user["name"].upper())
    with Visitor(plant.url, name=user["name"]) as asker, Visitor(plant.url, name=other["name"]) as approver:
        own = Api(plant.url, re.findall(r"asl_[\w-]+", asker.submit("/admin/keys", name="k", role="admin").text)[0])
        plant.require(approval=True)
        limit = f"/calibrations/{checked.line.calibration['id']}/limits/{checked.line.limit['id']}"
        page = asker.follow(asker.submit(limit, "limit", kind="minimum", value="81"))
        assert ("Nothing has changed yet" in page, ">Approve<" in page) == (True, False)
        [request] = [each["id"] for each in plant.api.items("/v1/approvals", status="pending")]
        for key in (namesake, own, Api(plant.url, own.new_key("admin")["key"])):
            problem(key.post(f"/v1/approvals/{request}/approve"), 403, "same_person")
        problem(plant.new_admin().post(f"{waits(revise(plant.api, checked, value=82))}/approve"), 403, "same_person")
        assert "<td>80 %</td><td><strong>81 %" in approver.page("/admin/approvals")
        assert "is in force" in approver.follow(approver.submit(f"/admin/approvals/{request}/approve"))
    namesake.new_sensor()
    kinds = {each["action"]: each["actor_kind"] for each in plant.api.items("/v1/audit", actor=user["name"])}
    assert (kinds["limit.recomputed"], kinds["sensor.registered"]) == ("user", "key")
    assert len(plant.api.items("/v1/audit", actor=user["name"], actor_kind="key")) == 1


def test_switching_the_rule_off_needs_the_second_admin_if_there_is_or_just_was_one(plant):
    api, off = plant.api, {"requires_approval": False}
    plant.require(approval=True)
    ok(api.post("/v1/plant", json=off))
    second = plant.new_admin()
    plant.require(approval=True)
    request = waits(api.post("/v1/plant", json=off | {"name": "Dairy"}))
    assert ok(api.get("/v1/plant"))["requires_approval"]
    ok(second.post(f"{request}/approve"))
    assert ok(api.get("/v1/plant")).items() >= (off | {"name": "Dairy"}).items()

    plant.require(approval=True)
    request = waits(second.post("/v1/plant", json=off))
    ok(api.post(f"/v1/keys/{api.items('/v1/keys', newest_first=True)[0]['id']}/revoke"))
    problem(api.post(f"{request}/approve"), 409, "approval_stale", "no longer an admin")
    problem(api.post("/v1/plant", json=off), 409, "second_admin_removed")
    command = [sys.executable, "-m", "assayline", "approvals-off", "--reason", "The deputy has left"]
    subprocess.run(command, env=clean_environment(database_url=plant.database_url), check=True)
    assert not ok(api.get("/v1/plant"))["requires_approval"]


def test_formula_waits_for_approval_and_follows_an_approved_activation(plant):
    cheese, second = Cheese(plant.api), plant.new_admin()
    newer = cheese.upload("fat", pairs(seed=1, prefix="n")[0])
    plant.require(approval=True)
    request = waits(cheese.derive())
    assert list(cheese.measure()) == ["fat", "moisture"]
    ok(second.post(f"{request}/approve"))
    change, activation = (
        waits(cheese.change(cheese.state(), formula="fat + moisture")),
        waits(plant.api.activate(newer)),
    )
    assert cheese.measure()[FDM]["version"] == 1
    assert len(ok(second.post(f"{activation}/approve"))["changes"]) == 2
    assert (cheese.measure()[FDM]["version"], cheese.state()["conservative"]) == (2, True)
    problem(second.post(f"{change}/approve"), 409, "approval_stale")
    ok(second.post(f"{waits(cheese.change(cheese.state(), formula='100 - moisture'))}/approve"))
    assert cheese.state()["formula"] == "100 - moisture"
    ok(second.post(f"{waits(plant.api.set_limit(cheese.product, analyte=FDM, value=62))}/approve"))
    in_other_unit = cheese.upload("moisture", pairs()[1], unit="g/kg")
    ok(second.post(f"{waits(plant.api.activate(in_other_unit, confirm=True, reason='Checked'))}/approve"))
    assert cheese.state()["status"] == "blocked"


def test_commands_give_a_reason_even_on_routes_without_that_field(plant, tmp_path):
    plant.require(reason=True)
    (file := tmp_path / "butter.csv").write_text(as_csv(butter()))
    calibrate = ["calibrate", str(file), "--product", unique("butter"), "--analyte", "fat", "-o", "components=5"]
    environment = {"ASSAYLINE_URL": plant.url, "ASSAYLINE_KEY": ADMIN_KEY}
    for command, kind in ((["sensor", unique("probe")], "sensor"), (calibrate, "calibration")):
        assert "requires a reason" in CliRunner().invoke(app, command, env=environment).output
        assert CliRunner().invoke(app, [*command, "--reason", "Línea 2:\r\nΔ"], env=environment).exit_code == 0
        assert "Línea 2: Δ" in [each["reason"] for each in plant.api.items("/v1/audit", kind=kind, newest_first=True)]
