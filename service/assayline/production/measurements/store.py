"""The one SQL statement that commits a group of measurements.

The statement first locks the row of the generation number, and holds that lock until it commits. That gives two
guarantees. Nothing is stored if the configuration has changed since the group was decided. And positions become visible
in rising order across all replicas, so a reader of the feed can never skip a row that commits later.

The statement is a transaction of its own, so no client can stall while it holds the lock.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from assayline.core import binary_arrays as arrays
from assayline.core.database import Database
from assayline.core.libpq import PreparedConnection
from assayline.production.changeovers.states import NO_SETTING, SETTINGS_AT, LineSetting
from assayline.production.measurements.rows import MeasurementRow, to_json
from assayline.production.measurements.submission import RawValues
from assayline.production.measurements.tables import BLOCK_SIZE, VOID_AS_JSON

# $1 is the generation, and each other parameter is an array with one column of the rows (see `_parameters`). The
# statement returns the current generation and the ids that it did not store.
_INSERT = f"""
WITH live AS MATERIALIZED (
    SELECT number FROM generation FOR UPDATE
), numbered AS MATERIALIZED (
    SELECT array_agg(nextval((SELECT pg_get_serial_sequence('measurements', 'position')::regclass))) AS positions
    FROM live, generate_series(1, cardinality($2::uuid[])) WHERE number = $1::bigint HAVING count(*) > 0
), stored AS (
    INSERT INTO measurements (position, id, sensor_id, product_id, measured_at, received_at, replicates, repeats,
                              verdict, mode, lot, sample, control, request_id, digest, metadata, results)
    SELECT unnest(positions), unnest($2), unnest($3::uuid[]), unnest($4::uuid[]), unnest($5::timestamptz[]),
           unnest($6::timestamptz[]), unnest($7::int[]), unnest($8::int[]), unnest($9::text[]), unnest($10::text[]),
           unnest($11::text[]), unnest($12::text[]), unnest($13::text[]), unnest($14::text[]), unnest($15::text[]),
           unnest($16::json[]), unnest($17::json[])
    FROM numbered
    ON CONFLICT (sensor_id, request_id) WHERE request_id IS NOT NULL DO NOTHING
    RETURNING position, measured_at
), skipped AS MATERIALIZED (
    SELECT * FROM (SELECT unnest(positions) AS position, unnest($2) AS id FROM numbered) AS given
    WHERE (SELECT count(*) FROM stored) < cardinality($2) AND position NOT IN (SELECT position FROM stored)
), kept AS (
    INSERT INTO spectra (position, channels, has_axis, value_bytes, signal, axis_unit, predicted, packed)
    SELECT * FROM (
        SELECT unnest(positions) AS position, unnest($18::int[]), unnest($19::int[]) IS NOT NULL, unnest($20::int[]),
               unnest($21::text[]), unnest($22::text[]), unnest($23::json[]), unnest($24::bytea[])
        FROM numbered
    ) AS given WHERE position NOT IN (SELECT position FROM skipped)
), spanned AS (
    INSERT INTO feed_blocks AS known (block, earliest, latest)
    SELECT position / {BLOCK_SIZE}, min(measured_at), max(measured_at) FROM stored GROUP BY 1
    ON CONFLICT (block) DO UPDATE
    SET earliest = least(known.earliest, excluded.earliest), latest = greatest(known.latest, excluded.latest)
)
SELECT number, (SELECT string_agg(id::text, ' ') FROM skipped) FROM live
""".encode()
_COLUMNS = 23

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
    """Return the statement's parameters, in the order of the columns that it inserts."""
    rows, raws = [each.row for each in measurements], [each.raw for each in measurements]
    received_at = arrays.times([row.received_at for row in rows])
    has_own_time = any(row.measured_at is not row.received_at for row in rows)
    return [
        b"%d" % generation,
        arrays.uuids([row.id for row in rows]),
        arrays.uuids([each.sensor_id for each in measurements]),
        arrays.uuids([each.product_id for each in measurements]),
        arrays.times([row.measured_at for row in rows]) if has_own_time else received_at,
        received_at,
        arrays.integers([row.replicates for row in rows]),
        arrays.integers([raw.repeats for raw in raws]),
        arrays.texts([row.verdict for row in rows]),
        arrays.texts([None if row.mode == "production" else row.mode for row in rows]),
        arrays.texts([row.lot for row in rows]),
        arrays.texts([row.sample for row in rows]),
        arrays.texts([row.control for row in rows]),
        arrays.texts([row.request_id for row in rows]),
        arrays.texts([each.digest for each in measurements]),
        arrays.texts([row.metadata for row in rows], "json"),
        arrays.byte_strings([row.results for row in rows], "json"),
        arrays.integers([raw.channels for raw in raws]),
        arrays.integers([None if raw.axis is None else 1 for raw in raws]),
        arrays.integers([raw.value_bytes for raw in raws]),
        arrays.texts([raw.signal for raw in raws]),
        arrays.texts([raw.axis_unit for raw in raws]),
        arrays.byte_strings([None if raw.predicted is None else to_json(raw.predicted) for raw in raws], "json"),
        arrays.byte_strings([raw.pack() for raw in raws]),
    ]


class Store:
    """The measurement path's access to the database, through a connection of its own."""

    def __init__(self, database: Database) -> None:
        self._connection = PreparedConnection(database, _INSERT, is_binary=[False] + [True] * _COLUMNS)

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
