"""The archive: what it costs the service, whether it keeps up, and whether the database stops growing.

The spectra are simulated. Time is shortened: the age and the day are seconds, and autovacuum looks every second.
The archive runs in a process of its own, at the worker's priority. ROUND_SECONDS shortens or lengthens the runs.
"""

import multiprocessing
import os
import statistics
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from assayline.core.database import Database
from assayline.quality.archive.lock import archive_lock
from assayline.quality.archive.mover import move_old_measurements
from assayline.quality.archive.policy import Policy
from benchmarks.serving import ours
from benchmarks.serving.wrk import UNIQUE_IDS, run_wrk
from tests.support.servers import wait_for

SECONDS, ROUNDS, PERIODS = int(os.environ.get("ROUND_SECONDS", 10)), 5, 12
PAUSE = "delay = function() return 50 end"
SIZE = "SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class WHERE relkind = 'r' AND relnamespace = 2200"
BEHIND = "SELECT (SELECT max(position) FROM measurements) - min(position) FROM cursors"
SCANS = 500
"""This many different measurements are more than one page of a Parquet file holds, so no copy is ever compressed."""


def varied(assayline):
    """Return a load of measurements with noise of their own, since copies would compress far too well."""
    random, spectra = np.random.default_rng(0), np.array(ours.BODY["spectra"])
    first, *others = (
        ours.BODY | {"lot": f"L{n % 8}", "spectra": (spectra + random.normal(0, 1e-4, spectra.shape)).round(5).tolist()}
        for n in range(SCANS)
    )
    return replace(assayline.single, body=first, others=tuple(others), script=UNIQUE_IDS)


def keep_archiving(url, policy, is_on, is_busy):
    os.nice(10)
    database = Database(url)
    while is_on.wait():
        is_busy.set()
        with archive_lock(database), database.session() as session:
            outcome = move_old_measurements(session, policy, SECONDS)
        is_busy.clear()
        time.sleep(0 if outcome.has_more else 0.5)


@contextmanager
def archiver(assayline, age, file_rows):
    """Yield the archive's folder, and a context manager within which the archive is at work."""
    processes = multiprocessing.get_context("spawn")
    is_on, is_busy = processes.Event(), processes.Event()

    @contextmanager
    def at_work():
        is_on.set()
        is_busy.wait()
        yield
        is_on.clear()
        wait_for(lambda: not is_busy.is_set(), 600)

    with tempfile.TemporaryDirectory() as folder:
        policy = Policy(
            Path(folder), timedelta(seconds=age), file_rows=file_rows, sweep_every=timedelta(seconds=SECONDS)
        )
        process = processes.Process(target=keep_archiving, args=(assayline.database_url, policy, is_on, is_busy))
        process.start()
        try:
            yield policy.folder, at_work
        finally:
            process.kill()
            process.join()


def served_per_second(load):
    found = run_wrk(load, 32, SECONDS)
    assert (found.per_second > 0, found.refused) == (True, 0), found
    return found.per_second


def deleted(assayline):
    return assayline.sql("SELECT max(position) - count(*) FROM measurements")[0][0]


def settle(assayline):
    wait_for(lambda: assayline.sql(BEHIND) == [(0,)], 600, "the worker")


def at_full_load(targets):
    """Serve as fast as possible, in turns without the archive and while it works off a backlog as fast as it can."""
    without, meanwhile, moved = [], [], []
    with ours.running() as assayline, archiver(assayline, 0.001, 500 * SECONDS) as (folder, at_work):
        load = varied(assayline)
        batch = replace(assayline.batch(SCANS), body={"measurements": [load.body, *load.others]})
        for _ in range(ROUNDS):
            run_wrk(batch, 4, max(1, SECONDS // 2))
            settle(assayline)
            without.append(served_per_second(load))
            settle(assayline)
            with at_work():
                before, start = deleted(assayline), time.monotonic()
                meanwhile.append(served_per_second(load))
                moved.append((deleted(assayline) - before) / (time.monotonic() - start))
        settle(assayline)
        with at_work():
            before, start = deleted(assayline), time.monotonic()
        alone = (deleted(assayline) - before) / (time.monotonic() - start)
        rows = sum(pq.read_metadata(each).num_rows for each in folder.rglob("*.parquet"))
        size = sum(each.stat().st_size for each in folder.rglob("*.parquet"))
    served, served_meanwhile, archived = map(statistics.median, (without, meanwhile, moved))
    print(f"\nMeasurements/s at full load: {served:.0f}, and {served_meanwhile:.0f} beside the archive")
    print(f"Archived each second: {archived:.0f} at that load, and {alone:.0f} without load")
    print(f"Bytes of Parquet for each measurement: {size / rows:.0f}")
    ratios = np.divide(meanwhile, without)
    print(f"Each round's ratio: {ratios.round(2)}")
    targets.check("throughput beside the archive, to that without", np.median(ratios), at_least=0.8)


def at_steady_load(targets):
    """Serve at a steady rate for many times the age, and watch the size of all tables with their indexes."""
    sizes, rates, counts = [], [], []
    with ours.running() as assayline, archiver(assayline, SECONDS, 100 * SECONDS) as (_, at_work):
        assayline.sql("ALTER SYSTEM SET autovacuum_naptime = 1")
        assayline.sql("SELECT pg_reload_conf()")
        load, [(empty,)] = replace(varied(assayline), script=UNIQUE_IDS + PAUSE), assayline.sql(SIZE)
        rates.append(served_per_second(load))
        each_without = (assayline.sql(SIZE)[0][0] - empty) / (rates[0] * SECONDS)
        with at_work():
            for _ in range(PERIODS):
                rates.append(served_per_second(load))
                sizes.append(assayline.sql(SIZE)[0][0])
                counts.append((deleted(assayline), assayline.sql("SELECT max(position) FROM measurements")[0][0]))
    moved, arrived = np.subtract(counts[-1], counts[PERIODS // 2 - 1])
    growth = (max(sizes[PERIODS // 2 :]) - max(sizes[: PERIODS // 2])) / arrived
    megabytes = ", ".join(f"{each / 2**20:.0f}" for each in sizes)
    print(f"\nMB of tables every {SECONDS} s, at {statistics.median(rates):.0f} measurements/s: {megabytes}")
    print(f"Bytes added for each measurement: {each_without:.0f} without the archive, {growth:.0f} in the second half")
    targets.check("measurements archived in the second half, to those that arrived", moved / arrived, at_least=0.9)
    targets.check("growth of the database in the second half, to that without", growth / each_without, at_most=0.05)


def run(targets):
    at_full_load(targets)
    at_steady_load(targets)
