"""The end of waits for a database that hangs.

A time limit on statements would not do: the server enforces it, and the server is what hangs. It would also end long
statements that are in order. So when a connection has been silent for a while, a thread asks the server about it on a
second connection. The wait goes on for as long as the server says that it is working on the statement.
"""

import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from psycopg.errors import ConnectionTimeout
from psycopg.waiting import Ready

SILENT_SECONDS = 2.0
"""The server is asked about a connection that has been silent for this long."""
_ANSWER_SECONDS = 3.0
"""How long the server may take to answer that question."""
_PAUSE_SECONDS = 0.5
_STRIKES = 2
"""A fault must be seen this many times in a row, because one sighting may come from a busy moment."""
_SESSIONS = (
    "SELECT pid, backend_start, wait_event_type IS DISTINCT FROM 'Client' FROM pg_stat_activity WHERE pid = ANY(%s)"
)
_TERMINATE = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = %s AND backend_start = %s"

T = TypeVar("T")

log = logging.getLogger(__name__)


def abort(connection: psycopg.Connection[Any]) -> None:
    """Shut a connection's socket down, so that the statement in progress fails at once.

    Cancelling the statement instead would have to wait for the server, which may be what hangs.
    """
    with suppress(OSError, psycopg.Error), socket.socket(fileno=socket.dup(connection.fileno())) as duplicate:
        duplicate.shutdown(socket.SHUT_RDWR)


class WatchedConnection(psycopg.Connection[Any]):
    """A connection that tells its watchdog, if it has one, whenever it waits for the server."""

    watchdog: "Watchdog | None" = None
    session: tuple[int, datetime] | None = None
    """The process id and the starting time of the server's session. Behind a pooler, libpq does not know them."""

    def wait(self, gen: PQGen[T], *args: Any, **kwargs: Any) -> T:
        """Run one exchange with the server. psycopg calls this method for all that it sends and receives."""
        if self.watchdog is None:
            return super().wait(gen, *args, **kwargs)
        with self.watchdog.watching(self) as wait:
            return super().wait(wait.following(gen), *args, **kwargs)


@dataclass(eq=False)
class _Wait:
    """One exchange with the server that is in progress."""

    connection: WatchedConnection
    active_at: float = field(default_factory=time.monotonic)
    has_received: bool = False
    strikes: int = 0

    def following(self, exchange: PQGen[T]) -> PQGen[T]:
        """Pass an exchange through, and note whenever bytes move. A large result on a slow network is not a hang."""
        try:
            wanted = next(exchange)
            while True:
                if ready := (yield wanted):
                    self.active_at, self.strikes = time.monotonic(), 0
                    self.has_received |= bool(ready & Ready.R)
                wanted = exchange.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result

    @property
    def silence(self) -> float:
        """The seconds since bytes last moved."""
        return time.monotonic() - self.active_at


class Watchdog:
    """The watcher of one process's connections to a database.

    It aborts a connection if the server does not answer at all, if the server is not working on the connection's
    statement, or if the statement has been silent for `max_seconds`. Its thread runs only while there is work for it.
    """

    def __init__(self, conninfo: str, max_seconds: float | None) -> None:
        self._conninfo, self._max_seconds = conninfo, max_seconds
        self._lock = threading.Lock()
        self._waits: set[_Wait] = set()
        self._is_watching = self._is_closed = False
        self._answered_at = 0.0
        self._timeouts = 0  # The number of attempts in a row to reach the server that have timed out.

    def require_answering(self) -> None:
        """Raise the driver's error while the server is known to hang, so that no thread starts to wait for it."""
        if self._timeouts >= _STRIKES:
            raise psycopg.OperationalError("The database does not answer.")

    def note_timeout(self) -> None:
        """Have the server checked, because an attempt to connect has timed out."""
        with self._lock:
            self._timeouts = max(self._timeouts, 1)
            self._start()

    @contextmanager
    def watching(self, connection: WatchedConnection) -> Iterator[_Wait]:
        """Watch a connection for the duration of one exchange."""
        wait = _Wait(connection)
        with self._lock:
            if self._timeouts >= _STRIKES:
                abort(connection)
            self._waits.add(wait)
            self._start()
        try:
            yield wait
            if wait.has_received:
                self._answered_at = time.monotonic()
        finally:
            with self._lock:
                self._waits.discard(wait)

    def close(self) -> None:
        """Stop asking whether a server that hangs has come back."""
        self._is_closed = True

    def _start(self) -> None:
        """Start the thread unless it is running. The caller holds the lock."""
        if not self._is_watching:
            threading.Thread(target=self._watch, name="watchdog", daemon=True).start()
            self._is_watching = True

    def _watch(self) -> None:
        """Check on silent connections until no connection waits and the server answers."""
        while True:
            time.sleep(_PAUSE_SECONDS)
            with self._lock:
                if not self._waits and (self._is_closed or not self._timeouts):
                    self._is_watching, self._timeouts = False, 0
                    return
                silent = [wait for wait in self._waits if wait.silence > SILENT_SECONDS]
            if silent or self._timeouts:
                self._check(silent)
                if not self._timeouts and not any(wait.strikes for wait in silent):
                    time.sleep(SILENT_SECONDS - _PAUSE_SECONDS)  # A long statement need not be asked about so often.

    def _abort(self, wait: _Wait) -> None:
        with self._lock:  # While it is listed, its connection is not closed or lent to another request.
            if wait in self._waits:
                abort(wait.connection)

    def _is_overdue(self, wait: _Wait) -> bool:
        if wait.connection.session is None:  # A pooler accepts a connection even if it has no session to give it.
            return wait.silence > SILENT_SECONDS + _ANSWER_SECONDS
        return self._max_seconds is not None and wait.silence > self._max_seconds

    @contextmanager
    def _second_connection(self) -> Iterator[psycopg.Connection[Any]]:
        """Yield a new connection, and raise `ConnectionTimeout` if the server is too slow to answer on it."""
        with psycopg.connect(self._conninfo, autocommit=True) as connection:
            deadline, timer = time.monotonic() + _ANSWER_SECONDS, threading.Timer(_ANSWER_SECONDS, abort, [connection])
            timer.start()
            try:
                yield connection
            except psycopg.OperationalError:
                if time.monotonic() >= deadline:
                    raise ConnectionTimeout from None
                raise
            finally:
                timer.cancel()
                timer.join()

    def _check(self, silent: list[_Wait]) -> None:
        """Ask the server about the silent connections, and abort those that have no prospect of an answer."""
        asked_at = time.monotonic()
        try:
            with self._second_connection() as connection:
                self._ask(connection, silent)
        except ConnectionTimeout:
            # If other connections get answers, then only new ones wait, as they do at a pooler that is full.
            self._timeouts = 0 if self._answered_at > asked_at else self._timeouts + 1
            if self._timeouts == _STRIKES:
                log.warning("The database does not answer. Statements fail at once until it does.")
            if self._timeouts >= _STRIKES:
                with self._lock:
                    for wait in self._waits:
                        abort(wait.connection)
        except psycopg.Error:  # A refusal, as for too many connections, says nothing about the other connections.
            if self._timeouts < _STRIKES:
                self._timeouts = 0
        for wait in filter(self._is_overdue, silent):
            self._abort(wait)

    def _ask(self, connection: psycopg.Connection[Any], silent: list[_Wait]) -> None:
        """End the sessions that are overdue, or that wait for this process while it waits for them."""
        ids = [wait.connection.session[0] for wait in silent if wait.connection.session]
        sessions = {pid: (start, is_working) for pid, start, is_working in connection.execute(_SESSIONS, [ids])}
        self._timeouts = 0
        for wait in silent:
            pid, start = wait.connection.session or (0, None)
            # The starting time is hidden, as None, from a session that has switched to another role.
            is_working = sessions.get(pid) in ((start, True), (None, True))
            wait.strikes = 0 if is_working or wait.silence <= SILENT_SECONDS else wait.strikes + 1
            if wait in self._waits and (wait.strikes >= _STRIKES or self._is_overdue(wait)):
                log.warning("A statement has had no answer for %.0f s. Its connection is closed.", wait.silence)
                try:
                    connection.execute(_TERMINATE, [pid, start])  # Otherwise the session would keep its locks.
                finally:
                    self._abort(wait)
