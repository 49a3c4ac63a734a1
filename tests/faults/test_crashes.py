"""Processes die under load. What was acknowledged is stored, and a retry never doubles it."""

import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
import pytest

from assayline.core.libpq import TIMEOUT_SECONDS
from assayline.core.write_probe import REUSE_SECONDS
from tests.support.api import ADMIN_KEY, Api, ok, problem, unique
from tests.support.console import Visitor
from tests.support.load import Gateways
from tests.support.servers import Service, is_alive, wait_for


def kill(*processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def kill_postgres(postmaster):
    kill(postmaster, *postmaster.children())


@pytest.mark.slow
def test_nothing_is_lost_or_doubled_when_each_process_is_killed_in_turn(tmp_path):
    def start(port=None):
        return Service("--no-jobs" if port else "--jobs", "--data-dir", tmp_path, port=port, admin_key=ADMIN_KEY)

    with start() as first, Api(first.url) as api:
        line = api.new_line()
        with Gateways(line, first.url) as gateways:
            gateways.wait_for_more()
            kill(first.child("worker"))
            gateways.wait_for_more()
            assert gateways.refusals == []

            kill_postgres(first.child("-D"))
            wait_for(lambda: gateways.refusals)
            gateways.wait_for_more()
            assert max(gateways.refusals) < 0.8 * TIMEOUT_SECONDS, "the 503 came from a timeout"
            ok(api.recalibrate(line.calibration), 201)

            # The service alone: its worker must follow it, and the next one takes its database over.
            postmaster, worker = first.child("-D"), first.child("worker")
            first.process.kill()
            wait_for(lambda: not is_alive(worker))
            with start(first.port) as second:
                gateways.wait_for_more()
                assert is_alive(postmaster)

                # Everything at once, as in a power cut, but for the page cache.
                kill(psutil.Process(second.process.pid), *second.descendants())
                kill_postgres(postmaster)
                with start(first.port):
                    gateways.wait_for_more()
                    gateways.finish()
                    gateways.assert_stored_exactly_once(api.whole_feed())


@pytest.mark.slow
def test_database_that_hangs_gives_503_and_then_recovers(api, sql, service, fixed_line):
    line = fixed_line._replace(sensor=api.new_sensor())
    with Gateways(line, service.url) as gateways:
        gateways.wait_for_more()
        writers = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND query LIKE '%WITH live AS%'"
        [writer] = [psutil.Process(pid) for [pid] in sql.execute(writers) if pid != sql.info.backend_pid]
        writer.suspend()
        try:
            wait_for(lambda: gateways.refusals, 20)
            assert api.get("/health/live").status_code == 200
        finally:
            writer.resume()
        gateways.wait_for_more()
    gateways.assert_stored_exactly_once(api.whole_feed(sensor=line.sensor))


@contextmanager
def frozen(postmaster):
    postmaster.suspend()
    processes = [postmaster, *postmaster.children()]
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


@pytest.mark.slow
def test_no_request_hangs_with_the_whole_database_and_all_of_them_recover(tmp_path, receiver):
    with (
        Service("--data-dir", tmp_path, admin_key=ADMIN_KEY, webhook_targets=receiver.url) as service,
        Api(service.url) as api,
        Api(service.url, "an-unknown-key") as stranger,
        Visitor(service.url) as visitor,
        ThreadPoolExecutor(72) as pool,
    ):
        line, hook = api.new_line(), {"url": f"{receiver.url}/hooks/hang", "events": ["decision.compliant"]}
        ok(api.post("/v1/webhooks", json=hook), 201)
        kinds = [
            lambda: api.get("/v1/decisions", timeout=30),
            lambda: api.post("/v1/sensors", json={"name": unique("probe")}, timeout=30),
            lambda: api.post("/v1/measurements", json=line.body(), timeout=30),
            lambda: api.get("/health/ready", timeout=30),
            lambda: visitor.get("/console/lots", timeout=30),
            lambda: stranger.get("/v1/sensors", timeout=30),
        ]

        def statuses():
            """Make more requests at once than the service has threads or connections."""
            return list(pool.map(lambda send: send().status_code, kinds * 12))

        assert statuses() == [200, 201, 201, 200, 200, 401] * 12
        with frozen(service.child("-D")):
            time.sleep(REUSE_SECONDS + 0.2)
            assert set(statuses()) == set(statuses()) == {503}
            assert api.get("/health/live").status_code == 200
        wait_for(lambda: api.get("/health/ready").is_success)
        assert statuses() == [200, 201, 201, 200, 200, 401] * 12
        wait_for(lambda: len(receiver.taken("/hooks/hang")) >= 24)
        ok(api.recalibrate(line.calibration), 201)
        assert "Unexpected error" not in service.output


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=128m,mode=700", "tmpfs", tmp_path]
    if os.geteuid() != 0 or subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("filling a disk needs the right to mount a small one")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def fill(ballast):
    with suppress(OSError), ballast.open("wb", buffering=0) as file:
        for _ in range(128 * 256):
            file.write(bytes(4096))


@pytest.mark.slow
def test_full_disk_is_an_error_and_never_a_false_201(small_disk):
    with Service("--data-dir", small_disk, admin_key=ADMIN_KEY) as service, Api(service.url) as api:
        line, ballast = api.new_line(), small_disk / "ballast"
        with Gateways(line, service.url) as gateways:
            gateways.wait_for_more()
            fill(ballast)
            wait_for(lambda: len(gateways.refusals) > 20)
            problem(api.upload(), 503, "database_unavailable")
            wait_for(lambda: api.get("/health/ready").status_code == 503)
            ballast.unlink()
            wait_for(lambda: api.get("/health/ready").is_success)
            gateways.wait_for_more()
        gateways.assert_stored_exactly_once(api.whole_feed())


@pytest.mark.slow
def test_idle_service_is_not_ready_on_a_full_disk(small_disk):
    with Service("--no-jobs", "--data-dir", small_disk, admin_key=ADMIN_KEY) as service, Api(service.url) as api:
        fill(ballast := small_disk / "ballast")
        wait_for(lambda: api.get("/health/ready").status_code == 503, 10)
        assert "No space left on device" in service.output
        ok(api.get("/v1/sensors"))
        ballast.unlink()
        wait_for(lambda: api.get("/health/ready").is_success, 10)


@pytest.mark.slow
def test_sigterm_finishes_what_was_accepted(api, fixed_line, database_url, sql):
    with (
        Service("--no-jobs", database_url=database_url) as service,
        ThreadPoolExecutor(8) as pool,
        Api(service.url) as client,
    ):
        line, answered = fixed_line._replace(sensor=api.new_sensor()), threading.Event()
        ok(client.measure(line))
        with sql.transaction():
            sql.execute("SELECT FROM generation FOR UPDATE")  # Holds the commits back until after the signal.
            posts = [pool.submit(client.measure, line) for _ in range(8)]
            posts[0].add_done_callback(lambda _: answered.set())
            assert not answered.wait(3)
            service.process.send_signal(signal.SIGTERM)
            assert not answered.wait(1)
        ids = {ok(post.result(), 201)["id"] for post in posts}
        assert service.process.wait(30) == 0
    assert ids == {each["id"] for each in api.whole_feed(sensor=line.sensor)[1:]}
