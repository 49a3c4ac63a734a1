"""The one statement that commits a group of measurements.

It starts by locking the generation's row, and holds that lock until it commits. That gives two guarantees.
Nothing is stored if what is live has changed. And positions become visible in rising order on every replica,
so a reader of the feed can never step over a row that commits later. The statement is its own transaction:
no client can stall while it holds the lock.
"""

import asyncio
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import psycopg

from assayline.core.database import MAKE_DURABLE
from assayline.core.problems import DATABASE_FAULTS
from assayline.measurements.rows import Row, to_json
from assayline.measurements.submission import Posted
from assayline.measurements.tables import BLOCK

ANSWER_SECONDS = 10.0
_IDLE_SECONDS = 0.5

_INSERT = f"""
WITH live AS MATERIALIZED (
    SELECT number FROM generation FOR UPDATE
), given AS MATERIALIZED (
    SELECT * FROM json_to_recordset(%(rows)b::text::json) AS given(
        id uuid, sensor_id uuid, product_id uuid, lot text, sample text, request_id text, digest text,
        measured_at timestamptz, received_at timestamptz, replicates int, verdict text, metadata json,
        results json, channels int, has_axis bool, predicted json, start int, length int)
    WHERE (SELECT number FROM live) = %(generation)s
), stored AS (
    INSERT INTO measurements (id, sensor_id, product_id, lot, sample, request_id, digest,
                              measured_at, received_at, replicates, verdict, metadata, results)
    SELECT id, sensor_id, product_id, lot, sample, request_id, digest,
           measured_at, received_at, replicates, verdict, metadata, results
    FROM given
    ON CONFLICT (sensor_id, request_id) WHERE request_id IS NOT NULL DO NOTHING
    RETURNING position, id, measured_at
), kept AS (
    INSERT INTO spectra (position, channels, has_axis, packed, predicted)
    SELECT position, channels, has_axis, substring(%(packed)b FROM start FOR length), predicted
    FROM stored JOIN given USING (id)
), spanned AS (
    INSERT INTO feed_blocks AS known (block, earliest, latest)
    SELECT position / {BLOCK}, min(measured_at), max(measured_at) FROM stored GROUP BY 1
    ON CONFLICT (block) DO UPDATE
    SET earliest = least(known.earliest, excluded.earliest), latest = greatest(known.latest, excluded.latest)
)
SELECT number, (SELECT string_agg(id::text, ' ') FROM (SELECT id FROM given EXCEPT SELECT id FROM stored) AS repeats)
FROM live
"""

_EARLIER = """
SELECT sensor_id::text, digest, measurements.id::text, sensors.name, products.name, lot, sample, request_id,
       measured_at, received_at, replicates, verdict, metadata::text, results::text
FROM unnest(%s::uuid[], %s::text[]) AS wanted(sensor_id, request_id)
JOIN measurements USING (sensor_id, request_id)
JOIN sensors ON sensors.id = sensor_id
JOIN products ON products.id = product_id
"""


class NewMeasurement(NamedTuple):
    row: Row
    sensor_id: str
    product_id: str
    digest: str | None
    posted: Posted


def _parameters(generation: int, measurements: Sequence[NewMeasurement]) -> dict[str, Any]:
    """Two values for the whole group, since the driver's cost is by the value."""
    rows, chunks, start = [], [], 1
    for row, sensor_id, product_id, digest, posted in measurements:
        chunks.append(packed := posted.pack())
        fields = row.fields()
        fields.update(sensor_id=sensor_id, product_id=product_id, digest=digest, predicted=posted.predicted)
        fields.update(channels=posted.channels, has_axis=posted.axis is not None, start=start, length=len(packed))
        rows.append(fields)
        start += len(packed)
    return {"generation": generation, "rows": to_json(rows).decode(), "packed": b"".join(chunks)}


def _cut(connection: psycopg.AsyncConnection[Any]) -> None:
    """Makes the statement in progress fail at once. Cancelling it would wait for the very server that hangs."""
    with suppress(OSError, psycopg.Error), socket.socket(fileno=socket.dup(connection.fileno())) as line:
        line.shutdown(socket.SHUT_RDWR)


class Store:
    """One connection, used by one task at a time, and opened again whenever it is lost."""

    def __init__(self, conninfo: str) -> None:
        self._conninfo = conninfo
        self._connection: psycopg.AsyncConnection[Any] | None = None
        self._last_used = 0.0

    async def _execute(self, statement: str, parameters: Any = None) -> list[Any]:
        if (connection := self._connection) is None:
            connection = self._connection = await psycopg.AsyncConnection.connect(self._conninfo, autocommit=True)
            await self._execute(MAKE_DURABLE)
        watchdog = asyncio.get_running_loop().call_later(ANSWER_SECONDS, _cut, connection)
        try:
            return await (await connection.execute(statement, parameters)).fetchall()
        except DATABASE_FAULTS:
            await self.close()
            raise
        finally:
            watchdog.cancel()
            self._last_used = time.monotonic()

    async def insert(self, generation: int, measurements: Sequence[NewMeasurement]) -> set[str] | None:
        """The ids that were not stored, because their request id is taken. None if the generation is stale."""
        if self._connection is not None and time.monotonic() - self._last_used > _IDLE_SECONDS:
            # The server may have restarted meanwhile, which should not cost a request.
            with suppress(psycopg.OperationalError):
                await self._execute("SELECT 1")
        [(current, repeats)] = await self._execute(_INSERT, _parameters(generation, measurements))
        return set((repeats or "").split()) if current == generation else None

    async def earlier(self, requests: Sequence[tuple[str, str]]) -> dict[tuple[str, str], tuple[str, Row]]:
        """By sensor id and request id: the digest and the row of the measurement that has them."""
        found = await self._execute(_EARLIER, [list(column) for column in zip(*requests, strict=True)])
        rows = ((sensor_id, digest, Row(*fields)) for sensor_id, digest, *fields in found)
        return {(sensor_id, row.request_id or ""): (digest, row) for sensor_id, digest, row in rows}

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.close()
