"""Background jobs. A job is queued in the same database and the same transaction as the data that it works on."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

import procrastinate
from procrastinate.exceptions import ConnectorException
from procrastinate.schema import SchemaManager
from sqlalchemy import Connection, Select, insert, select
from sqlalchemy.orm import Mapped, Session, mapped_column
from starlette.concurrency import run_in_threadpool

from assayline.core.database import Base, Database
from assayline.core.problems import DATABASE_FAULTS

MAX_ATTEMPTS = 3
"""The maximum number of starts of a job. One that keeps killing its process must not be retried for ever.

A job can kill its process by running out of memory, for example.
"""
HEARTBEAT_SECONDS = 2.0
"""This often, a worker reports that it is alive and looks for new and stalled jobs."""
STALLED_SECONDS = 15.0
"""A job is queued again when its worker has sent no heartbeat for this long."""
QUEUED_AT_SQL = "coalesce((SELECT min(at) FROM procrastinate_events WHERE job_id = job.id), now())"
"""The time at which the row `job` of `procrastinate_jobs` was first queued."""
_POLL_SECONDS = 0.1

T = TypeVar("T")

log = logging.getLogger(__name__)

# This app only builds the statement that queues a job. The statement always runs on the caller's connection.
_job_queue = procrastinate.App(connector=procrastinate.SyncPsycopgConnector())


class JobMigration(Base):
    """One of Procrastinate's migration scripts that has been applied to this database."""

    __tablename__ = "job_migrations"

    name: Mapped[str] = mapped_column(primary_key=True)


def defer(session: Session, task: str, **arguments: Any) -> None:
    """Queue a job in the session's transaction, so that the job exists if and only if the session commits."""
    connection = session.connection().connection.driver_connection
    try:
        _job_queue.configure_task(task, connection=connection).defer(**arguments)
    except ConnectorException as error:
        raise error.__cause__ or error from None  # Raise the driver's error, as any other statement would.


class JobError(Exception):
    """A job has failed and will not be retried. The message is for the user, and `cause` is for a program."""

    def __init__(self, cause: Literal["interrupted", "bad_input", "unexpected"], message: str, code: str = "") -> None:
        super().__init__(message)
        self.cause, self.code = cause, code


class JobCancelledError(Exception):
    """A job's work raises this to stop, once it finds that its result is no longer wanted."""


def run_job(
    title: str, earlier_attempts: int, remedy: str, work: Callable[[], T], input_error: type[Exception] | None = None
) -> T:
    """Run a job's work, and turn every permanent failure into a `JobError`.

    A database fault passes through unchanged, so that the job is tried again. So does a `JobCancelledError`.

    Args:
        title: What the job is called in messages, such as "fit".
        earlier_attempts: How often the job was started before and did not finish.
        remedy: What the user can do if the job keeps being interrupted.
        work: The function that does the job, and whose result is returned.
        input_error: The exception by which the work reports that its input is at fault.
    """
    if earlier_attempts >= MAX_ATTEMPTS:
        cause = f"The {title} was interrupted {earlier_attempts} times, by restarts or by a lack of memory."
        raise JobError("interrupted", f"{cause} {remedy}")
    try:
        return work()
    except (*DATABASE_FAULTS, JobCancelledError):
        raise
    except Exception as error:
        if input_error and isinstance(error, input_error):
            raise JobError("bad_input", str(error), getattr(error, "code", "")) from None
        log.exception("The %s failed", title)
        message = f"The {title} failed with {type(error).__name__}. The service's log has the details."
        raise JobError("unexpected", message) from None


async def wait_while(database: Database, is_running: Select[bool], seconds: float, stopping: threading.Event) -> None:
    """Poll the query `is_running` until it is false, `seconds` have passed, or the service is stopping.

    No connection is held between polls.
    """

    def poll() -> bool:
        with database.session() as session:
            return bool(session.scalar(is_running))

    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and not stopping.is_set():
        if not await run_in_threadpool(poll):
            return
        await asyncio.sleep(_POLL_SECONDS)


def migrate_job_tables(connection: Connection) -> None:
    """Create or upgrade Procrastinate's tables.

    They must match the installed version of Procrastinate, so they cannot be part of Alembic's fixed history.
    """
    scripts = {path.name: path for path in sorted(Path(SchemaManager.get_migrations_path()).glob("*.sql"))}
    applied = set(connection.scalars(select(JobMigration.name)))
    pending = [name for name in scripts if name not in applied]
    if not pending:
        return
    statements = [scripts[name].read_text("utf-8") for name in pending] if applied else [SchemaManager.get_schema()]
    for statement in statements:
        connection.exec_driver_sql(statement, execution_options={"no_parameters": True})
    connection.execute(insert(JobMigration), [{"name": name} for name in pending])
