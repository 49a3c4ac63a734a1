"""Writes one Parquet file, and reads it back to compare it with the database."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.production.feed.tables import ArchiveFile
from assayline.quality.archive.folder import sha256_of, sync_file
from assayline.quality.archive.layout import SCHEMA, SensorFacts, from_table, to_table, typed_results
from assayline.quality.archive.planning import Batch
from assayline.quality.archive.policy import Pace, Policy
from assayline.quality.archive.source import Stored, read_stored
from assayline.registry.products.tables import Product
from assayline.registry.sensors.tables import Sensor

_REPEATING = ["sensor", "product", "lot", "mode", "verdict", "sensor_id", "product_id", "axis.list.element"]
_SEARCHED = ["position", "id", "measured_at", "received_at", "sensor", "product", "lot", "sample", "verdict"]
"""These columns get statistics, by which a query skips row groups."""


class MismatchError(Exception):
    """A file is unreadable, or does not hold what the database holds."""


class Verified(NamedTuple):
    """The record of a file that agrees with the database, and the number of voids in it."""

    record: ArchiveFile
    voids: int


def write_file(session: Session, path: Path, batches: Sequence[Batch], policy: Policy) -> None:
    """Write a row group for each batch, and wait until the file is on disk."""
    registered = select(Sensor.id, Sensor.name, Sensor.axis, Sensor.axis_unit, Sensor.signal)
    sensors = {
        str(id_): SensorFacts(name, np.array(axis or [], "<f8").tobytes(), unit, signal)
        for id_, name, axis, unit, signal in session.execute(registered)
    }
    products = {str(id_): name for id_, name in session.execute(select(Product.id, Product.name))}
    options = {"use_dictionary": _REPEATING, "write_statistics": _SEARCHED, "write_page_checksum": True}
    pace = Pace(policy)
    with path.open("xb") as file, pq.ParquetWriter(file, SCHEMA, compression="zstd", **options) as writer:
        for batch in batches:
            rows = read_stored(session, batch.first, batch.last, policy.batch_rows)
            writer.write_table(to_table(rows, sensors, products))
            pace.rest()
    sync_file(path)


def is_copy(in_file: Sequence[Stored], in_database: Sequence[Stored]) -> bool:
    """Return whether a new file has exactly the database's rows. A void that came meanwhile is found by counting."""
    return len(in_file) == len(in_database) and all(
        (ours.facts, ours.raw) == (theirs.facts, theirs.raw) and ours.void in (None, theirs.void)
        for ours, theirs in zip(in_file, in_database, strict=True)
    )


def covers(in_file: Sequence[Stored], in_database: Sequence[Stored]) -> bool:
    """Return whether a file from before a kill or a restore has every row that the database has.

    It may have more, since a backup lacks the latest ones. Retention may have deleted the raw values on either side.
    """
    known = {each.facts.position: each for each in in_file}
    return all(
        (ours := known.get(theirs.facts.position))
        and ours.facts == theirs.facts
        and (ours.raw == theirs.raw or None in (ours.raw, theirs.raw))
        for theirs in in_database
    )


def _summary(table: Any, rows: Sequence[Stored]) -> dict[str, Any]:
    """Return the fields of `ArchiveFile` that are a lowest or a highest value, for one row group."""
    measured, received = table["measured_at"], table["received_at"]
    moments = pc.min_max(pc.if_else(pc.less(measured, received), measured, received)).as_py()
    ids = pc.min_max(table["id"]).as_py()
    lowest = {"first_position": rows[0].facts.position, "earliest": moments["min"], "lowest_id": UUID(ids["min"])}
    return lowest | {"last_position": rows[-1].facts.position, "latest": moments["max"], "highest_id": UUID(ids["max"])}


def verify_file(
    session: Session,
    path: Path,
    after: int,
    agrees: Callable[[Sequence[Stored], Sequence[Stored]], bool],
    policy: Policy,
) -> Verified:
    """Read a file from disk, rebuild its measurements, and compare them with the database's that follow a position.

    Raise `MismatchError` unless `agrees` accepts every row group. The record that is returned has no path yet.
    """
    summaries, count, voids, pace = [], 0, 0, Pace(policy)
    try:
        with path.open("rb") as file, pq.ParquetFile(file, page_checksum_verification=True) as parquet:
            if not parquet.schema_arrow.equals(SCHEMA) or not parquet.metadata.num_rows:
                raise ValueError("it is empty, or has other columns than this release writes")
            for number in range(parquet.num_row_groups):
                rows = from_table(table := parquet.read_row_group(number, use_threads=False))
                last = rows[-1].facts.position
                if not agrees(rows, read_stored(session, after + 1, last, len(rows) + 1)):
                    raise ValueError(f"it differs from the database at the positions {after + 1} to {last}")
                if not table["results"].equals(typed_results([each.facts.results_json for each in rows])):
                    raise ValueError("its results differ from their JSON")
                summaries.append(_summary(table, rows))
                after, count, voids = last, count + len(rows), voids + sum(bool(each.void) for each in rows)
                pace.rest()
    except (ValueError, OSError, pa.ArrowException) as error:
        raise MismatchError(str(error).partition("\n")[0].rstrip(". ")) from None
    fields = {name: min(each[name] for each in summaries) for name in ("first_position", "earliest", "lowest_id")}
    fields |= {name: max(each[name] for each in summaries) for name in ("last_position", "latest", "highest_id")}
    return Verified(ArchiveFile(measurements=count, size=path.stat().st_size, sha256=sha256_of(path), **fields), voids)


def positions_in(path: Path) -> set[int]:
    """Return the positions of the measurements that a file holds."""
    with path.open("rb") as file, pq.ParquetFile(file) as parquet:
        return set(parquet.read(["position"], use_threads=False)["position"].to_numpy().tolist())
