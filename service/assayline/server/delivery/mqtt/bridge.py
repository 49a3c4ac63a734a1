"""The bridge stays connected to the broker, while measurements and states come in and the feeds go out."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

from assayline.core.database import Database
from assayline.core.settings import Settings
from assayline.server.delivery.feeds import FeedEnds
from assayline.server.delivery.mqtt.backlog import saved_backlog
from assayline.server.delivery.mqtt.connection import BrokerConnection
from assayline.server.delivery.mqtt.optional_topics import OptionalTopics
from assayline.server.delivery.mqtt.outbound import publish_feeds, starting_cursors
from assayline.server.delivery.mqtt.status import BridgeState
from assayline.server.delivery.sender import backoff

MAX_PAUSE_SECONDS = 10
"""This is the longest pause between two attempts to connect."""

log = logging.getLogger(__name__)


def _run_directions(
    database: Database,
    settings: Settings,
    ends: FeedEnds,
    connection: BrokerConnection,
    state: BridgeState,
    stop: threading.Event,
) -> None:
    """Run each direction in a thread until one of them ends or `stop` is set, and re-raise any error.

    Measurements and states are taken only if ASSAYLINE_MQTT_KEY is set.
    """
    stop_directions = threading.Event()
    state.published = starting_cursors(database)
    with ThreadPoolExecutor(2, "mqtt") as pool:
        directions = [pool.submit(publish_feeds, database, connection, ends, state.published, stop_directions)]
        try:
            state.backlog = connection.backlog
            if settings.mqtt_key is not None:
                from assayline.server.delivery.mqtt.inbound import Inbound  # It loads the whole measurement path.

                inbound = Inbound(database, connection, settings.mqtt_key.get_secret_value())
                directions.append(pool.submit(inbound.run, stop_directions))
            while not stop.wait(0.1) and not any(direction.done() for direction in directions):
                pass
        finally:
            state.backlog = None
            stop_directions.set()
    for direction in directions:
        direction.result()


def run_bridge(
    database: Database, settings: Settings, ends: FeedEnds, state: BridgeState, stop: threading.Event
) -> None:
    """Run the bridge until `stop` is set, and reconnect with growing pauses whenever the connection is lost."""
    starting_cursors(database)  # Save them now, so that no event is missed if the broker is down at the first start.
    saved_backlog(database)
    failures, optional = 0, OptionalTopics()
    while not stop.is_set():
        try:
            with BrokerConnection(settings, saved_backlog(database), optional) as connection:
                log.info("Connected to the MQTT broker.")
                failures = 0
                _run_directions(database, settings, ends, connection, state, stop)
            cause = connection.cause
        except OSError as error:
            cause = str(error)
        if not stop.is_set():
            failures += 1
            log.warning("There is no connection to the MQTT broker: %s. Trying again.", cause)
            stop.wait(backoff(failures, MAX_PAUSE_SECONDS))
