"""Requests a second, a lone client's latency, and memory, beside the peers."""

import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median

import httpx
import psutil
import psycopg

from assayline.core.ids import new_id_texts
from assayline.production.measurements.batcher import GROUP_SIZE
from benchmarks.serving import ours, rivals
from benchmarks.serving.wrk import UNIQUE_IDS, run_wrk
from tests.support.servers import wait_for

ROUNDS, SECONDS, BATCH = 7, 4, 100
OURS, OUR_BATCH, PLAIN = "Assayline", f"Assayline, batches of {BATCH}", "FastAPI, scikit-learn and an ORM commit"
PACKED = f"Assayline, packed batches of {BATCH}"
COPYING = "PostgreSQL copying stored rows"
BATCHED, UNBATCHED, CEILING = "MLServer, adaptive batching", "MLServer", "FastAPI answering a constant"


def megabytes(pid):
    return psutil.Process(pid).memory_info().rss / 2**20


def wait_until_idle(pid):
    """Wait until the server has finished the requests that wrk left behind, so that they slow no other server."""
    wait_for(lambda: psutil.Process(pid).cpu_percent(0.2) < 20)


def stored_without_the_service(assayline):
    """Return how many packed measurements a second one session can store if it only copies rows, in groups."""
    columns = "measured_at, received_at, sensor_id, product_id, replicates, verdict, results"
    copy = f"""
        WITH last AS MATERIALIZED (
            SELECT * FROM measurements JOIN spectra USING (position) ORDER BY position DESC LIMIT 1
        ), stored AS (
            INSERT INTO measurements (id, {columns})
            SELECT unnest(%s::uuid[]), {columns} FROM last RETURNING position
        )
        INSERT INTO spectra (position, channels, has_axis, packed, value_bytes)
        SELECT stored.position, channels, has_axis, packed, value_bytes FROM stored, last WHERE value_bytes = 4
    """
    with psycopg.connect(assayline.database_url, autocommit=True) as connection:
        start, count = time.perf_counter(), 0
        while (seconds := time.perf_counter() - start) < SECONDS:
            count += connection.execute(copy, ["{" + ",".join(new_id_texts(GROUP_SIZE)) + "}"]).rowcount
    assert count
    return count / seconds


def start_all(stack):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    rivals.prepare(folder)
    assayline = stack.enter_context(ours.running())
    contenders = {
        OURS: (assayline.service, assayline.single),
        "Assayline, each with a request_id": (assayline.service, replace(assayline.single, script=UNIQUE_IDS)),
        OUR_BATCH: (assayline.service, assayline.batch(BATCH)),
        PACKED: (assayline.service, assayline.packed_batch(BATCH)),
    }
    for name, start in {
        PLAIN: lambda: rivals.fastapi_peer("plain", folder, assayline.database_url),
        BATCHED: lambda: rivals.mlserver(folder, batched=True),
        UNBATCHED: lambda: rivals.mlserver(folder, batched=False),
        CEILING: lambda: rivals.fastapi_peer("ceiling", folder, assayline.database_url),
    }.items():
        contenders[name] = start()
        stack.enter_context(contenders[name][0])
    return assayline, contenders


def run(targets):
    rates, latencies, memory = defaultdict(list), defaultdict(list), {}
    with ExitStack() as stack:
        assayline, contenders = start_all(stack)
        for server, target in contenders.values():
            headers = {"Content-Type": "application/json", **target.headers}
            warm_up = {"content": target.encoded()[0], "headers": headers, "timeout": 60, "trust_env": False}
            httpx.post(server.url + target.path, **warm_up).raise_for_status()
        # They take turns, so that a busy spell of the machine slows all alike.
        for _ in range(ROUNDS):
            for name, (server, target) in contenders.items():
                rates[name].append(run_wrk(target, 32, SECONDS).per_second)
                memory.setdefault(name, megabytes(server.process.pid))
                wait_until_idle(server.process.pid)
                latencies[name].append(run_wrk(target, 1, 1).median_ms)
                if name == PACKED:
                    rates[COPYING].append(stored_without_the_service(assayline))
        worker = megabytes(assayline.service.child("worker").pid)

    print("\n| Server | Measurements/s, 32 connections | Median ms, one connection | Resident MB |\n|---|---|---|---|")
    for name in contenders:
        print(f"| {name} | {median(rates[name]):.0f} | {median(latencies[name]):.2f} | {memory[name]:.0f} |")
    print(f"\nAssayline's idle job worker holds another {worker:.0f} MB, and PostgreSQL is not counted.")

    def ratio(figures, name, other):
        return median(ours / theirs for ours, theirs in zip(figures[name], figures[other], strict=True))

    targets.check("throughput to plain FastAPI's", ratio(rates, OURS, PLAIN), at_least=10)
    targets.check("throughput to batching MLServer's", ratio(rates, OURS, BATCHED), at_least=2)
    targets.check("lone latency to MLServer's", ratio(latencies, OURS, UNBATCHED), at_most=1)
    targets.check("server's memory to MLServer's", memory[OURS] / memory[UNBATCHED], at_most=1)
    targets.check("packed batches to single measurements", ratio(rates, PACKED, OURS), at_least=8)
    print(f"JSON batches to single measurements: {ratio(rates, OUR_BATCH, OURS):.1f}")
    print(f"{COPYING}: {median(rates[COPYING]):.0f}/s, {ratio(rates, COPYING, OURS):.1f} times single measurements")
    print(f"Share of the ceiling: {100 * ratio(rates, OURS, CEILING):.0f} %")
