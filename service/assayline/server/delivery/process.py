"""The delivery process runs the threads for webhooks, MQTT and OPC UA.

It is separate from the HTTP server, so that no receiver or broker can delay a measurement.

Every replica serves OPC UA. Webhooks and MQTT each have a PostgreSQL advisory lock, and only the replica that holds the
lock (the leader) runs them. A lock is released with its connection, so another replica takes over when the leader ends
or is cut off.
"""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import psycopg
from sqlalchemy import select

from assayline.core.background import stop_event
from assayline.core.database import Database
from assayline.core.problems import DATABASE_FAULTS
from assayline.core.settings import Settings
from assayline.core.tuning import tune_process
from assayline.server.delivery.feeds import FEED_ENDS_SQL, FEEDS, FeedEnds
from assayline.server.delivery.mqtt.status import BridgeState
from assayline.server.delivery.sender import Sender
from assayline.server.delivery.tables import Webhook

POLL_SECONDS = 0.01
"""The ends of the feeds are normally polled this often."""
SLOW_POLL_SECONDS = 0.05
"""Polling slows to this if the feeds are idle, or so busy that larger batches save work, or no lock is held."""
IDLE_AFTER_SECONDS = 10
"""The feeds count as idle after this long without a new event."""
RECONCILE_SECONDS = 0.5
"""This often, the process tries for the locks, and starts or stops threads."""
STOP_SECONDS = 4
"""A group of threads gets this long to stop."""

_LOCKS = {"webhooks": 0x4153_5341_5910, "mqtt": 0x4153_5341_5911}

Work = Callable[[threading.Event], None]
"""This is the function that a thread runs. It must return soon after the given event is set."""

log = logging.getLogger(__name__)


class DeliveryThreads:
    """This group of named threads restarts those that have ended, and stops those that are no longer wanted."""

    def __init__(self) -> None:
        self._running: dict[str, tuple[object, threading.Thread, threading.Event]] = {}

    @staticmethod
    def _run(name: str, work: Work, stop: threading.Event) -> None:
        """Run `work`, and pause after an error so that the thread is not restarted in a tight loop."""
        try:
            work(stop)
        except DATABASE_FAULTS:
            stop.wait(1)
        except Exception:
            log.exception("Unexpected error in %s", name)
            stop.wait(5)

    def reap(self) -> None:
        """Forget the threads that have ended.

        Call this before reading from the database which threads are wanted, so that a new thread starts from everything
        that its predecessor saved.
        """
        self._running = {name: each for name, each in self._running.items() if each[1].is_alive()}

    def reconcile(self, wanted: dict[str, tuple[object, Work]]) -> None:
        """Start and stop threads to match `wanted`, which maps each name to a version and a function.

        A thread whose version has changed is told to stop. A later call starts its successor, once it has been reaped.
        """
        for name, (version, _, stop) in self._running.items():
            if name not in wanted or wanted[name][0] != version:
                stop.set()
        for name, (version, work) in wanted.items():
            if name not in self._running:
                stop = threading.Event()
                thread = threading.Thread(target=self._run, args=(name, work, stop), name=name, daemon=True)
                self._running[name] = version, thread, stop
                thread.start()

    def stop(self) -> None:
        """Tell all threads to stop, and wait up to `STOP_SECONDS` for them."""
        self.reconcile({})
        deadline = time.monotonic() + STOP_SECONDS
        for _, thread, _ in self._running.values():
            thread.join(max(0.0, deadline - time.monotonic()))


class Delivery:
    """The main loop of the delivery process polls the feeds and keeps the right threads running."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._settings = database, settings
        self._ends, self._leader_threads, self._local_threads = FeedEnds(), DeliveryThreads(), DeliveryThreads()
        self._bridge = BridgeState()
        # These modules declare tables. SQLAlchemy fails for good if one thread queries while another imports them.
        if settings.mqtt_url:
            import_module("assayline.server.delivery.mqtt.bridge")
        if settings.opcua_url:
            import_module("assayline.server.delivery.opcua.server")

    def _run_sender(self, webhook: Webhook, stop: threading.Event) -> None:
        Sender(self._database, self._settings, webhook, self._ends, stop).run()

    def _update_leader_threads(self, connection: psycopg.Connection[Any], held: set[str]) -> None:
        """Try for the locks that are not yet in `held`, and run the threads of those that this replica holds."""
        configured = {"webhooks": self._settings.webhook_targets, "mqtt": self._settings.mqtt_url}
        for duty in {duty for duty in _LOCKS if configured[duty]} - held:
            if connection.execute("SELECT pg_try_advisory_lock(%s)", [_LOCKS[duty]]).fetchall()[0][0]:
                log.info("This replica now does the %s.", duty)
                held.add(duty)
        self._leader_threads.reap()
        wanted: dict[str, tuple[object, Work]] = {}
        if "webhooks" in held:
            with self._database.session() as session:
                for webhook in session.scalars(select(Webhook).where(~Webhook.disabled)):
                    wanted[f"webhook {webhook.id}"] = webhook.revision, partial(self._run_sender, webhook)
        if "mqtt" in held:
            from assayline.server.delivery.mqtt.bridge import run_bridge

            wanted["mqtt"] = None, partial(run_bridge, self._database, self._settings, self._ends, self._bridge)
            connection.execute("SELECT set_config('application_name', %s, false)", [self._bridge.application_name()])
        self._leader_threads.reconcile(wanted)

    def _update_local_threads(self) -> None:
        """Keep the OPC UA server running, if it is configured. It needs no lock."""
        if self._settings.opcua_url:
            from assayline.server.delivery.opcua.server import run_server

            self._local_threads.reap()
            work = partial(run_server, self._database, self._settings, self._ends)
            self._local_threads.reconcile({"opcua": (None, work)})

    def _poll(self, connection: psycopg.Connection[Any], stop: threading.Event) -> None:
        """Poll the ends of the feeds and update the threads until `stop` is set. `connection` holds the locks."""
        connection.autocommit = True
        connection.execute(
            "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3"
        )
        held: set[str] = set()
        reconciled_at = last_event_at = 0.0
        while not stop.is_set():
            now = time.monotonic()
            if now - reconciled_at > RECONCILE_SECONDS:
                reconciled_at = now
                self._update_local_threads()
                self._update_leader_threads(connection, held)
            [ends] = connection.execute(FEED_ENDS_SQL, prepare=True).fetchall()
            new_events = self._ends.update(dict(zip(FEEDS, ends, strict=True)))
            last_event_at = now if new_events else last_event_at
            is_slow = new_events > 3 or now - last_event_at > IDLE_AFTER_SECONDS or not held
            time.sleep(SLOW_POLL_SECONDS if is_slow else POLL_SECONDS)

    def run(self, stop: threading.Event) -> None:
        """Deliver until `stop` is set, and reconnect whenever the database is lost."""
        while not stop.is_set():
            try:
                with self._database.connect() as connection:
                    try:
                        self._poll(connection, stop)
                    finally:
                        self._leader_threads.stop()  # Stop them while the locks are still held.
            except DATABASE_FAULTS:
                log.warning("The database is unavailable. Delivery waits for it.")
                stop.wait(1)
        self._local_threads.stop()


def run_delivery(url: str, settings: Settings, supervised: bool) -> None:
    """Run delivery on the database at `url`. If `supervised`, it also ends when its parent does."""
    tune_process()
    Delivery(Database(url), settings).run(stop_event(supervised))
