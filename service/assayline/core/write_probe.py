"""The test of whether the database can take a write, which is behind the readiness probe."""

import asyncio
import logging
import time

import psycopg
import sqlalchemy.exc
from sqlalchemy import Engine

REUSE_SECONDS = 1.0
"""A result is reused for this long, so that no number of callers can put load on the database."""
WAIT_SECONDS = 4.0
"""A test that has not finished after this long counts as failed."""

# Locking a row fails on a standby and in a read-only database, and its commit has to flush the write-ahead log. Unlike
# an update, it leaves no dead row. No request uses this table, so the lock delays nothing.
_LOCK_ROW = "SELECT FROM alembic_version FOR KEY SHARE"
# On a full disk such a write still succeeds, because it needs no new space. So this query is made to spill 1 MB into a
# temporary file beside the tables, which PostgreSQL removes at once.
_TAKE_SPACE = """
    SET LOCAL work_mem = '64kB';
    SET LOCAL temp_tablespaces = '';
    SELECT count(filler) FROM unnest(array_fill(repeat('x', 1000), ARRAY[1000])) AS filler
"""

log = logging.getLogger(__name__)


class WriteProbe:
    """The test for one process. Callers share it, so at most one connection is ever taken up by it."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._test: asyncio.Task[bool] | None = None
        self._started_at = self._finished_at = 0.0

    def _write(self) -> bool:
        try:
            with self._engine.connect() as connection:
                connection.exec_driver_sql(_LOCK_ROW)
                connection.commit()
                connection.exec_driver_sql(_TAKE_SPACE)
                connection.commit()
        except (sqlalchemy.exc.SQLAlchemyError, psycopg.Error) as error:
            cause = getattr(error, "orig", error)
            if isinstance(cause, psycopg.errors.ConfigurationLimitExceeded):
                return True  # The server's temp_file_limit forbids the file, which says nothing about the disk.
            log.warning("The database cannot take a write: %s", str(cause).partition("\n")[0])
            return False
        finally:
            self._finished_at = time.monotonic()
        return True

    async def succeeds(self) -> bool:
        """Return whether the database has just taken a write."""
        if self._test is None or (self._test.done() and time.monotonic() - self._finished_at > REUSE_SECONDS):
            self._test, self._started_at = asyncio.create_task(asyncio.to_thread(self._write)), time.monotonic()
        test = self._test
        if not test.done():
            await asyncio.wait([test], timeout=max(0, self._started_at + WAIT_SECONDS - time.monotonic()))
        return test.done() and test.result()
