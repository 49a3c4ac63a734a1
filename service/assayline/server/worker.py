"""The job worker runs long tasks in a process of its own, so that they never delay a measurement.

It runs the periodic tasks in `FOLLOWERS` and the removal of old data. It hands the queued jobs (fits, replays and
studies) to child processes, as `server.jobs` describes.
"""

import asyncio
import logging
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import procrastinate
from sqlalchemy.orm import Session
from threadpoolctl import threadpool_limits

from assayline.core.background import stop_event
from assayline.core.connections import configure_async
from assayline.core.database import Database
from assayline.core.problems import DATABASE_FAULTS
from assayline.core.settings import Settings
from assayline.production.trends.rollups import update_rollups
from assayline.quality.alarms.line_alarms import update_line_alarms
from assayline.quality.alarms.sensor_checks import check_intervals
from assayline.quality.archive.housekeeping import remove_old_data
from assayline.quality.lots.tally import tally_lots
from assayline.quality.monitoring.review import review_new_measurements
from assayline.server.jobs.lanes import LANES, Dispatcher

FOLLOWERS = (
    (review_new_measurements, 2.0),
    (tally_lots, 2.0),
    (update_rollups, 2.0),
    (update_line_alarms, 0.5),
    (check_intervals, 60.0),
)
"""Each periodic task is paired with its pause in seconds. Most of them follow the feed of new measurements."""

log = logging.getLogger(__name__)


async def _keep_house(database: Database, settings: Settings) -> None:
    """Keep removing the data that have passed their age."""
    while True:
        pause = 30.0
        try:
            with suppress(*DATABASE_FAULTS):
                pause = await asyncio.to_thread(remove_old_data, database, settings)
        except Exception:  # The followers, and the jobs, must go on.
            log.exception("Unexpected error in the removal of old data")
        await asyncio.sleep(pause)


async def _follow_feed(database: Database, follower: Callable[[Session], bool], pause: float) -> None:
    """Call `follower` for ever, waiting `pause` seconds between calls unless it returns that it has more to do."""

    def step() -> bool:
        with suppress(*DATABASE_FAULTS), database.session() as session:
            return follower(session)
        return False

    while True:
        try:
            await asyncio.sleep(0.05 if await asyncio.to_thread(step) else pause)
        except Exception:  # The other followers, and the jobs, must go on.
            log.exception("Unexpected error in %s", follower.__name__)
            await asyncio.sleep(30)


async def _work(url: str, settings: Settings, stop: threading.Event) -> None:
    """Run the jobs and the periodic tasks until `stop` is set or one of them ends, and then end the process at once.

    The process does not wait for a running job, because a job may take long and is safe to repeat.
    """
    # Each loop may need a thread at any time, and the default pool has only five on one core.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(len(FOLLOWERS) + len(LANES) + 4))
    database = Database(url)
    connector = procrastinate.PsycopgConnector(
        conninfo=database.conninfo, configure=configure_async, min_size=1, max_size=3
    )
    async with procrastinate.App(connector=connector).open_async() as app:
        dispatcher = Dispatcher(url, database, settings, app.job_manager)
        coroutines = (
            dispatcher.run(),
            *(_follow_feed(database, follower, pause) for follower, pause in FOLLOWERS),
            _keep_house(database, settings),
        )
        tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
        while not stop.is_set() and not any(task.done() for task in tasks):
            await asyncio.wait(tasks, timeout=0.1, return_when=asyncio.FIRST_COMPLETED)
        if not stop.is_set():
            causes = [task.exception() for task in tasks if task.done()]
            log.warning("The job worker has lost the database (%s). It exits, so that it can be restarted.", causes[0])
        dispatcher.stop()
        logging.shutdown()
        os._exit(0 if stop.is_set() else 1)


def run_worker(url: str, settings: Settings, supervised: bool) -> None:
    """Run the job worker on the database at `url`. If `supervised`, it also ends when its parent does."""
    stop = stop_event(supervised)
    threadpool_limits(1)
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # psycopg needs this loop on Windows.
        runner.run(_work(url, settings, stop))
