"""Says which archived measurements stay in the database, and which readers of the feed the archive waits for."""

from functools import cached_property
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import text
from sqlalchemy.orm import Session

from assayline.production.feed.cursors import cursor_of
from assayline.production.trends import rollups
from assayline.quality.alarms import line_alarms
from assayline.quality.archive.planning import Batch
from assayline.quality.archive.policy import Policy
from assayline.quality.lab_data.pairs import MAX_NAMED
from assayline.quality.lots import tally
from assayline.quality.lots.lab_evidence import AMBIGUOUS_FOR
from assayline.quality.monitoring import review

MQTT_CURSOR = "mqtt_decisions"

# The tables of `server/delivery` are named in plain SQL here, because this package may not import that one.
_SLOWEST_WEBHOOK = text("SELECT decisions_after, id FROM webhooks ORDER BY decisions_after LIMIT 1")
_NOT_VOIDED = "NOT EXISTS (SELECT FROM voids WHERE voids.position = m.position)"

# A lab result needs the measurements that mark off its sample from others of that name (`sample_names`). One that gives
# only the name also needs those that it may pair with (`pairs`), and one of each lot that it may hold (`lab_evidence`).
_UNNEEDED = text(f"""
WITH named AS MATERIALIZED (
    SELECT lab.id, sample, product_id, after_position, doubt_after_position, lab.created_at, measurement_id
    FROM lab_results AS lab JOIN analytes ON analytes.id = analyte_id
    WHERE sample IN (SELECT sample FROM measurements WHERE position BETWEEN :first AND :last)
), for_lab(position) AS MATERIALIZED (
    SELECT after_position FROM named
    UNION SELECT doubt_after_position FROM named
    UNION SELECT position
    FROM (SELECT DISTINCT sample, product_id, after_position FROM named WHERE measurement_id IS NULL) AS name, LATERAL (
        SELECT position FROM measurements
        WHERE sample = name.sample AND product_id = name.product_id AND control IS NULL
          AND position > after_position AND position <= :last
        ORDER BY position LIMIT {MAX_NAMED}
    ) AS paired
    UNION SELECT min(position) FROM named JOIN measurements USING (sample, product_id)
    WHERE position BETWEEN :first AND :last AND position BETWEEN doubt_after_position + 1 AND after_position
      AND received_at > created_at - :ambiguous_for
    GROUP BY named.id, lot
)
SELECT position, sensor_id, product_id, control FROM measurements AS m
WHERE position BETWEEN :first AND :last AND {_NOT_VOIDED}
  AND position NOT IN (SELECT position FROM for_lab)
  AND NOT EXISTS (SELECT FROM lab_results WHERE measurement_id = m.id)
  AND NOT EXISTS (SELECT FROM grab_samples WHERE measurement_id = m.id)
  AND NOT EXISTS (SELECT FROM parked_events WHERE event_id = m.id)
""")
_LAST_ARRIVALS = text("""
SELECT id, (
    SELECT position FROM measurements WHERE sensor_id = sensors.id ORDER BY position DESC OFFSET :count - 1 LIMIT 1
) FROM sensors
""")
# The search for a product's last measurements starts from the latest, because that may lie far back in the feed.
_SINGLED_OUT = text(f"""
SELECT position FROM (
    SELECT m.sensor_id, m.product_id, max(position) AS latest
    FROM sensor_activity JOIN measurements AS m ON m.id = measurement_id GROUP BY 1, 2
) AS run, LATERAL (
    SELECT position FROM (
        SELECT position, product_id, control, mode FROM measurements
        WHERE sensor_id = run.sensor_id AND position <= latest ORDER BY position DESC LIMIT 10 * :count
    ) AS m
    WHERE product_id = run.product_id AND control IS NULL AND mode IS NULL AND {_NOT_VOIDED}
    ORDER BY position DESC LIMIT :count
) AS last_ones WHERE position <= :until
UNION SELECT position FROM measurements
WHERE id IN (SELECT measurement_id FROM alarms UNION SELECT measurement_id FROM late_findings)
""")
_LAST_OF_CONTROLS = text(f"""
SELECT sensor_id, product_id, control, position FROM (
    SELECT sensor_id, product_id, control, position,
           row_number() OVER (PARTITION BY sensor_id, product_id, control ORDER BY position DESC) AS number
    FROM measurements AS m WHERE control IS NOT NULL AND {_NOT_VOIDED}
) AS numbered WHERE number = :count
""")


class Reader(NamedTuple):
    """A reader of the feed: the last position that it has had, and what to tell the operator if it holds things up."""

    position: int
    problem: str


def slowest_reader(session: Session) -> Reader:
    """Return the one of the service's own readers that is furthest behind. Nothing after its position may leave."""
    readers = [
        Reader(
            cursor_of(session, name) or 0,
            f"The archive waits for the worker's task {name!r}. Check that the worker runs, and read its log.",
        )
        for name in (review.CURSOR, tally.CURSOR, rollups.CURSOR, line_alarms.CURSOR)
    ]
    if (position := cursor_of(session, MQTT_CURSOR)) is not None:
        remedy = "Check the broker. If MQTT is no longer used, run `assayline archive forget-mqtt`."
        readers.append(
            Reader(position, f"The archive waits, because old decisions are not published by MQTT yet. {remedy}")
        )
    for position, id_ in session.execute(_SLOWEST_WEBHOOK):
        remedy = "Repair its receiver and enable it, or remove it."
        readers.append(
            Reader(position, f"The archive waits, because the webhook {id_} has not had old decisions yet. {remedy}")
        )
    return min(readers)


class Staying:
    """Finds the measurements that may be deleted, during one round.

    The latest measurements and those of alarms are looked up once. That errs only towards keeping too many, since a
    new alarm is about a new measurement or about one that stays already.
    """

    def __init__(self, session: Session, policy: Policy) -> None:
        self._session, self._policy = session, policy
        self._until = slowest_reader(session).position

    @cached_property
    def _latest(self) -> tuple[dict[UUID, int | None], dict[tuple[UUID, UUID, str], int], set[int]]:
        """The first position that stays for each sensor and for each control chart, and single positions that stay."""
        run, policy = self._session.execute, self._policy
        sensors = {row[0]: row[1] for row in run(_LAST_ARRIVALS, {"count": policy.last_arrivals})}
        charts = {(*row[:3],): row[3] for row in run(_LAST_OF_CONTROLS, {"count": policy.last_of_control})}
        return (
            sensors,
            charts,
            set(run(_SINGLED_OUT, {"count": policy.last_of_product, "until": self._until}).scalars()),
        )

    def unneeded(self, batch: Batch) -> list[int]:
        """Return the positions in a batch that need not stay. The answer holds while the caller has `lock_config`."""
        sensors, charts, singled_out = self._latest
        last = min(batch.last, self._until, slowest_reader(self._session).position)
        rows = self._session.execute(_UNNEEDED, {"first": batch.first, "last": last, "ambiguous_for": AMBIGUOUS_FOR})
        return [
            position
            for position, sensor_id, product_id, control in rows
            if position < (sensors.get(sensor_id) or 0)
            and position not in singled_out
            and (control is None or position < charts.get((sensor_id, product_id, control), 0))
        ]
