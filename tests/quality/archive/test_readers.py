"""What readers of the feed are told when they reach into the archive."""

from datetime import UTC, datetime, timedelta
from uuid import UUID, uuid4

import pytest

from assayline.client import ApiError, Client
from assayline.core import size_limits
from assayline.core.errors import ConflictError
from assayline.production.feed import queries
from assayline.production.feed.export import export_csv
from assayline.production.feed.schemas import ExportRequest
from assayline.quality.replays.job import run_replay
from assayline.server.demo.butter import AXIS
from tests.support.api import ADMIN_KEY, ok, problem
from tests.support.archive import ids
from tests.support.dairy import words


def days_ago(days):
    return (datetime.now(UTC) - timedelta(days=days)).isoformat()


@pytest.fixture
def archived(plant):
    """Four measurements are archived, of which the second stays for its lab result. Three are new."""
    plant.old = plant.dairy.measure(
        [82] * 4, lot="old", sample=list("abcd"), measured_at=[None, None, None, "2099-01-01T00:00:00Z"]
    )
    plant.dairy.lab(82, sample="b")
    plant.age()
    plant.new = plant.dairy.measure([82] * 3, lot="new", sample=list("efg"))
    plant.follow()
    plant.archive()
    return plant


def test_cursor_lot_or_period_in_the_archive_is_rejected_with_the_cursor_to_go_on_from(archived):
    api, product = archived.api, archived.dairy.product
    for path in ("/v1/decisions", "/v1/decisions.csv"):
        for query in (
            *({"after": after} for after in (0, 3)),
            {"after": 1, "sample": "g"},
            {"lot": "old", "product": product},
            {"lot": "old", "newest_first": True},
            {"after": 5, "newest_first": True},
            {"since": days_ago(41)},
            {"until": days_ago(39)},
        ):
            assert problem(api.get(path, params=query), 409, "cursor_archived", "Parquet")["next"] == "4", query
        for query in (
            {"after": 4},
            {"lot": "new", "after": 0},
            {"since": days_ago(39)},
            {"newest_first": True, "limit": 3},
        ):
            answer = api.get(path, params=query)
            assert answer.is_success, query
            assert all(id_ in answer.text for id_ in ids(*archived.new)), query
            assert "archived" not in answer.text
    problem(api.get("/v1/decisions.csv"), 409, "cursor_archived", "after=4", "skip_archived=true")
    assert len(api.get("/v1/decisions.csv?skip_archived=true").text.splitlines()) == 1 + 4


def test_request_without_a_cursor_gets_what_is_left_with_a_warning(archived):
    for query, expected in (
        ({}, archived.new),
        ({"newest_first": True}, archived.new[::-1]),
        ({"sample": "a"}, []),
        ({"sample": "b"}, archived.old[1:2]),
        ({"lot": "old", "skip_archived": True}, archived.old[1:2]),
    ):
        page = ok(archived.api.get("/v1/decisions", params=query))
        assert (ids(*page["items"]), "are archived" in words(page)) == (ids(*expected), True), query


def test_client_cannot_take_a_feed_with_a_gap_for_a_whole_one(archived):
    client, warnings = Client("http://testserver", ADMIN_KEY), []
    client.request = lambda method, path, **more: answer(archived.api.request(method, f"/v1/{path}", **more))

    def answer(response):
        if response.is_error:
            raise ApiError(response.status_code, response.json()["code"], response.json()["detail"])
        return response.json()

    with client:
        assert [len(page["items"]) for page in client.decision_pages(warn=warnings.append, limit=2)] == [2, 1]
        assert len(warnings) == 1
        for options in ({"after": "1", "follow": True}, {"newest_first": True}):
            with pytest.raises(ApiError, match="reaches into the archive"):
                list(client.decision_pages(**options))


def test_page_that_the_archive_overtakes_is_rejected(plant, monkeypatch):
    plant.dairy.measure([82] * 3)
    plant.pass_time()
    read = queries.read_rows
    monkeypatch.setattr(queries, "read_rows", lambda *each: (plant.archive(), read(*each))[1])
    problem(plant.api.get("/v1/decisions"), 409, "cursor_archived")


def test_export_that_the_archive_overtakes_is_broken_off(plant, monkeypatch):
    monkeypatch.setattr(size_limits, "PAGE", 2)
    plant.dairy.measure([82] * 5)
    plant.pass_time()
    with plant.database.session() as session:
        chunks = export_csv(plant.database, session, ExportRequest())
    plant.archive()
    with pytest.raises(ConflictError):
        list(chunks)


def test_archived_id_names_its_file_on_every_route(archived):
    path, name = f"/v1/measurements/{archived.old[0]['id']}", archived.files()[0].name
    for rest in ("", "/spectra", "/reproduction", "/report", "/report.html"):
        problem(archived.api.get(path + rest), 404, "measurement_archived", name)
    problem(archived.dairy.void(archived.old[0]), 404, "measurement_archived")
    problem(archived.api.get(f"/v1/measurements/{uuid4()}"), 404, "measurement_not_found")


@pytest.mark.parametrize(("days", "warns"), [(41, True), (39, False)])
def test_replay_says_when_its_period_reaches_into_the_archive(archived, days, warns):
    body = {**archived.dairy.subject, "since": days_ago(days), "calibration_id": archived.dairy.line.calibration["id"]}
    replay = ok(archived.api.post("/v1/replays", json=body | {"wait": 0}))
    run_replay(archived.database, UUID(replay["id"]), 0)
    assert ("are archived" in words(ok(archived.api.get(f"/v1/replays/{replay['id']}"))["report"])) == warns


def test_console_shows_what_is_left_and_what_holds_the_archive_up(archived, tmp_path):
    api = archived.api
    api.post("/console/sign-in", data={"key": ADMIN_KEY, "_form": "sign-in"})
    page = api.get("/console/decisions?lot=old").text
    assert ("are archived" in page, archived.old[1]["id"] in page) == (True, True)
    assert "choose “Export: Without the archive”" in api.get("/console/decisions.csv?lot=old").text
    assert api.get("/console/decisions.csv?lot=old&skip_archived=true").headers["content-type"].startswith("text/csv")
    assert "archive&#39;s file" in api.get(f"/console/measurements/{archived.old[0]['id']}").text
    assert "needs the administrator" not in api.get("/console").text
    archived.round(folder=tmp_path / "<b>")
    assert "&lt;b&gt; does not exist" in api.get("/console").text


@pytest.mark.parametrize("names_product", [True, False])
def test_growing_log_does_not_bring_its_archived_samples_back(plant, names_product):
    dairy, lines = plant.dairy, [",".join(["sample", *map(str, AXIS)])]
    lines += [",".join([f"s{n}", *map(str, dairy.scans(82)[0])]) for n in range(4)]
    ok(dairy.set_state(mode="production", product=dairy.product))

    def send(count, **form):
        file = {"file": ("log.csv", "\n".join(lines[: count + 1]))}
        answer = ok(plant.api.post("/v1/measurements/file", data={"sensor": dairy.sensor, **form}, files=file))
        return [item.get("error", {}).get("code", item["status"]) for item in answer["items"]]

    assert send(3, product=dairy.product) == [201] * 3
    plant.pass_time()
    plant.archive()
    form = {"product": dairy.product} if names_product else {}
    assert send(3, **form) == ["request_id_reused"] * 3
    assert (send(4, **form), len(plant.stored())) == ([*["request_id_reused"] * 3, 201], 2)


def test_webhook_is_not_sent_a_period_with_a_gap(archived):
    path = f"/v1/webhooks/{ok(archived.api.post('/v1/webhooks', json={'url': 'http://127.0.0.1:1/hooks'}))['id']}/redeliver"
    problem(archived.api.post(path, json={"since": days_ago(41)}), 409, "cursor_archived")
    problem(archived.api.post(path, json={"event_id": archived.old[0]["id"]}), 404, "measurement_archived")
    ok(archived.api.post(path, json={"since": days_ago(39)}))
    assert archived.sql("SELECT decisions_after FROM webhooks").fetchone() == (4,)


def test_metrics_show_that_the_archive_has_stopped(archived, tmp_path):
    archived.round(folder=tmp_path / "absent")
    assert "assayline_archive_problems 1.0" in archived.api.get("/metrics").text
