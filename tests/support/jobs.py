"""Simulated jobs of known sizes, and the processes that run them."""

from contextlib import suppress
from functools import cache

import psutil

from tests.support.api import ok
from tests.support.servers import is_alive
from tests.support.simulated import RECIPE, as_csv, butter


@cache
def _many_samples():
    return as_csv(butter(300))


def queue_long_fit(api):
    """Queue a fit that takes about a minute, and return its path."""
    slow = {"preprocessing": "auto", "cross_validation": "leave_one_out", "wait": 0}
    return f"/v1/calibrations/{ok(api.upload(_many_samples(), **slow), 202)['id']}"


def queue_small_fit(api):
    return f"/v1/calibrations/{ok(api.upload(wait=0))['id']}"


def queue_replay(api, line):
    return (
        f"/v1/replays/{ok(api.post('/v1/replays', json={'product': line.product, 'analyte': 'fat', 'wait': 0}))['id']}"
    )


def queue_study(api, samples=30, recipes=RECIPE):
    form = {"data": {"analyte": "fat", "recipes": recipes, "wait": 0}, "files": {"file": as_csv(butter(samples))}}
    return f"/v1/studies/{ok(api.post('/v1/studies/preprocessing', **form))['id']}"


def statuses(api, *paths):
    return {ok(api.get(path))["status"] for path in paths}


def runners(worker):
    """Return a worker's living runners, the oldest first."""
    found = []
    for child in psutil.Process(worker.pid).children():
        with suppress(psutil.Error):
            found += [child] if is_alive(child) and "--multiprocessing-fork" in child.cmdline() else []
    return sorted(found, key=lambda each: (each.create_time(), each.pid))
