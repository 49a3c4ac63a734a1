"""Short jobs do not wait for long ones. Nothing is timed: the short job ends while the long one is still running."""

import asyncio
import os
from types import SimpleNamespace

import procrastinate
import psycopg
import pytest

from assayline.chemometrics import Options
from assayline.core.database import Database
from assayline.core.jobs import MAX_ATTEMPTS
from assayline.core.settings import Settings
from assayline.server.jobs.costs import Cost, fit_seconds
from assayline.server.jobs.lanes import LANES, Dispatcher, lane_for, priority_of
from tests.support.api import ADMIN_KEY, Api, ok
from tests.support.jobs import queue_long_fit, queue_replay, queue_small_fit, queue_study, runners, statuses
from tests.support.processes import running
from tests.support.servers import Service, is_alive, wait_for


@pytest.fixture(scope="module")
def prepared(new_database, tmp_path_factory):
    url = new_database()
    with (
        Service("--no-jobs", database_url=url, admin_key=ADMIN_KEY) as service,
        Api(service.url) as api,
        psycopg.connect(url, autocommit=True) as sql,
    ):
        with running("worker", tmp_path_factory.mktemp("worker") / "log", database_url=url):
            line = api.new_line()
        ok(api.measure(line))
        yield SimpleNamespace(api=api, url=url, sql=sql, line=line)


@pytest.fixture
def plant(prepared):
    """A service with no job worker and no job."""
    yield prepared
    prepared.sql.execute("DELETE FROM procrastinate_jobs")


@pytest.fixture
def worker(plant, tmp_path):
    with running("worker", tmp_path / "log", database_url=plant.url) as process:
        yield process


def job_of(plant, path):
    query = "SELECT queue_name, status::text, attempts FROM procrastinate_jobs WHERE strpos(args::text, %s) > 0"
    return plant.sql.execute(query, [path.rpartition("/")[2]]).fetchone()


def test_short_jobs_and_the_followers_pass_a_batch_of_long_fits_which_run_one_at_a_time(plant, worker):
    api, batch = plant.api, [queue_long_fit(plant.api) for _ in range(3)]
    wait_for(lambda: job_of(plant, batch[0])[1] == "doing")
    ok(api.measure(plant.line))
    short = queue_small_fit(api), queue_replay(api, plant.line), queue_study(api)
    wait_for(lambda: statuses(api, *short) == {"ready"})
    caught_up = "SELECT count(*) FROM cursors WHERE position = (SELECT max(position) FROM measurements)"
    wait_for(lambda: plant.sql.execute(caught_up).fetchone() == (4,))
    assert statuses(api, *batch) == {"fitting"}
    assert [job_of(plant, each) for each in batch] == [("long", "doing", 0), ("long", "todo", 0), ("long", "todo", 0)]

    for cancelled in batch[:2]:
        ok(api.post(f"{cancelled}/cancel"))
    wait_for(lambda: job_of(plant, batch[2]) == ("long", "doing", 0))
    children = runners(worker)
    worker.kill()
    wait_for(lambda: not any(map(is_alive, children)), what="the end of the runners")


def long_replay(plant):
    columns = "measured_at, received_at, sensor_id, product_id, replicates, verdict, results"
    plant.sql.execute(
        f"INSERT INTO measurements (id, {columns}) SELECT gen_random_uuid(), measured_at - interval '9 years', "
        "received_at, sensor_id, product_id, replicates, verdict, '[]' "
        "FROM (SELECT * FROM measurements LIMIT 1) AS first, generate_series(1, 60000)"
    )
    plant.sql.execute("UPDATE cursors SET position = (SELECT max(position) FROM measurements)")
    return queue_replay(plant.api, plant.line)


def long_study(plant):
    return queue_study(plant.api, 700, ";".join(f"savgol({width},2,1)" for width in range(5, 111, 2)))


@pytest.mark.parametrize("queue", [long_study, long_replay])
def test_short_jobs_pass_a_long_study_or_replay(plant, tmp_path, queue):
    long = queue(plant)
    with running("worker", tmp_path / "log", database_url=plant.url) as worker:
        wait_for(lambda: runners(worker))[0].suspend()  # The job now lasts for as long as the test needs.
        short = queue_small_fit(plant.api), queue_study(plant.api)
        wait_for(lambda: statuses(plant.api, *short) == {"ready"})
        assert job_of(plant, long) == ("medium", "doing", 0)


def test_job_that_keeps_killing_its_process_is_given_up_and_harms_no_other(plant, worker):
    innocent = queue_long_fit(plant.api)
    wait_for(lambda: len(runners(worker)) == 2)
    bystander = runners(worker)[0]
    bystander.suspend()
    killer = queue_long_fit(plant.api)
    wait_for(lambda: job_of(plant, killer)[0] == "long")
    place = "UPDATE procrastinate_jobs SET queue_name = 'short' WHERE status = 'todo' AND attempts = %s"
    for attempts in range(MAX_ATTEMPTS):  # Each start is put beside the innocent job.
        wait_for(lambda attempts=attempts: job_of(plant, killer) == ("long", "todo", attempts))
        plant.sql.execute(place, [attempts])
        wait_for(lambda: job_of(plant, killer)[1] == "doing")
        wait_for(lambda: runners(worker)[1:])[0].kill()
    assert wait_for(lambda: ok(plant.api.get(killer))["error"])["code"] == "fit_interrupted"
    assert (job_of(plant, innocent), is_alive(bystander), worker.poll()) == (("long", "doing", 0), True, None)


def test_misjudged_job_moves_to_the_next_lane_without_losing_a_start(plant):
    misjudged, short = queue_long_fit(plant.api), queue_small_fit(plant.api)
    plant.sql.execute("UPDATE procrastinate_jobs SET queue_name = 'short'")

    async def work():
        database, lanes = Database(plant.url), (LANES[0]._replace(patience=0.1), LANES[-1])
        connector = procrastinate.PsycopgConnector(conninfo=database.conninfo, min_size=1, max_size=2)
        async with procrastinate.App(connector=connector).open_async() as app:
            dispatcher = Dispatcher(plant.url, database, Settings(), app.job_manager, lanes)
            task = asyncio.create_task(dispatcher.run())
            try:
                await asyncio.to_thread(wait_for, lambda: statuses(plant.api, short) == {"ready"})
                return job_of(plant, misjudged)
            finally:
                task.cancel()
                await asyncio.wait([task])
                dispatcher.stop()
                database.close()

    assert asyncio.run(work()) == ("long", "doing", 0)
    assert runners(SimpleNamespace(pid=os.getpid())) == []


def test_runner_that_dies_while_idle_costs_no_start_and_an_unknown_job_blocks_nothing(plant, worker, tmp_path):
    plant.sql.execute("INSERT INTO procrastinate_jobs (queue_name, task_name) VALUES ('default', 'of a later release')")
    first = queue_small_fit(plant.api)
    wait_for(lambda: job_of(plant, first) is None)
    [idle] = runners(worker)
    idle.kill()
    wait_for(lambda: not is_alive(idle))
    second = queue_small_fit(plant.api)
    assert wait_for(lambda: (job := job_of(plant, second))[1] == "doing" and job) == ("short", "doing", 0)
    wait_for(lambda: statuses(plant.api, first, second) == {"ready"})
    log = (tmp_path / "log").read_text()
    assert ("does not know" in log, "ended with status" in log) == (True, False)


@pytest.mark.parametrize(
    ("samples", "channels", "options", "lane"),
    [
        (120, 256, Options(), "short"),
        (1224, 256, Options(), "medium"),
        (10_000, 256, Options(), "long"),
        (10_000, 256, Options("snv", method="pls"), "long"),  # It is quick, but large.
    ],
)
def test_fits_of_the_benchmark_get_the_lanes_of_their_measured_times(samples, channels, options, lane):
    values = samples * channels
    assert lane_for(Cost(fit_seconds(samples, channels, values, options), values), 0).name == lane


def test_last_start_is_in_the_lane_that_runs_one_suspect_at_a_time():
    assert [lane_for(Cost(), earlier).name for earlier in range(MAX_ATTEMPTS)] == ["short", "short", "long"]


def test_shorter_job_passes_a_longer_one_in_its_lane_only_for_a_while():
    now = 2e9
    assert priority_of(now + 60, Cost(0.2)) < priority_of(now, Cost(4)) < priority_of(now + 10, Cost(0.2)) < 2**31
    assert priority_of(now, Cost(1e12)) == -(2**31)
