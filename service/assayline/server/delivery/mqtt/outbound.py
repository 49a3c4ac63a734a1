"""This module publishes decisions, alarms and dispositions to the broker.

A cursor moves only when the broker has acknowledged every event up to it, so each event is published at least once.
"""

import threading
import time
from collections import deque

from sqlalchemy import text

from assayline.core.database import Database
from assayline.production.feed.cursors import cursor_of, move_cursor
from assayline.production.measurements.rows import to_json
from assayline.server.delivery.feeds import FEEDS, Event, FeedEnds, Positions, feed_ends, read_events
from assayline.server.delivery.mqtt.connection import REWIND_SECONDS, BrokerConnection, topic_level
from assayline.server.delivery.mqtt.status import cursor_name

BATCH_SIZE = 500
"""This many events are read from a feed at a time."""
SAVE_SECONDS = 1
"""A checkpoint of the cursors is taken at most this often."""


def _save(database: Database, cursors: Positions) -> None:
    """Save the cursors without waiting for the disk. Losing the commit only means that events are published again."""
    with database.session() as session:
        session.execute(text("SET LOCAL synchronous_commit = off"))
        for feed, position in cursors.items():
            move_cursor(session, cursor_name(feed), position)
        session.commit()


def starting_cursors(database: Database) -> Positions:
    """Return the saved cursors.

    The first time, they are set to the end of each feed and saved, so earlier events are never published.
    """
    with database.session() as session:
        saved, ends = {feed: cursor_of(session, cursor_name(feed)) for feed in FEEDS}, feed_ends(session)
    cursors = {feed: ends[feed] if position is None else position for feed, position in saved.items()}
    if None in saved.values():
        _save(database, cursors)
    return cursors


def _topic(event: Event) -> str:
    """Return `FEED/PRODUCT/SENSOR`, or `dispositions/PRODUCT/LOT` for a disposition."""
    subject = event.data["lot"] if event.feed == "dispositions" else event.sensors[0]
    return f"{event.feed}/{topic_level(event.product)}/{topic_level(subject)}"


def publish_feeds(
    database: Database, connection: BrokerConnection, ends: FeedEnds, cursors: Positions, stop: threading.Event
) -> None:
    """Publish each event after `cursors`, and advance them, until `stop` is set or the connection is lost.

    The saved cursors stay `REWIND_SECONDS` behind the published events until a clean stop, so that the bridge publishes
    again whatever a broker may have forgotten in a crash.
    """
    checkpoints = deque([(time.monotonic(), dict(cursors))])
    while not stop.is_set() and not connection.lost.is_set():
        due: Positions = {feed: position for feed, position in cursors.items() if connection.optional.may_try(feed)}
        for feed in ends.wait_for_events(due, 0.2):
            if connection.lost.is_set():
                break
            connection.optional.note_attempt(feed)
            with database.session() as session:
                events = read_events(session, feed, cursors[feed], BATCH_SIZE)
            for event in events:
                if event.type != "control":
                    connection.publish(_topic(event), to_json(event.data))
            if events and connection.flush():
                cursors[feed] = events[-1].position
                connection.optional.note_success(feed)
        now = time.monotonic()
        if cursors != checkpoints[-1][1] and now - checkpoints[-1][0] > SAVE_SECONDS:
            checkpoints.append((now, dict(cursors)))
        if len(checkpoints) > 1 and checkpoints[1][0] < now - REWIND_SECONDS and not connection.lost.is_set():
            checkpoints.popleft()
            _save(database, checkpoints[0][1])
    if not connection.lost.is_set():
        _save(database, cursors)
