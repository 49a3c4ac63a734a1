"""A sender posts one webhook's events in order, in a thread of its own."""

import logging
import random
import threading
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import Executable, delete, select, text, update
from sqlalchemy.dialects.postgresql import insert

from assayline.core.database import Database
from assayline.core.settings import Settings
from assayline.server.delivery.feeds import Event, FeedEnds, read_events
from assayline.server.delivery.filters import EventFilter
from assayline.server.delivery.receiver import DeliveryFailure, Receiver
from assayline.server.delivery.tables import ParkedEvent, Webhook
from assayline.server.delivery.webhooks import cursor_columns, cursors_of

BATCH_SIZE = 200
"""This many events are read from a feed at a time."""
SAVE_SECONDS = 0.5
"""While delivery succeeds, the cursors are saved at most this often."""
ATTEMPTS_BEFORE_PARKING = 3
"""An event is parked after the receiver has rejected it this many times."""
MAX_PAUSE_SECONDS = 60
"""This is the longest backoff between two attempts at an event that is not parked."""
MAX_PARKED_PAUSE_SECONDS = 3600
"""This is the longest backoff between two attempts at a parked event."""
GONE = 410
"""A receiver that answers with this HTTP status disables its webhook."""

log = logging.getLogger(__name__)


def backoff(failures: int, longest: float) -> float:
    """Return the seconds to wait after so many failures: half a second at first, then doubling up to `longest`.

    Random jitter keeps senders from retrying all at the same moment.
    """
    return min(longest, 0.25 * 2.0 ** min(failures, 20)) * random.uniform(0.8, 1)


def _from_now(seconds: float) -> datetime:
    return datetime.now(UTC) + timedelta(seconds=seconds)


class Sender:
    """A sender delivers each of a webhook's events at least once, and retries failures with growing pauses.

    An event that the receiver keeps rejecting is parked: it is retried separately, so that later events can go on.
    """

    def __init__(self, database: Database, settings: Settings, webhook: Webhook, ends: FeedEnds, stop: threading.Event):
        self._database, self._webhook, self._ends, self._stop = database, webhook, ends, stop
        self._is_allowed = settings.allows(webhook.url)
        self._receiver = Receiver(webhook.url, webhook.secret)
        self._cursors, self._failures = cursors_of(webhook), webhook.failures
        self._saved, self._saved_at, self._delivered = dict(self._cursors), 0.0, 0
        self._filter, self._parked_due = EventFilter(webhook), 0.0

    def _save(self, *statements: Executable, **state: Any) -> None:
        """Save the cursors and the columns in `state`, and run `statements` in the same transaction.

        If the webhook has been removed or has a new revision, nothing is saved and the sender stops. The commit does
        not wait for the disk, because losing it only means that some events are sent again.
        """
        if self._delivered:
            state |= {"delivered": Webhook.delivered + self._delivered, "last_delivered_at": datetime.now(UTC)}
        row = update(Webhook).filter_by(id=self._webhook.id, revision=self._webhook.revision)
        row = row.values(**cursor_columns(self._cursors), **state)
        with self._database.engine.begin() as connection:
            connection.execute(text("SET LOCAL synchronous_commit = off"))
            if connection.execute(row).rowcount:
                for statement in statements:
                    connection.execute(statement)
            else:
                self._stop.set()
        self._saved, self._saved_at, self._delivered = dict(self._cursors), time.monotonic(), 0

    def _save_if_due(self) -> None:
        if self._cursors != self._saved and time.monotonic() - self._saved_at > SAVE_SECONDS:
            self._save()

    def _send(self, event: Event) -> DeliveryFailure | None:
        """Make one attempt to post the event, and return the failure, if any. An answer of 410 disables the webhook."""
        if not self._is_allowed:
            return DeliveryFailure("The URL is no longer in ASSAYLINE_WEBHOOK_TARGETS, so nothing is sent.")
        failure = self._receiver.send(event)
        self._delivered += failure is None
        if failure and failure.status == GONE:
            self._save(disabled=True, last_error=failure.message, next_attempt_at=None)
            self._stop.set()
        return failure

    def _park_statement(self, event: Event, failure: DeliveryFailure, attempts: int) -> Executable:
        """Return the statement that parks an event, or that schedules a parked event's next attempt."""
        state = {"attempts": attempts, "last_error": failure.message}
        state["next_attempt_at"] = _from_now(max(failure.retry_after, backoff(attempts + 1, MAX_PARKED_PAUSE_SECONDS)))
        key = {"webhook_id": self._webhook.id, "event_id": event.id}
        row = insert(ParkedEvent).values(**key, feed=event.feed, position=event.position, **state)
        return row.on_conflict_do_update(index_elements=list(key), set_=state)

    def _deliver(self, event: Event) -> None:
        """Keep posting the event until it is accepted or parked, or the sender is stopped."""
        rejections = 0
        while not self._stop.is_set():
            if (failure := self._send(event)) is None:
                self._cursors[event.feed] = event.position
                if self._failures:
                    self._failures = 0
                    self._save(failures=0, last_error=None, next_attempt_at=None)
                return
            log.warning("Webhook %s: %s", self._webhook.id, failure.message)
            self._failures += 1
            if failure.status == GONE:
                return
            rejections += failure.may_be_event_specific
            pause = max(failure.retry_after, backoff(self._failures, MAX_PAUSE_SECONDS))
            state = {"failures": self._failures, "last_error": failure.message, "next_attempt_at": _from_now(pause)}
            if rejections >= ATTEMPTS_BEFORE_PARKING:
                self._cursors[event.feed] = event.position
                self._save(self._park_statement(event, failure, rejections), **state)
                self._stop.wait(pause)
                return
            self._save(**state)
            self._stop.wait(pause)

    def _retry_parked(self) -> None:
        """Retry at most one parked event that is due, so that parked events take turns with new ones."""
        if time.monotonic() < self._parked_due:
            return
        is_due = ParkedEvent.next_attempt_at <= datetime.now(UTC)
        due = select(ParkedEvent).filter_by(webhook_id=self._webhook.id).where(is_due)
        with self._database.session() as session:
            parked = session.scalar(due.order_by(ParkedEvent.next_attempt_at).limit(1))
            events = read_events(session, parked.feed, parked.position - 1, 1) if parked else []
        if parked and [event.position for event in events] != [parked.position]:
            log.warning("Webhook %s: the parked event %s is no longer stored.", self._webhook.id, parked.event_id)
            events = []
        failure = self._send(events[0]) if events else None
        if parked is None or failure:
            self._parked_due = time.monotonic() + 1
        if parked and failure:
            self._save(self._park_statement(events[0], failure, parked.attempts + 1))
        elif parked:
            self._failures = 0
            unpark = delete(ParkedEvent).filter_by(webhook_id=self._webhook.id, event_id=parked.event_id)
            self._save(unpark, failures=0, last_error=None, next_attempt_at=None)

    def _send_next(self) -> None:
        """Wait briefly for new events, and deliver one batch from each feed that has some."""
        for feed in self._ends.wait_for_events(self._cursors, 0.2 if time.monotonic() < self._parked_due else 0):
            with self._database.session() as session:
                events = read_events(session, feed, self._cursors[feed], BATCH_SIZE)
                session.expire_all()  # The filter must see a rename that was committed while the events were read.
                wanted = self._filter.wanted(session, events)
            for event in events:
                if self._stop.is_set():
                    return
                if event.id in wanted:
                    self._deliver(event)
                else:
                    self._cursors[feed] = event.position
                self._save_if_due()

    def run(self) -> None:
        """Deliver events until the sender is stopped, after waiting out any backoff that was saved earlier."""
        with closing(self._receiver):
            if self._webhook.next_attempt_at is not None:
                self._stop.wait((self._webhook.next_attempt_at - datetime.now(UTC)).total_seconds())
            while not self._stop.is_set():
                self._retry_parked()
                self._send_next()
                self._save_if_due()
            self._save()
