"""This module works out how long a message may have waited at the broker, since MQTT 3.1.1 gives it no time.

A broker holds messages back in two cases: while the service is disconnected, and while so many are unacknowledged that
its window is full. At all other times, a message arrives as soon as it is published.
"""

import threading
from collections import deque
from datetime import UTC, datetime, timedelta

from sqlalchemy import text

from assayline.core.database import Database
from assayline.production.feed.cursors import cursor_of, move_cursor

TRANSIT = timedelta(seconds=0.1)
"""A message that the broker does not hold back takes at most this long to arrive."""
MIN_WINDOW = 10
"""A broker is taken to send at least this many messages before it waits for an acknowledgement."""

HANDLED_UNTIL_CURSOR = "mqtt_handled_until"
"""This cursor's position is a time, in milliseconds since 1970. No waiting message was published before it."""


class Backlog:
    """This record follows one connection's messages. Those that waited for it were published after `since`."""

    def __init__(self, since: datetime) -> None:
        self._start = since
        self._held_since: datetime | None = since
        self._unhandled: deque[datetime] = deque()
        self._window, self._lock = MIN_WINDOW, threading.Lock()

    def _next_not_before(self) -> datetime:
        return self._held_since or datetime.now(UTC) - TRANSIT

    def note_arrival(self) -> datetime:
        """Record that a message has arrived, and return the earliest time at which it can have been published."""
        with self._lock:
            self._unhandled.append(not_before := self._next_not_before())
            if len(self._unhandled) >= self._window:
                self._window, self._held_since = len(self._unhandled), not_before
            return not_before

    def note_round_trip(self) -> None:
        """Record that the broker has had time to answer all acknowledgements so far.

        If its window is not full by now, it holds nothing back.
        """
        with self._lock:
            if len(self._unhandled) < self._window:
                self._held_since = None

    def note_handled(self) -> None:
        """Record that the oldest message has been acknowledged."""
        with self._lock:
            self._unhandled.popleft()

    def handled_until(self, rewind: timedelta) -> datetime:
        """Return the time before which every message is handled, moved back by `rewind` but not beyond the start."""
        with self._lock:
            return max(self._start, (self._unhandled[0] if self._unhandled else self._next_not_before()) - rewind)


def save_backlog(database: Database, backlog: Backlog, rewind: timedelta = timedelta(0)) -> None:
    """Save how far the messages are handled. The commit does not wait for the disk, since an earlier time is safe."""
    with database.session() as session:
        session.execute(text("SET LOCAL synchronous_commit = off"))
        move_cursor(session, HANDLED_UNTIL_CURSOR, int(backlog.handled_until(rewind).timestamp() * 1000))
        session.commit()


def saved_backlog(database: Database) -> Backlog:
    """Return the record for a new connection. The first time, it starts now and is saved."""
    with database.session() as session:
        saved = cursor_of(session, HANDLED_UNTIL_CURSOR)
    if saved is not None:
        return Backlog(datetime.fromtimestamp(saved / 1000, UTC))
    save_backlog(database, backlog := Backlog(datetime.now(UTC)))
    return backlog
