"""The one SQL statement that commits a group of measurements.

The statement first locks the row of the generation number, and holds that lock until it commits. That gives two
guarantees. Nothing is stored if the configuration has changed since the group was decided. And positions become visible
in rising order across all replicas, so a reader of the feed can never skip a row that commits later.

The statement is a transaction of its own, so no client can stall while it holds the lock.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from assayline.core.database import Database
from assayline.core.libpq import PreparedConnection
from assayline.production.changeovers.states import NO_SETTING, SETTINGS_AT, LineSetting
from assayline.production.measurements.rows import MeasurementRow, to_json
from assayline.production.measurements.submission import RawValues
from assayline.production.measurements.tables import BLOCK_SIZE, VOID_AS_JSON

# $1 is the generation, and $2 is the rows as JSON. $3 holds each row's results from `start` to `middle`, and its packed
# values from `middle` to `stop`. The statement returns the current generation and the ids that it did not store.
_INSERT = f"""
WITH live AS MATERIALIZED (
    SELECT number FROM generation FOR UPDATE
), given AS MATERIALIZED (
    SELECT * FROM json_to_recordset($2) AS given(
        id uuid, sensor_id uuid, product_id uuid, lot text, sample text, request_id text, digest text,
        measured_at timestamptz, received_at timestamptz, replicates int, verdict text, control text, metadata text,
        channels int, has_axis bool, predicted json, signal text, axis_unit text, repeats int, mode text,
        value_bytes smallint, start int, middle int, stop int)
    WHERE (SELECT number FROM live) = $1::bigint
), stored AS (
    INSERT INTO measurements (id, sensor_id, product_id, lot, sample, request_id, digest,
                              measured_at, received_at, replicates, verdict, control, repeats, mode, metadata, results)
    SELECT id, sensor_id, product_id, lot, sample, request_id, digest,
           coalesce(measured_at, received_at), received_at, replicates, verdict, control, repeats, mode, metadata::json,
           convert_from(substring($3::bytea FROM start FOR middle - start), 'UTF8')::json
    FROM given
    ON CONFLICT (sensor_id, request_id) WHERE request_id IS NOT NULL DO NOTHING
    RETURNING position, id, measured_at
), matched AS (
    SELECT * FROM given LEFT JOIN (SELECT position, id FROM stored) AS stored USING (id)
), kept AS (
    INSERT INTO spectra (position, channels, has_axis, packed, predicted, signal, axis_unit, value_bytes)
    SELECT position, channels, has_axis IS TRUE, substring($3::bytea FROM middle FOR stop - middle),
           predicted, signal, axis_unit, value_bytes
    FROM matched WHERE position IS NOT NULL
), spanned AS (
    INSERT INTO feed_blocks AS known (block, earliest, latest)
    SELECT position / {BLOCK_SIZE}, min(measured_at), max(measured_at) FROM stored GROUP BY 1
    ON CONFLICT (block) DO UPDATE
    SET earliest = least(known.earliest, excluded.earliest), latest = greatest(known.latest, excluded.latest)
)
SELECT number, (SELECT string_agg(id::text, ' ') FROM matched WHERE position IS NULL) FROM live
""".encode()

_BY_REQUEST_IDS = f"""
SELECT sensor_id::text, digest, measurements.id::text, sensors.name, products.name, lot, sample, request_id,
       measured_at, received_at, replicates, verdict, control, metadata::text, convert_to(results::text, 'UTF8'),
       coalesce(mode, 'production'), ({VOID_AS_JSON})
FROM unnest(%s::uuid[], %s::text[]) AS wanted(sensor_id, request_id)
JOIN measurements USING (sensor_id, request_id)
JOIN sensors ON sensors.id = sensor_id
JOIN products ON products.id = product_id
"""


class NewMeasurement(NamedTuple):
    """A decided measurement that is ready to be stored. `digest` is set only if it has a request id."""

    row: MeasurementRow
    sensor_id: str
    product_id: str
    digest: str | None
    raw: RawValues


def _parameters(generation: int, measurements: Sequence[NewMeasurement]) -> list[bytes]:
    """Return the statement's three parameters. Results and spectra go as bytes, which need no escaping."""
    rows, stop = [], 1
    chunks: list[bytes] = []
    fields: dict[str, object]
    for row, sensor_id, product_id, digest, raw in measurements:
        results, packed = row.results, raw.pack()
        chunks += results, packed
        start, middle, stop = stop, stop + len(results), stop + len(results) + len(packed)
        fields = {
            "id": row.id,
            "sensor_id": sensor_id,
            "product_id": product_id,
            "received_at": row.received_at,
            "replicates": row.replicates,
            "verdict": row.verdict,
            "channels": raw.channels,
            "value_bytes": raw.value_bytes,
            "start": start,
            "middle": middle,
            "stop": stop,
        }
        # A field that is left out is null. PostgreSQL would take longer to read the word than we take to test for it.
        if row.request_id or row.lot or row.sample or row.metadata or row.measured_at is not row.received_at:
            fields["request_id"], fields["digest"], fields["measured_at"] = row.request_id, digest, row.measured_at
            fields["lot"], fields["sample"], fields["metadata"] = row.lot, row.sample, row.metadata
        if raw.axis is not None or raw.signal or raw.axis_unit or raw.predicted:
            fields["has_axis"], fields["predicted"] = raw.axis is not None, raw.predicted
            fields["signal"], fields["axis_unit"] = raw.signal, raw.axis_unit
        if row.control or raw.repeats or row.mode != "production":
            fields["control"], fields["repeats"] = row.control, raw.repeats
            fields["mode"] = None if row.mode == "production" else row.mode
        rows.append(fields)
    return [b"%d" % generation, to_json(rows), b"".join(chunks)]


class Store:
    """The measurement path's access to the database, through a connection of its own."""

    def __init__(self, database: Database) -> None:
        self._connection = PreparedConnection(database, _INSERT, is_binary=(False, False, True))

    async def insert(self, generation: int, measurements: Sequence[NewMeasurement]) -> set[str] | None:
        """Commit a group, and return the ids that were not stored because their request id is already in use.

        If `generation` is out of date, store nothing and return None.
        """
        parameters = _parameters(generation, measurements)
        current, duplicates = await self._connection.execute(parameters)
        return set((duplicates or b"").decode().split()) if current == parameters[0] else None

    async def find_by_request_ids(
        self, requests: Sequence[tuple[str, str]]
    ) -> dict[tuple[str, str], tuple[str, MeasurementRow]]:
        """Return the digest and the row of each stored measurement, keyed by (sensor id, request id)."""
        columns = [list(column) for column in zip(*requests, strict=True)]
        found = await self._connection.fetch(_BY_REQUEST_IDS, columns)
        rows = ((sensor_id, digest, MeasurementRow(*fields)) for sensor_id, digest, *fields in found)
        return {(sensor_id, row.request_id or ""): (digest, row) for sensor_id, digest, row in rows}

    async def settings_at(self, wanted: Sequence[tuple[str, datetime]]) -> list[LineSetting]:
        """Return the state that each sensor, given by id, had at each time."""
        found = await self._connection.fetch(SETTINGS_AT, [list(column) for column in zip(*wanted, strict=True)])
        return [LineSetting(*row) if row[0] else NO_SETTING for row in found]

    def close(self) -> None:
        """Close the connection."""
        self._connection.close()
