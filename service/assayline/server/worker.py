"""The job worker runs long tasks in a process of its own, so that they never delay a measurement.

It runs the queued jobs (fits, replays and studies), the periodic tasks in `FOLLOWERS`, and the deletion of old spectra.
"""

import asyncio
import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from uuid import UUID

import procrastinate
from procrastinate import JobContext, RetryStrategy
from procrastinate.exceptions import ConnectorException
from procrastinate.worker import Worker
from sqlalchemy import text
from sqlalchemy.orm import Session
from threadpoolctl import threadpool_limits

from assayline.core.background import stop_event
from assayline.core.database import Database
from assayline.core.problems import DATABASE_FAULTS
from assayline.core.settings import Settings
from assayline.production.trends.rollups import update_rollups
from assayline.quality.alarms.line_alarms import update_line_alarms
from assayline.quality.alarms.sensor_checks import check_intervals
from assayline.quality.archive.housekeeping import remove_old_data
from assayline.quality.lots.tally import tally_lots
from assayline.quality.monitoring.review import review_new_measurements
from assayline.quality.replays.job import REPLAY_TASK, run_replay
from assayline.quality.studies.preprocessing import STUDY_TASK, run_comparison
from assayline.registry.calibrations.fit_job import FIT_TASK, fit_calibration

HEARTBEAT_SECONDS = 2.0
"""This often, the worker reports that it is alive and looks for new and stalled jobs."""
STALLED_SECONDS = 15.0
"""A job is queued again when its worker has sent no heartbeat for this long."""
FOLLOWERS = (
    (review_new_measurements, 2.0),
    (tally_lots, 2.0),
    (update_rollups, 2.0),
    (update_line_alarms, 0.5),
    (check_intervals, 60.0),
)
"""Each periodic task is paired with its pause in seconds. Most of them follow the feed of new measurements."""

log = logging.getLogger(__name__)


def _job_app(database: Database, settings: Settings) -> procrastinate.App:
    """Create the job queue's application, with a task for each kind of job."""
    app = procrastinate.App(
        connector=procrastinate.PsycopgConnector(conninfo=database.conninfo, min_size=1, max_size=3)
    )

    @app.task(name=FIT_TASK, pass_context=True, retry=RetryStrategy(wait=2))
    def fit(context: JobContext, calibration_id: str) -> None:
        fit_calibration(database, UUID(calibration_id), context.job.attempts, settings.fit_threads)

    @app.task(name=REPLAY_TASK, pass_context=True, retry=RetryStrategy(wait=2))
    def replay(context: JobContext, replay_id: str) -> None:
        run_replay(database, UUID(replay_id), context.job.attempts)

    @app.task(name=STUDY_TASK, pass_context=True, retry=RetryStrategy(wait=2))
    def compare(context: JobContext, study_id: str) -> None:
        run_comparison(database, UUID(study_id), context.job.attempts)

    return app


async def _resume_stalled_jobs(app: procrastinate.App) -> None:
    """Keep requeuing the jobs of workers that were stopped or killed."""
    while True:
        with suppress(ConnectorException):  # The database is unavailable, or another worker was quicker.
            for job in await app.job_manager.get_stalled_jobs(seconds_since_heartbeat=STALLED_SECONDS):
                log.info("Resuming job %s, whose worker has gone.", job.id)
                await app.job_manager.retry_job(job)
        await asyncio.sleep(HEARTBEAT_SECONDS)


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


def _exit_now(database: Database, worker_id: int | None, status: int) -> None:
    """Unregister this worker, so that the next one can take its job, and end the process at once.

    The process does not wait for a running fit, because a fit may take long and is safe to repeat.
    """
    with suppress(*DATABASE_FAULTS), database.engine.begin() as connection:
        connection.execute(text("SELECT procrastinate_unregister_worker_v1(:id)"), {"id": worker_id})
    logging.shutdown()
    os._exit(status)


async def _work(database: Database, settings: Settings, stop: threading.Event) -> None:
    """Run the job queue and the periodic tasks until `stop` is set or one of them ends, and then exit."""
    app = _job_app(database, settings)
    async with app.open_async():
        worker = Worker(
            app,
            install_signal_handlers=False,
            update_heartbeat_interval=HEARTBEAT_SECONDS,
            stalled_worker_timeout=STALLED_SECONDS,
            fetch_job_polling_interval=HEARTBEAT_SECONDS,
            delete_jobs="successful",
        )
        coroutines = (
            worker.run(),  # type: ignore[no-untyped-call]
            *(_follow_feed(database, follower, pause) for follower, pause in FOLLOWERS),
            _resume_stalled_jobs(app),
            _keep_house(database, settings),
        )
        tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
        while not stop.is_set() and not any(task.done() for task in tasks):
            await asyncio.wait(tasks, timeout=0.1, return_when=asyncio.FIRST_COMPLETED)
        if not stop.is_set():
            causes = [task.exception() for task in tasks if task.done()]
            log.warning("The job worker has lost the database (%s). It exits, so that it can be restarted.", causes[0])
        _exit_now(database, worker.worker_id, 0 if stop.is_set() else 1)


def run_worker(url: str, settings: Settings, supervised: bool) -> None:
    """Run the job worker on the database at `url`. If `supervised`, it also ends when its parent does."""
    stop = stop_event(supervised)
    threadpool_limits(1)
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # psycopg needs this loop on Windows.
        runner.run(_work(Database(url), settings, stop))
