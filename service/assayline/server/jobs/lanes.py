"""Jobs wait in three lanes, by their size. A worker runs one job of each lane at a time.

A job therefore waits only for others of its own size, only one large data set is in memory, and no stream of short jobs
can hold a long one back. A lane is a queue of Procrastinate. Every job is stored in its default queue and sorted from
there, so it does not matter which release or command has queued it.
"""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from procrastinate.exceptions import ConnectorException
from procrastinate.jobs import DEFAULT_QUEUE, Job, Status
from procrastinate.manager import JobManager
from sqlalchemy import Row, text
from sqlalchemy.orm import Session

from assayline.core.database import Database
from assayline.core.jobs import HEARTBEAT_SECONDS, MAX_ATTEMPTS, QUEUED_AT_SQL, STALLED_SECONDS
from assayline.core.problems import DATABASE_FAULTS
from assayline.core.settings import Settings
from assayline.server.jobs.costs import Cost
from assayline.server.jobs.runner import Runner
from assayline.server.jobs.tasks import TASKS


class Lane(NamedTuple):
    """A lane takes the jobs whose cost is within `limit`.

    A job that has run for `patience` seconds was misjudged. If another is waiting, it starts anew in the next lane. The
    lane's runner ends after `idle_seconds` without a job, which frees its memory.
    """

    name: str
    limit: Cost
    patience: float
    idle_seconds: float


LANES = (
    Lane("short", Cost(5, 400_000), patience=30, idle_seconds=600),
    Lane("medium", Cost(30, 1_500_000), patience=180, idle_seconds=10),
    Lane("long", Cost(math.inf, 2**63), patience=math.inf, idle_seconds=10),
)
HANDICAP = 10
"""A job counts as queued later by this many times its expected time, so shorter ones may pass it for a while."""
RETRY_PAUSE = timedelta(seconds=2)

_POLL_SECONDS = 0.02
_UNSORTED = text(
    f"SELECT id, task_name, args, attempts, extract(epoch FROM {QUEUED_AT_SQL}) AS queued_at "
    "FROM procrastinate_jobs job WHERE status = 'todo' AND queue_name <> ALL(:lanes) ORDER BY id LIMIT 1"
)
_PLACE = text("UPDATE procrastinate_jobs SET queue_name = :lane, priority = :rank WHERE id = :id AND status = 'todo'")
_WAITING = text("SELECT EXISTS (SELECT FROM procrastinate_jobs WHERE status = 'todo' AND queue_name = :lane)")
_MOVE = text("UPDATE procrastinate_jobs SET queue_name = :lane, status = 'todo' WHERE id = :id AND worker_id = :worker")

log = logging.getLogger(__name__)


def lane_for(cost: Cost, earlier_attempts: int, lanes: Sequence[Lane] = LANES) -> Lane:
    """Return the first lane that takes a job of this cost.

    A job's last start is always in the last lane. Of two jobs that keep dying together, as when a container runs out of
    memory, the innocent one thus gets a start without the other.
    """
    if earlier_attempts == MAX_ATTEMPTS - 1:
        return lanes[-1]
    return next(lane for lane in lanes if cost.seconds <= lane.limit.seconds and cost.values <= lane.limit.values)


def priority_of(queued_at: float, cost: Cost) -> int:
    """Return the priority of a job that was queued at this Unix time. The highest goes first, and it has 32 bits."""
    return max(-(2**31), 2**31 - 1 - round(queued_at + HANDICAP * cost.seconds))


def _estimate(session: Session, job: Row[Any]) -> Cost:
    """Return a job's cost. One that will only be marked as failed costs nothing, and so does an unknown one."""
    if job.attempts >= MAX_ATTEMPTS or (task := TASKS.get(job.task_name)) is None:
        return Cost()
    try:
        return task.cost(session, task.subject(job.args))
    except DATABASE_FAULTS:
        raise
    except Exception:  # One damaged job must not keep the others from being sorted.
        log.exception("Unexpected error in the estimate of job %s", job.id)
        session.rollback()
        return Cost()


class Dispatcher:
    """The part of a worker that sorts jobs into lanes, and runs them."""

    def __init__(
        self, url: str, database: Database, settings: Settings, queue: JobManager, lanes: Sequence[Lane] = LANES
    ) -> None:
        self._url, self._database, self._settings, self._queue, self._lanes = url, database, settings, queue, lanes
        self._worker_id = 0
        self._runners: dict[Lane, Runner] = {}
        self._used_at = dict.fromkeys(lanes, 0.0)
        self._news = {name: asyncio.Event() for name in (DEFAULT_QUEUE, *(lane.name for lane in lanes))}

    async def run(self) -> None:
        """Register the worker and run jobs. This ends only with an error, as when the database is lost."""
        await self._queue.prune_stalled_workers(STALLED_SECONDS)
        self._worker_id = await self._queue.register_worker()
        listening = self._queue.listen_for_jobs(on_notification=self._note_new_job)
        await asyncio.gather(listening, self._beat(), self._sort(), *map(self._drive, self._lanes))

    def stop(self) -> None:
        """End the running jobs, and unregister the worker so that the next one can take them at once."""
        for runner in self._runners.values():
            runner.end()
        with suppress(*DATABASE_FAULTS), self._database.engine.begin() as connection:
            connection.execute(text("SELECT procrastinate_unregister_worker_v1(:id)"), {"id": self._worker_id})

    async def _note_new_job(self, **_: object) -> None:
        self._news[DEFAULT_QUEUE].set()

    async def _wait_for_news(self, queue: str) -> None:
        """Wait until a queue may have a new job. What other workers put there is found at the next heartbeat."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._news[queue].wait(), HEARTBEAT_SECONDS)
        self._news[queue].clear()

    async def _beat(self) -> None:
        """Keep reporting that this worker is alive, and requeuing the jobs of those that were stopped or killed."""
        while True:
            await self._queue.update_heartbeat(self._worker_id)
            with suppress(ConnectorException):  # Another worker was quicker.
                for job in await self._queue.get_stalled_jobs(seconds_since_heartbeat=STALLED_SECONDS):
                    log.info("Resuming job %s, whose worker has gone.", job.id)
                    await self._queue.retry_job(job, queue=DEFAULT_QUEUE)
                    await self._note_new_job()
            await asyncio.sleep(HEARTBEAT_SECONDS)

    def _sort_next(self) -> Lane | None:
        """Put the oldest unsorted job into its lane, and return that lane."""
        with suppress(*DATABASE_FAULTS), self._database.session() as session:
            if job := session.execute(_UNSORTED, {"lanes": [lane.name for lane in self._lanes]}).first():
                cost = _estimate(session, job)
                lane, rank = lane_for(cost, job.attempts, self._lanes), priority_of(float(job.queued_at), cost)
                session.execute(_PLACE, {"id": job.id, "lane": lane.name, "rank": rank})
                session.commit()
                return lane
        return None

    async def _sort(self) -> None:
        while True:
            while lane := await asyncio.to_thread(self._sort_next):
                self._news[lane.name].set()
            await self._wait_for_news(DEFAULT_QUEUE)

    def _runner(self, lane: Lane) -> Runner:
        """Return a lane's runner, and start one if it has none."""
        self._used_at[lane] = time.monotonic()
        if lane not in self._runners or not self._runners[lane].is_alive:
            self._runners[lane] = Runner(self._url, self._settings)
        return self._runners[lane]

    def _move_on(self, job: Job, lane: Lane, runner: Runner) -> bool:
        """Move a running job to the next lane if another waits for it, and return whether it was moved.

        This does not count as a start of the job.
        """
        with self._database.engine.begin() as connection:
            if not connection.scalar(_WAITING, {"lane": lane.name}):
                return False
            runner.end()
            following = self._lanes[self._lanes.index(lane) + 1].name
            connection.execute(_MOVE, {"id": job.id, "lane": following, "worker": self._worker_id})
        log.info("Job %s takes longer than expected, so it starts anew among the %s jobs.", job.id, following)
        return True

    async def _run(self, job: Job, lane: Lane) -> None:
        """Run a job in its lane's runner. Then delete it, or queue it again."""
        runner, patient_until = self._runner(lane), time.monotonic() + lane.patience
        runner.begin(job.task_name, job.task_kwargs, job.attempts)
        if self._lanes[0] not in self._runners:
            self._runner(self._lanes[0])  # A short job that comes now need not wait for a process to start.
        while (has_ended := runner.outcome()) is None:
            await asyncio.sleep(_POLL_SECONDS)
            if time.monotonic() > patient_until:
                if await asyncio.to_thread(self._move_on, job, lane, runner):
                    return
                patient_until = time.monotonic() + 1
        if has_ended:
            await self._queue.finish_job(job, Status.SUCCEEDED, delete_job=True)
        else:
            await self._queue.retry_job(job, datetime.now(UTC) + RETRY_PAUSE, queue=DEFAULT_QUEUE)

    async def _drive(self, lane: Lane) -> None:
        """Keep running a lane's jobs, one at a time."""
        while True:
            if (job := await self._queue.fetch_job([lane.name], self._worker_id)) is None:
                if lane in self._runners and time.monotonic() - self._used_at[lane] > lane.idle_seconds:
                    self._runners.pop(lane).end()
                await self._wait_for_news(lane.name)
            elif job.task_name in TASKS:
                await self._run(job, lane)
                self._used_at[lane] = time.monotonic()
            else:
                log.error("Job %s is of the kind %r, which this release does not know.", job.id, job.task_name)
                await self._queue.finish_job(job, Status.FAILED, delete_job=False)
