"""The measurement path's connection to PostgreSQL.

A statement is sent and answered within one call of libpq. That call runs in a thread, and needs neither the event loop
nor the global interpreter lock. So the database stores one batch while the next is being parsed and scored.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import psycopg
from psycopg import errors, pq

from assayline.core.database import Database
from assayline.core.problems import DATABASE_FAULTS
from assayline.core.watchdog import abort

TIMEOUT_SECONDS = 10.0
"""How long a call may take before the connection is aborted."""
_IDLE_SECONDS = 0.5
"""A connection that has been idle for longer than this is tested before it is used."""
_STATEMENT_NAME = b"store"

T = TypeVar("T")
Connection = psycopg.Connection[Any]


def _checked(result: pq.abc.PGresult) -> pq.abc.PGresult:
    """Return a successful libpq result, or raise the psycopg exception for a failed one."""
    if result.status in (pq.ExecStatus.TUPLES_OK, pq.ExecStatus.COMMAND_OK):
        return result
    if result.error_field(pq.DiagnosticField.SQLSTATE) is None:  # The connection broke.
        raise psycopg.OperationalError(result.error_message.decode(errors="replace"))
    raise errors.error_from_result(result)


class PreparedConnection:
    """A database connection with one prepared statement. The connection is reopened whenever it is lost.

    `is_binary` says, for each parameter of the statement, whether it is sent as bytes and not as text.
    """

    def __init__(self, database: Database, statement: bytes, is_binary: Sequence[bool]) -> None:
        self._database, self._statement = database, statement
        self._formats = [pq.Format.BINARY if each else pq.Format.TEXT for each in is_binary]
        self._thread = ThreadPoolExecutor(1, "store")
        self._connection: Connection | None = None
        self._last_used = 0.0

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _open(self) -> Connection:
        """Return the connection. If there is none or it was lost, connect and prepare the statement first."""
        if self._connection is not None and time.monotonic() - self._last_used > _IDLE_SECONDS:
            try:  # The server may have restarted meanwhile, which should not make a request fail.
                _checked(self._connection.pgconn.exec_(b"SELECT"))
            except DATABASE_FAULTS:
                self._disconnect()
        if self._connection is None:
            self._connection = self._database.connect()
            self._connection.autocommit = True
            # Planning the statement anew for each call's values would cost more than running it.
            self._connection.execute("SET plan_cache_mode = force_generic_plan")
            _checked(self._connection.pgconn.prepare(_STATEMENT_NAME, self._statement))
        return self._connection

    def _run(self, work: Callable[[Connection], T]) -> T:
        """Call `work` with the connection, and discard the connection after any error."""
        try:
            return work(self._open())
        except Exception:
            self._disconnect()
            raise
        finally:
            self._last_used = time.monotonic()

    async def _call(self, work: Callable[[Connection], T]) -> T:
        """Run `work` in the connection's thread, with a timeout. Calls run one at a time, in order."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def give_up() -> None:
            nonlocal timer
            timer = loop.call_later(TIMEOUT_SECONDS, give_up)  # The call may go on to hang on a new connection.
            if (connection := self._connection) is not None:
                abort(connection)

        timer = loop.call_later(TIMEOUT_SECONDS, give_up)
        try:
            return await loop.run_in_executor(self._thread, self._run, work)
        finally:
            timer.cancel()

    async def execute(self, parameters: Sequence[bytes]) -> list[bytes | None]:
        """Run the prepared statement as a transaction of its own, and return its one row as text."""
        row = await self._call(
            lambda each: _checked(each.pgconn.exec_prepared(_STATEMENT_NAME, parameters, self._formats))
        )
        return [row.get_value(0, column) for column in range(row.nfields)]

    async def fetch(self, query: str, parameters: Sequence[Any]) -> list[Any]:
        """Run any other query on the same connection, and return its rows."""
        return await self._call(lambda each: each.execute(query, parameters, prepare=False, binary=True).fetchall())

    def close(self) -> None:
        """Wait for the pending calls, and then close the connection."""
        self._thread.shutdown()
        self._disconnect()
