"""Replaying 100,000 simulated measurements, against posting them one by one."""

import time

import orjson

from benchmarks.serving.ours import bodies
from tests.support.api import ok

STORED, ALONE = 100_000, 2000
_JSON = {"Content-Type": "application/json"}


def store(api, count):
    batch = orjson.dumps({"measurements": bodies(500)})
    for _ in range(count // 500):
        api.post("/v1/measurements/batch", content=batch, headers=_JSON).raise_for_status()


def replayed(api, worker):
    """Replay all measurements. Return how many were done per second, and the runner's peak memory in MB."""
    body = {"product": "butter", "analyte": "fat", "limits": [{"kind": "minimum", "value": 90}], "wait": 0}
    start, peak = time.perf_counter(), 0
    replay = ok(api.post("/v1/replays", json=body))
    while replay["status"] == "running":
        peak = max(peak, *(each.memory_info().rss for each in worker.children()))
        time.sleep(0.1)
        replay = ok(api.get(f"/v1/replays/{replay['id']}"))
    assert replay["report"]["changed"] == replay["report"]["measurements"]
    return replay["report"]["measurements"] / (time.perf_counter() - start), peak / 2**20


def posted(api):
    contents, start = list(map(orjson.dumps, bodies(ALONE))), time.perf_counter()
    for body in contents:
        api.post("/v1/measurements", content=body, headers=_JSON).raise_for_status()
    return ALONE / (time.perf_counter() - start)


def run(api, assayline, targets):
    worker = assayline.service.child("worker")
    store(api, STORED // 10)
    _, small_peak = replayed(api, worker)
    store(api, STORED - STORED // 10)
    assayline.sql("ANALYZE")
    rounds = [(posted(api), *replayed(api, worker)) for _ in range(3)]
    alone, rate, peak = sorted(rounds, key=lambda each: each[1] / each[0])[1]
    print(f"replay: {rate:.0f} a second, against {alone:.0f} posted one by one; {small_peak:.0f} and {peak:.0f} MB")
    targets.check("replay: times as fast as posting one by one", rate / alone, at_least=10)
    targets.check("replay: memory at 100,000 to that at 10,000", peak / small_peak, at_most=1.1)
