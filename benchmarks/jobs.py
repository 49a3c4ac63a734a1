"""python -m benchmarks.jobs: how long short jobs and the followers wait behind long fits, and what a scrape costs.

All data are simulated.
"""

from benchmarks.reporting import Targets, median_seconds
from benchmarks.serving.ours import BODY, running
from tests.support.api import Api, Line, ok
from tests.support.jobs import queue_long_fit, queue_replay, queue_small_fit, queue_study, runners, statuses
from tests.support.servers import wait_for

ROUNDS, LONG_FITS, FOLLOWERS = 7, 4, 4
_COLUMNS = "measured_at, received_at, sensor_id, product_id, replicates, verdict"
_GROW = (
    f"INSERT INTO measurements (id, results, {_COLUMNS}) SELECT gen_random_uuid(), '[]', {_COLUMNS} "
    "FROM (SELECT * FROM measurements LIMIT 1) AS first, generate_series(1, %s)"
)


def waits(api, ours):
    """Return the median time from each kind of short job's request to its result, and that of the followers."""

    def finish(path):
        wait_for(lambda: statuses(api, path) == {"ready"}, 600)

    def follow():
        ok(api.post("/v1/measurements", json=BODY))
        caught_up = "SELECT count(*) FROM cursors WHERE position = (SELECT max(position) FROM measurements)"
        wait_for(lambda: ours.sql(caught_up) == [(FOLLOWERS,)])

    works = {
        "small fit": lambda: finish(queue_small_fit(api)),
        "replay": lambda: finish(queue_replay(api, Line("butter", "line-1", {}, {}))),
        "study": lambda: finish(queue_study(api)),
    }
    jobs = dict(zip(works, median_seconds(*works.values(), rounds=ROUNDS), strict=True))
    return jobs | {"followers": median_seconds(follow, rounds=3)[0]}


def scrape_seconds(api, ours, added):
    ours.sql(_GROW, [added])
    ours.sql("ANALYZE measurements")
    assert "assayline_database_up 1.0" in api.get("/metrics").text
    return median_seconds(lambda: api.get("/metrics").raise_for_status(), rounds=15)[0]


def main():
    targets = Targets()
    with running() as ours, Api(ours.service.url) as api:
        api.headers.update(ours.admin.headers)
        alone = waits(api, ours)
        batch = [queue_long_fit(api) for _ in range(LONG_FITS)]
        wait_for(lambda: ok(api.get(batch[0]))["progress"] > 0, 600)
        behind, worker = waits(api, ours), ours.service.child("worker")
        assert statuses(api, batch[-1]) == {"fitting"}
        sizes = [round(each.memory_info().rss / 2**20) for each in (worker, *runners(worker))]
        print(f"Resident MB of the worker and of its runners: {sizes}")
        for name, seconds in behind.items():
            what = f"{name} behind {LONG_FITS} long fits ({seconds:.2f} s), to alone ({alone[name]:.2f} s)"
            targets.check(what, seconds / alone[name], at_most=2.5)
        for path in batch:
            api.post(f"{path}/cancel")

        wait_for(lambda: not ours.sql("SELECT id FROM procrastinate_jobs"))
        worker.suspend()  # The followers now stay behind by all that is added.
        try:
            few, many = scrape_seconds(api, ours, 20_000), scrape_seconds(api, ours, 480_000)
        finally:
            worker.resume()
        what = f"scrape at a lag of 500,000 ({many * 1e3:.0f} ms), to one at 20,000 ({few * 1e3:.0f} ms)"
        targets.check(what, many / few, at_most=2)
    targets.finish()


if __name__ == "__main__":
    main()
