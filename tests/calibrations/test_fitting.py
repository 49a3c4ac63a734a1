import os
import signal

import psycopg

from assayline.calibrations.fitting import MOST_ATTEMPTS
from benchmarks.processes import Service, wait_for
from tests.support.api import ADMIN_KEY, Api, ok, problem
from tests.support.simulated import as_csv, butter


def state(api, calibration):
    return ok(api.get(f"/v1/calibrations/{calibration['id']}"))


def start_slow_fit(api):
    calibration = ok(api.upload(as_csv(butter(40)), preprocessing="auto", wait=0), 202)
    wait_for(lambda: 0 < state(api, calibration)["progress"] < 0.9)
    return calibration


def test_fit_resumes_after_a_restart_and_after_its_worker_is_killed(new_database):
    settings = {"database_url": new_database(), "admin_key": ADMIN_KEY}
    with Service(**settings) as service, Api(service.url) as api:
        stopped = start_slow_fit(api)
        assert service.interrupt() == 0
    with Service(**settings) as service, Api(service.url) as api:
        wait_for(lambda: state(api, stopped)["status"] == "ready")
        killed = start_slow_fit(api)
        os.kill(service.child("worker").pid, signal.SIGKILL)
        wait_for(lambda: state(api, killed)["status"] == "ready")
        assert state(api, killed)["lines"] == state(api, stopped)["lines"]


def test_queue_of_fits_is_bounded_and_one_that_keeps_being_interrupted_fails(new_database):
    settings = {"database_url": new_database(), "admin_key": ADMIN_KEY}
    small = as_csv(butter(10, 1))
    with Service("--no-jobs", **settings) as service, Api(service.url) as api:
        queued = [ok(api.upload(small, wait=0), 202) for _ in range(20)]
        refused = api.upload(small, wait=0)
        problem(refused, 429, "too_many_fits")
        assert "retry-after" in refused.headers
    with psycopg.connect(settings["database_url"]) as connection:
        connection.execute("UPDATE procrastinate_jobs SET attempts = %s WHERE id = 1", [MOST_ATTEMPTS])
    with Service(**settings) as service, Api(service.url) as api:
        wait_for(lambda: state(api, queued[-1])["status"] == "ready")
        assert (state(api, queued[0])["status"], state(api, queued[0])["error"]["code"]) == (
            "failed",
            "fit_interrupted",
        )
