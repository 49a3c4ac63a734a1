"""The bounded queue that every measurement passes through, and the task that decides and commits its contents.

There is no timer. A lone request is committed at once, and those that arrive during a commit share the next one.
"""

import asyncio
import contextvars
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

from starlette.concurrency import run_in_threadpool

from assayline.core import size_limits
from assayline.core.database import Database
from assayline.core.errors import ConflictError, ServiceError, overloaded
from assayline.core.ids import new_id_texts
from assayline.core.problems import DATABASE_FAULTS
from assayline.production.changeovers.states import LineSetting
from assayline.production.measurements.admission import Admitted, admit_all, earlier_settings, permitted_sensor
from assayline.production.measurements.decide import decide
from assayline.production.measurements.metrics import record_group
from assayline.production.measurements.outside_production import without_verdicts
from assayline.production.measurements.repeats import RepeatCounter
from assayline.production.measurements.results import worst_verdict
from assayline.production.measurements.rows import CLOCK_TOLERANCE, MeasurementRow, Result, to_json
from assayline.production.measurements.snapshot import EMPTY_SNAPSHOT, Snapshot, load_snapshot
from assayline.production.measurements.store import NewMeasurement, Store
from assayline.production.measurements.submission import Submission

GROUP_SIZE = 768
"""Requests join a group until it has this many measurements. A batch is never split."""
_BACKLOG = 256
"""More measurements than this in the queue are a backlog."""

_MAX_RELOADS = 20
"""A group is rejected as overload if the configuration changes under it this many times in a row."""


class Stored(NamedTuple):
    """A committed measurement. `is_new` is false if an earlier request with the same request id stored it."""

    row: MeasurementRow
    is_new: bool


Outcome = Stored | Exception
"""A submission ends as a stored measurement, or as the error that rejects it."""


def _new_measurement(id_: str, submission: Submission, admitted: Admitted, results: list[Result]) -> NewMeasurement:
    """Build the row to store, and warn in its results if it contradicts its sensor's state or lies in the future."""
    sensor, product, lot, mode, warning = admitted
    if mode != "production":
        results = without_verdicts(results, mode)
    for result in results if warning else ():
        result["warnings"] = [warning or "", *result["warnings"]]
    if submission.measured_at and (ahead := submission.measured_at - submission.received_at) > CLOCK_TOLERANCE:
        note = (
            f"measured_at lies {ahead / timedelta(hours=1):.2f} hours in the future. Charts and trends use the time of "
            "arrival instead. Check the gateway's clock and its time zone."
        )
        for result in results:
            result["warnings"] = [*result["warnings"], note]
    verdict = results[0]["verdict"] if len(results) == 1 else worst_verdict([each["verdict"] for each in results])
    row = MeasurementRow(
        id_,
        sensor.name,
        product.name,
        lot,
        submission.sample,
        submission.request_id,
        submission.measured_at or submission.received_at,
        submission.received_at,
        submission.raw.replicates,
        "unassessed" if submission.control else verdict,
        submission.control,
        submission.metadata,
        to_json(results),
        mode,
    )
    digest = None if submission.request_id is None else submission.digest()
    return NewMeasurement(row, sensor.id, product.id, digest, submission.raw)


def _decide_group(
    snapshot: Snapshot, submissions: Sequence[Submission], earlier: dict[int, LineSetting]
) -> list[NewMeasurement | Exception]:
    """Return each submission as a measurement that is ready to be stored, or as the error that rejects it."""
    admitted = admit_all(snapshot, submissions, earlier)
    inputs = []
    for submission, each in zip(submissions, admitted, strict=True):
        if isinstance(each, Admitted):
            if is_outside := each.mode != "production":
                submission.raw.repeats = None  # The scans of an empty pipe may well be identical.
            inputs.append((each.product, each.sensor, submission.raw, is_outside or bool(submission.control)))
    decided = iter(decide(inputs))
    return [
        each
        if isinstance(each, Exception)
        else _new_measurement(id_, submission, each, results)
        if isinstance(results := next(decided), list)
        else results
        for id_, submission, each in zip(new_id_texts(len(submissions)), submissions, admitted, strict=True)
    ]


async def _answer_retries(store: Store, snapshot: Snapshot, unstored: dict[int, Submission]) -> dict[int, Outcome]:
    """Return the outcome of each submission whose request id is known, even if it would be rejected now."""
    keys = {}
    for number, submission in unstored.items():
        if submission.request_id:
            with suppress(ServiceError):
                keys[number] = permitted_sensor(snapshot, submission).id, submission.request_id
    try:
        earlier = await store.find_by_request_ids(list(keys.values())) if keys else {}
    except Exception as error:  # The rest of the group is committed, and must still be acknowledged.
        return dict.fromkeys(keys, error)
    outcomes: dict[int, Outcome] = {}
    for number, (digest, row) in ((number, earlier[key]) for number, key in keys.items() if key in earlier):
        outcomes[number] = Stored(row, is_new=False)
        if digest != unstored[number].digest():
            outcomes[number] = ConflictError(
                "request_id_reused",
                f"The request_id {row.request_id!r} belongs to measurement {row.id}, whose content differs. "
                "Give each measurement an id of its own.",
            )
    return outcomes


async def _commit_group(store: Store, snapshot: Snapshot, submissions: Sequence[Submission]) -> list[Outcome] | None:
    """Decide and store a group. Return None if the snapshot is out of date: then nothing was stored or rejected."""
    decided = _decide_group(snapshot, submissions, await earlier_settings(store, snapshot, submissions))
    duplicates = await store.insert(snapshot.generation, [each for each in decided if isinstance(each, NewMeasurement)])
    if duplicates is None:
        return None
    # `_answer_retries` replaces each LookupError with the measurement that was stored first.
    outcomes: list[Outcome] = [
        each
        if isinstance(each, Exception)
        else LookupError("A repeated request id has no measurement")
        if each.row.id in duplicates
        else Stored(each.row, is_new=True)
        for each in decided
    ]
    unstored = {number: submissions[number] for number, each in enumerate(outcomes) if isinstance(each, Exception)}
    for number, outcome in (await _answer_retries(store, snapshot, unstored)).items():
        outcomes[number] = outcome
    return outcomes


@dataclass(slots=True)
class _QueuedRequest:
    """The submissions of one request, and the future that receives their outcomes."""

    submissions: Sequence[Submission]
    answer: asyncio.Future[list[Outcome]]


class Batcher:
    """The queue of one server process, which commits measurements in groups.

    `snapshot` is the configuration that decisions are made with. `queued` counts the measurements not yet answered.
    """

    def __init__(self, database: Database) -> None:
        self.snapshot = EMPTY_SNAPSHOT
        self.queued = 0
        self._database = database
        self._store = Store(database)
        self._repeats = RepeatCounter()
        self._queue: deque[_QueuedRequest] = deque()
        self._writers: set[asyncio.Task[Any]] = set()

    async def submit(self, submissions: Sequence[Submission]) -> list[Outcome]:
        """Queue submissions, wait for their commit, and return an outcome for each, in order.

        If the queue has no room for all of them, none is queued and the overload error is raised.
        """
        if self.queued + len(submissions) > size_limits.QUEUED_MEASUREMENTS:
            raise overloaded()
        for submission in submissions:
            self._repeats.count(submission)
        loop = asyncio.get_running_loop()
        waiting = _QueuedRequest(submissions, loop.create_future())
        self._queue.append(waiting)
        self.queued += len(submissions)
        # With a backlog, a second writer decides the next group while the first waits for the database.
        if len(self._writers) < (2 if self.queued > _BACKLOG else 1):
            # The writer serves many requests, so it gets an empty context: its logs must not carry this request's id.
            self._writers.add(loop.create_task(self._drain(), context=contextvars.Context()))
        return await waiting.answer

    async def close(self) -> None:
        """Finish the measurements that are queued, and close the database connection."""
        await asyncio.gather(*self._writers)
        self._store.close()

    async def _drain(self) -> None:
        """Commit and answer one group after another until the queue is empty."""
        try:
            while self._queue:
                group, size = [], 0
                while self._queue and size < GROUP_SIZE:
                    group.append(self._queue.popleft())
                    size += len(group[-1].submissions)
                start = time.perf_counter()
                try:
                    outcomes = await self._commit([each for waiting in group for each in waiting.submissions])
                except DATABASE_FAULTS as fault:
                    # Fail the rest of the queue too. Otherwise each group would wait for the same timeout.
                    group += self._queue
                    self._queue.clear()
                    outcomes = [fault] * sum(len(waiting.submissions) for waiting in group)
                self._answer(group, outcomes)
                stored = [each.row for each in outcomes if isinstance(each, Stored) and each.is_new]
                record_group(stored, time.perf_counter() - start, self.queued)
        finally:
            self._writers.discard(asyncio.current_task())

    def _answer(self, group: list[_QueuedRequest], outcomes: list[Outcome]) -> None:
        """Give each request of a group its share of the outcomes."""
        start = 0
        for waiting in group:
            stop = start + len(waiting.submissions)
            if not waiting.answer.cancelled():
                waiting.answer.set_result(outcomes[start:stop])
            start = stop
        self.queued -= start

    async def _commit(self, submissions: Sequence[Submission]) -> list[Outcome]:
        """Commit a group, reloading the snapshot and deciding again whenever it is out of date."""
        try:
            for _ in range(_MAX_RELOADS):
                if (outcomes := await _commit_group(self._store, self.snapshot, submissions)) is not None:
                    return outcomes
                self.snapshot = await run_in_threadpool(load_snapshot, self._database, self.snapshot)
        except DATABASE_FAULTS:
            raise
        except Exception as error:
            # No known input causes this. If one does, halving the group isolates it, so that it fails alone.
            if len(submissions) <= 1:
                return [error] * len(submissions)
            half = len(submissions) // 2
            return await self._commit(submissions[:half]) + await self._commit(submissions[half:])
        return [overloaded()] * len(submissions)
