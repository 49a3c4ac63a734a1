"""How the bridge's state reaches the metrics, which other processes and replicas serve.

The leader writes the state into the `application_name` of the database connection that holds its lock. The state thus
costs no write to disk, and vanishes with the leader. The saved cursors would not do, as they stay behind on purpose.
"""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from assayline.server.delivery.feeds import FEEDS, Feed, Positions
from assayline.server.delivery.mqtt.backlog import Backlog

_PREFIX = "assayline mqtt"
STATUS_SQL = (
    "SELECT application_name FROM pg_stat_activity WHERE datname = current_database() "
    f"AND application_name ~ '^{_PREFIX}( [0-9]+){{{len(FEEDS) + 1}}}$' AND state_change > now() - interval '15 s'"
)
"""This query returns the state of a bridge that is connected, unless its process has stopped responding."""


def cursor_name(feed: Feed) -> str:
    """Return the name of the bridge's saved cursor in a feed."""
    return f"mqtt_{feed}"


class BridgeStatus(NamedTuple):
    """How far a connected bridge has published, and for how long a message to it may have been waiting."""

    published: Positions
    inbound_seconds: int

    @classmethod
    def parse(cls, application_name: str) -> "BridgeStatus":
        """Read a row of `STATUS_SQL`."""
        *positions, seconds = map(int, application_name.removeprefix(_PREFIX).split())
        return cls(dict(zip(FEEDS, positions, strict=True)), seconds)


@dataclass
class BridgeState:
    """What the bridge's threads share with the main loop. `backlog` is None while there is no connection."""

    published: Positions = field(default_factory=dict)
    backlog: Backlog | None = None

    def application_name(self) -> str:
        """Return the state as the name of a connection. PostgreSQL keeps 63 characters, which is enough."""
        if (backlog := self.backlog) is None:
            return "assayline"
        waited = (datetime.now(UTC) - backlog.handled_until(timedelta(0))).total_seconds()
        return " ".join(map(str, [_PREFIX, *(self.published[feed] for feed in FEEDS), max(0, int(waited))]))
