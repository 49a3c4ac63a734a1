"""`/metrics` during an outage, and its figures of the worker, the followers, MQTT and the webhooks."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import psutil
import psycopg
import pytest
from prometheus_client.parser import text_string_to_metric_families

from assayline.core.middleware import prometheus_text
from assayline.server.metrics.figures import MAX_COUNTED
from assayline.server.metrics.monitor import REFRESH_SECONDS
from tests.support.api import ADMIN_KEY, Api, ok, problem
from tests.support.jobs import queue_small_fit
from tests.support.processes import broker_in, running
from tests.support.servers import Service, wait_for


def scrape(api):
    """Return the samples, each keyed by its name without the prefix and by its labels' values in order of name."""
    response = api.get("/metrics")
    assert response.status_code == 200, response.text
    return {
        (sample.name.removeprefix("assayline_"), *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


@pytest.fixture(scope="module")
def plant(new_database, receiver, tmp_path_factory):
    """A service with two server processes, no job worker, webhooks and MQTT."""
    url, folder = new_database(), tmp_path_factory.mktemp("plant")
    broker = broker_in(folder)
    settings = {"database_url": url, "admin_key": ADMIN_KEY, "webhook_targets": receiver.url, "mqtt_url": broker.url}
    with (
        Service("--no-jobs", "--workers", 2, mqtt_key=ADMIN_KEY, **settings) as service,
        Api(service.url) as api,
        psycopg.connect(url, autocommit=True) as sql,
    ):
        api.headers["Connection"] = "close"  # Each request may then reach either process.
        with running("worker", folder / "log", database_url=url):
            line = api.new_line()
        yield SimpleNamespace(api=api, url=url, sql=sql, line=line, broker=broker, service=service)
        assert "Unexpected error" not in service.output, service.output


@contextmanager
def down(plant):
    name = plant.sql.info.dbname
    with psycopg.connect(plant.url, dbname="postgres", autocommit=True) as outside:
        outside.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        others = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s AND pid <> %s"
        outside.execute(others, [name, plant.sql.info.backend_pid])
        try:
            yield
        finally:
            outside.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")


@contextmanager
def hung(plant):
    query = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    frozen = []
    try:
        for [pid] in plant.sql.execute(query).fetchall():
            with suppress(psutil.NoSuchProcess):
                frozen.append(psutil.Process(pid))
                frozen[-1].suspend()
        yield
    finally:
        for backend in frozen:
            with suppress(psutil.NoSuchProcess):
                backend.resume()


def test_worker_jobs_and_followers(plant, tmp_path):
    api = plant.api
    for gap in (0, 1_000_000, 0):
        plant.sql.execute(
            "SELECT setval(s, nextval(s) + %s) FROM pg_get_serial_sequence('measurements', 'position') s", [gap]
        )
        ok(api.measure(plant.line))
    queue_small_fit(api)
    plant.sql.execute("UPDATE procrastinate_events SET at = at - interval '1 hour'")
    plant.sql.execute("INSERT INTO cursors VALUES ('of_a_later_release', 0)")
    figures = scrape(api)
    assert (figures["workers_alive",], figures["jobs_waiting", "unsorted"]) == (0, 1)
    assert figures["oldest_waiting_job_seconds", "unsorted"] >= 3600
    followers = ("review", "lots", "trends", "line_alarms")
    for cursor in (*followers, "of_a_later_release"):
        assert figures["cursor_lag_events", cursor, "decisions"] == 3
        assert figures["cursor_lag_seconds", cursor, "decisions"] > 0

    with running("worker", tmp_path / "log", database_url=plant.url):
        figures = wait_for(lambda: (now := scrape(api))["jobs_running", "short"] == 1 and now)
        assert (figures["workers_alive",], figures["jobs_waiting", "unsorted"]) == (1, 0)
        lags = [(f"cursor_lag_{unit}", each, "decisions") for each in followers for unit in ("events", "seconds")]
        wait_for(lambda: not any(map(scrape(api).get, lags)))
    assert scrape(api)["workers_alive",] == 0


def test_mqtt_is_behind_only_while_it_is_not_connected(plant):
    def state():
        figures = scrape(plant.api)
        return figures["mqtt_connected",], figures.get(("mqtt_lag_events", "decisions"))

    before = wait_for(lambda: (now := state())[1] is not None and now)
    ok(plant.api.measure(plant.line))
    assert state() == (0, before[1] + 1)
    assert scrape(plant.api)["mqtt_inbound_lag_seconds",] > 0
    with plant.broker:
        wait_for(lambda: state() == (1, 0))
        wait_for(lambda: scrape(plant.api)["mqtt_inbound_lag_seconds",] == 0)
        assert {key[0] for key in scrape(plant.api) if "mqtt_handled_until" in key} == {"cursor_position"}
    wait_for(lambda: state()[0] == 0)


def test_webhook_shows_its_lag_and_parked_events_but_not_its_url(plant, receiver):
    api, answer = plant.api, [400]
    receiver.answers["/metered?token=hush"] = lambda _: (answer[0], {})
    body = {"url": f"{receiver.url}/metered?token=hush", "events": ["decision.compliant"]}
    hook = ok(api.post("/v1/webhooks", json=body), 201)["id"]
    ok(api.measure(plant.line))
    wait_for(lambda: scrape(api)["webhook_parked_events", hook] == 1)
    answer[0] = 503
    for _ in range(2):
        ok(api.measure(plant.line))
    figures = scrape(api)
    assert (figures["webhook_lag_events", "decisions", hook], figures["webhook_disabled", hook]) == (2, 0)
    assert min(figures["webhook_lag_seconds", "decisions", hook], figures["webhook_failures", hook]) > 0
    assert "hush" not in api.get("/metrics").text

    # The parked event now points into a gap, as if its measurement had been deleted. Its successor is not sent twice.
    plant.sql.execute("UPDATE parked_events SET position = 1000")
    answer[0] = 204
    ok(api.post(f"/v1/webhooks/{hook}/redeliver", json={}))
    keys = ("webhook_parked_events", hook), ("webhook_lag_events", "decisions", hook)
    wait_for(lambda: not any(map(scrape(api).get, keys)))
    assert "is no longer stored" in plant.service.output
    assert len({each["data"]["id"] for each in receiver.taken("/metered?token=hush")}) == 2
    ok(api.post(f"/v1/webhooks/{hook}/remove"))
    assert hook not in api.get("/metrics").text


@pytest.mark.parametrize("outage", [down, hung])
def test_outage_is_reported_to_valid_keys_and_to_no_others(plant, outage):
    api = plant.api

    def get(key):
        return api.get("/metrics", headers={"Authorization": f"Bearer {key}"}, timeout=9)

    unused, revoked, gateway = api.new_key("reader"), api.new_key("reader"), api.new_key("gateway")
    expiring = api.new_key("reader", expires_at=(datetime.now(UTC) + timedelta(seconds=2)).isoformat())
    assert get(revoked["key"]).status_code == 200
    ok(api.post(f"/v1/keys/{revoked['id']}/revoke"))
    problem(get("unknown"), 401, "invalid_key")
    time.sleep(2 * REFRESH_SECONDS)  # Each process learns of the keys by itself, with no request.
    with outage(plant):
        text = get(unused["key"]).text
        assert "assayline_database_up 0.0" in text
        assert ("assayline_request_seconds" in text, "assayline_workers_alive" in text) == (True, False)
        problem(get("unknown"), 503, "database_unavailable")
        problem(get(revoked["key"]), 401, "invalid_key")
        if outage is down:  # Each answer takes two seconds otherwise.
            problem(get(expiring["key"]), 401, "expired_key")
            problem(get(gateway["key"]), 403, "wrong_role")
    wait_for(lambda: scrape(api)["database_up",] == 1)


def test_lag_beyond_the_counted_events_comes_from_the_positions(plant):
    [[head]] = plant.sql.execute("SELECT coalesce(max(position), 0) FROM measurements")
    ok(plant.api.measure(plant.line))
    columns = "measured_at, received_at, sensor_id, product_id, replicates, verdict, results"
    plant.sql.execute(
        f"INSERT INTO measurements (id, {columns}) SELECT gen_random_uuid(), {columns} "
        f"FROM (SELECT * FROM measurements LIMIT 1) AS first, generate_series(1, {MAX_COUNTED + 6})"
    )
    plant.sql.execute("INSERT INTO cursors VALUES ('far_behind', %s)", [head])
    assert scrape(plant.api)["cursor_lag_events", "far_behind", "decisions"] == MAX_COUNTED + 7


def test_queue_length_of_a_dead_server_process_no_longer_counts(tmp_path, monkeypatch):
    code = "import prometheus_client as p; p.Gauge('queued', '', multiprocess_mode='livesum').set(7); print(); input()"
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", code], env=os.environ, **pipes) as server:
        server.stdout.readline()
        assert b"queued 7.0" in prometheus_text([])
        server.kill()
    assert b"queued 7.0" not in prometheus_text([])
