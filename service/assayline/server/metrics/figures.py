"""The figures of the worker, the followers of the feed, MQTT and the webhooks.

They are read from the database at each scrape, so every server process and every replica gives the same ones.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from prometheus_client.core import GaugeMetricFamily, Metric

from assayline.core.jobs import QUEUED_AT_SQL, STALLED_SECONDS
from assayline.core.libpq import PreparedConnection
from assayline.core.settings import Settings
from assayline.production.trends import rollups
from assayline.quality.alarms import line_alarms
from assayline.quality.lots import tally
from assayline.quality.monitoring import review
from assayline.server.delivery.feeds import FEEDS, Feed
from assayline.server.delivery.mqtt.backlog import HANDLED_UNTIL_CURSOR
from assayline.server.delivery.mqtt.status import STATUS_SQL, BridgeStatus, cursor_name
from assayline.server.jobs.lanes import LANES

MAX_COUNTED = 10_000
"""A lag is counted up to this many events. The rest is a difference of positions, which gaps make too large."""

_FOLLOWERS = (review.CURSOR, tally.CURSOR, rollups.CURSOR, line_alarms.CURSOR)
"""These followers have no cursor until the worker has first run, and are behind all the same."""
_TABLES: dict[Feed, tuple[str, str]] = {
    "alarms": ("alarm_events", "created_at"),
    "decisions": ("measurements", "received_at"),
    "dispositions": ("dispositions", "created_at"),
}
_LAGS = """
SELECT after, counted + CASE WHEN counted < {most} THEN 0 ELSE (SELECT max(position) FROM {table}) - last END,
       (SELECT extract(epoch FROM now() - {time})::float FROM {table} WHERE position = first)
FROM unnest(%s::bigint[]) AS after, LATERAL (
    SELECT count(*) AS counted, min(position) AS first, max(position) AS last
    FROM (SELECT position FROM {table} WHERE position > after ORDER BY position LIMIT {most}) AS ahead
) AS batch
"""
_ALIVE = f"SELECT id FROM procrastinate_workers WHERE last_heartbeat > now() - interval '{STALLED_SECONDS} s'"
_JOBS = f"""
SELECT queue_name, status = 'doing' AND coalesce(worker_id IN ({_ALIVE}), false),
       extract(epoch FROM now() - {QUEUED_AT_SQL})::float
FROM procrastinate_jobs job WHERE status IN ('todo', 'doing')
"""
_WEBHOOKS = f"""
SELECT id::text, disabled, failures, (SELECT count(*) FROM parked_events WHERE webhook_id = webhooks.id),
       {", ".join(f"{feed}_after" for feed in FEEDS)}
FROM webhooks
"""

Labels = tuple[str, ...]
Place = tuple[Feed, int]
"""A feed, and the position of the last event in it that a reader has handled."""


class Lag(NamedTuple):
    """The number of events that a reader has yet to handle, and the age of the first of them."""

    events: int
    seconds: float


def _gauge(name: str, meaning: str, labels: Sequence[str], values: Iterable[tuple[Labels, float]]) -> Metric:
    family = GaugeMetricFamily(f"assayline_{name}", meaning, labels=labels)
    for label_values, value in values:
        family.add_metric(label_values, max(0, value))
    return family


async def _lag_gauges(
    connection: PreparedConnection, reader: str, labels: Sequence[str], places: Mapping[Labels, Place]
) -> list[Metric]:
    """Return the lag at each place, in events and in seconds. The labels are followed by the feed."""
    lags: dict[Place, Lag] = {}
    for feed, (table, time) in _TABLES.items():
        if positions := list({position for its_feed, position in places.values() if its_feed == feed}):
            rows = await connection.fetch(_LAGS.format(table=table, time=time, most=MAX_COUNTED), [positions])
            lags |= {(feed, after): Lag(events, seconds or 0) for after, events, seconds in rows}
    found = [((*key[: len(labels)], place[0]), lags[place]) for key, place in places.items()]
    meanings = {"events": "Events not yet handled.", "seconds": "Age of the first event not yet handled."}
    return [
        _gauge(f"{reader}_lag_{unit}", meaning, [*labels, "feed"], [(key, getattr(lag, unit)) for key, lag in found])
        for unit, meaning in meanings.items()
    ]


async def _worker_figures(connection: PreparedConnection) -> list[Metric]:
    """Return the figures of the job queue. The job of a worker that has gone counts as waiting."""
    lanes = [*(lane.name for lane in LANES), "unsorted"]
    running = dict.fromkeys(lanes, 0)
    waiting: dict[str, list[float]] = {lane: [] for lane in lanes}
    for queue, is_running, age in await connection.fetch(_JOBS, []):
        lane = queue if queue in lanes else "unsorted"
        if is_running:
            running[lane] += 1
        else:
            waiting[lane].append(age)
    oldest = [((lane,), max(ages, default=0)) for lane, ages in waiting.items()]
    return [
        _gauge("workers_alive", "Job workers with a heartbeat.", [], [((), len(await connection.fetch(_ALIVE, [])))]),
        _gauge("jobs_running", "Jobs that are running.", ["lane"], [((lane,), running[lane]) for lane in lanes]),
        _gauge("jobs_waiting", "Jobs that are waiting.", ["lane"], [((lane,), len(waiting[lane])) for lane in lanes]),
        _gauge("oldest_waiting_job_seconds", "Age of the oldest job that is waiting.", ["lane"], oldest),
    ]


async def _cursor_figures(connection: PreparedConnection, cursors: Mapping[str, int]) -> list[Metric]:
    """Return every cursor's position and lag. A cursor follows the measurements, unless it is known not to."""
    feeds = {cursor_name(feed): feed for feed in FEEDS}
    places: dict[Labels, Place] = {
        (name,): (feeds.get(name, "decisions"), position)
        for name, position in cursors.items()
        if name != HANDLED_UNTIL_CURSOR
    }
    positions = [((name,), position) for name, position in cursors.items()]
    return [
        _gauge("cursor_position", "Saved position of a follower.", ["cursor"], positions),
        *await _lag_gauges(connection, "cursor", ["cursor"], places),
    ]


async def _mqtt_figures(connection: PreparedConnection, cursors: Mapping[str, int], settings: Settings) -> list[Metric]:
    """Return the figures of the MQTT bridge. Without a connection, it will go on from its saved cursors."""
    status = next((BridgeStatus.parse(name) for [name] in await connection.fetch(STATUS_SQL, [])), None)
    saved = {feed: cursors[cursor_name(feed)] for feed in FEEDS if cursor_name(feed) in cursors}
    places: dict[Labels, Place] = {(feed,): (feed, at) for feed, at in (status.published if status else saved).items()}
    figures = [
        _gauge("mqtt_connected", "Whether the service is connected to the broker.", [], [((), status is not None)]),
        *await _lag_gauges(connection, "mqtt", [], places),
    ]
    if settings.mqtt_key and HANDLED_UNTIL_CURSOR in cursors:
        [[now]] = await connection.fetch("SELECT extract(epoch FROM now())::float", [])
        age = status.inbound_seconds if status else now - cursors[HANDLED_UNTIL_CURSOR] / 1000
        meaning = "Greatest possible age of a message from the broker that is not yet stored."
        figures.append(_gauge("mqtt_inbound_lag_seconds", meaning, [], [((), age)]))
    return figures


async def _webhook_figures(connection: PreparedConnection) -> list[Metric]:
    """Return the figures of each webhook. It is named by its id, because its URL may hold a secret."""
    rows = await connection.fetch(_WEBHOOKS, [])
    places: dict[Labels, Place] = {
        (row[0], feed): (feed, position) for row in rows for feed, position in zip(FEEDS, row[4:], strict=True)
    }
    columns = {
        "disabled": "Whether the receiver has disabled the webhook.",
        "failures": "Attempts that have failed since the last success.",
        "parked_events": "Events that are retried separately.",
    }
    return [
        *(
            _gauge(f"webhook_{name}", meaning, ["webhook"], [((row[0],), row[column]) for row in rows])
            for column, (name, meaning) in enumerate(columns.items(), 1)
        ),
        *await _lag_gauges(connection, "webhook", ["webhook"], places),
    ]


async def _archive_figures(connection: PreparedConnection) -> list[Metric]:
    """Return the figures of the archive. They have no values until it has first run."""
    state = "SELECT json_array_length(problems), extract(epoch FROM now() - checked_at)::float FROM archive_state"
    rows = await connection.fetch(state, [])
    return [
        _gauge("archive_problems", "Problems that the archive has reported.", [], [((), row[0]) for row in rows]),
        _gauge("archive_checked_seconds", "Time since the archive last ran.", [], [((), row[1]) for row in rows]),
    ]


async def read_figures(connection: PreparedConnection, settings: Settings) -> list[Metric]:
    """Return all figures. The work does not grow with the number of stored measurements."""
    cursors = dict.fromkeys(_FOLLOWERS, 0) | dict(await connection.fetch("SELECT name, position FROM cursors", []))
    return [
        *await _worker_figures(connection),
        *await _cursor_figures(connection, cursors),
        *(await _mqtt_figures(connection, cursors, settings) if settings.mqtt_url else []),
        *await _webhook_figures(connection),
        *await _archive_figures(connection),
    ]
