"""Queries that read stored measurements, by id or as pages of the feed."""

from functools import cache
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, Select, Text, asc, bindparam, cast, desc, func, literal_column, select, true
from sqlalchemy.orm import Session

from assayline.auth.callers import Caller
from assayline.core.fields import casefolded
from assayline.core.ids import not_found, parse_id
from assayline.production.feed.archived import gap_after, measurement_archived, period_warnings, reaches_archive
from assayline.production.feed.schemas import PageRequest
from assayline.production.measurements.rows import MeasurementRow
from assayline.production.measurements.schemas import FeedQuery
from assayline.production.measurements.tables import BLOCK_SIZE, VOID_AS_JSON, FeedBlock, Measurement
from assayline.registry.products.catalogue import find_product
from assayline.registry.products.tables import Product
from assayline.registry.sensors.register import find_sensor
from assayline.registry.sensors.tables import Sensor

Condition = ColumnElement[bool]


def select_rows(*conditions: Condition) -> "Select[*tuple[Any, ...]]":
    """Return a query for the matching measurements: their position, and then the fields of `MeasurementRow`."""
    return select(
        Measurement.position,
        cast(Measurement.id, Text),
        select(Sensor.name).where(Sensor.id == Measurement.sensor_id).scalar_subquery(),
        select(Product.name).where(Product.id == Measurement.product_id).scalar_subquery(),
        Measurement.lot,
        Measurement.sample,
        Measurement.request_id,
        Measurement.measured_at,
        Measurement.received_at,
        Measurement.replicates,
        Measurement.verdict,
        Measurement.control,
        cast(Measurement.metadata_, Text),
        func.convert_to(cast(Measurement.results, Text), "UTF8"),
        func.coalesce(Measurement.mode, "production"),
        literal_column(f"({VOID_AS_JSON})"),
    ).where(*conditions)


def find_measurement(session: Session, caller: Caller, measurement_id: str) -> tuple[int, MeasurementRow]:
    """Return a measurement's position and row. A key that is bound to a sensor finds only that sensor's."""
    id_ = parse_id(measurement_id, "measurement")
    found = session.execute(select_rows(Measurement.id == id_)).first()
    if found is None and (error := measurement_archived(session, id_)):
        raise error
    if found is None or caller.sensor not in (None, casefolded(found[2])):
        raise not_found("measurement", measurement_id)
    return found[0], MeasurementRow(*found[1:])


def stored_measurement(session: Session, row: MeasurementRow) -> Measurement:
    """Return the table's row for a measurement that was just found, or raise if the archive has taken it since."""
    if found := session.scalar(select(Measurement).filter_by(id=UUID(row.id))):
        return found
    raise measurement_archived(session, UUID(row.id)) or not_found("measurement", row.id)


def _filters(session: Session, query: FeedQuery) -> tuple[list[Condition], list[str]]:
    """Return the conditions other than time and position, and a warning for each unknown product or sensor."""
    conditions, warnings = [Measurement.control == query.control], []
    for what, name, find, column in (
        ("product", query.product, find_product, Measurement.product_id),
        ("sensor", query.sensor, find_sensor, Measurement.sensor_id),
    ):
        if name is not None:
            found = find(session, name)
            conditions.append(column == (found.id if found else UUID(int=0)))
            if found is None:
                warnings.append(f"There is no {what} {name!r}, so nothing matches. Check the name.")
    for field, value in query.model_dump(include={"lot", "sample", "verdict"}, exclude_none=True).items():
        conditions.append(getattr(Measurement, field) == value)
    return conditions, warnings


def _within_times(query: FeedQuery, conditions: list[Condition]) -> "Select[*tuple[Any, ...]]":
    """Return the query for a page with `since` or `until`. It searches only the blocks that overlap that period."""
    blocks, order = select(FeedBlock.block), desc if query.newest_first else asc
    if query.after:
        start = query.after // BLOCK_SIZE
        blocks = blocks.where(FeedBlock.block <= start if query.newest_first else FeedBlock.block >= start)
    if query.since is not None:
        blocks = blocks.where(FeedBlock.latest >= query.since)
        conditions = [*conditions, Measurement.measured_at >= query.since]
    if query.until is not None:
        blocks = blocks.where(FeedBlock.earliest < query.until)
        conditions = [*conditions, Measurement.measured_at < query.until]
    block = blocks.order_by(order(FeedBlock.block)).subquery()
    inside = Measurement.position.between(block.c.block * BLOCK_SIZE, block.c.block * BLOCK_SIZE + (BLOCK_SIZE - 1))
    positions = select(Measurement.position).where(inside, *conditions)
    first = positions.order_by(order(Measurement.position)).limit(query.limit).lateral()
    chosen = select(first.c.position).select_from(block.join(first, true()))
    return select_rows(
        Measurement.position.in_(chosen.order_by(order(block.c.block), order(first.c.position)).limit(query.limit))
    )


def last_position(session: Session) -> int:
    """Return the position of the feed's end, or 0 if it is empty. Everything up to it is committed."""
    return session.scalar(select(func.max(Measurement.position))) or 0


def read_rows(
    session: Session, query: FeedQuery, head: int, floor: int = 0
) -> tuple[list[tuple[int, MeasurementRow]], list[str]]:
    """Return one page of (position, row) pairs, and any warnings.

    `head` is the feed's end, from `last_position`. The positions up to `floor` are left out.
    """
    conditions, warnings = _filters(session, query)
    conditions += [Measurement.position > floor] if floor else []
    if query.newest_first:
        conditions.append(Measurement.position < (query.after or head + 1))
    else:
        conditions += [Measurement.position > query.after, Measurement.position <= head]
    timed = query.since is not None or query.until is not None
    rows = _within_times(query, conditions) if timed else select_rows(*conditions)
    rows = rows.order_by(Measurement.position.desc() if query.newest_first else Measurement.position)
    found = [] if warnings else session.execute(rows.limit(query.limit)).all()
    return [(each[0], MeasurementRow(*each[1:])) for each in found], warnings


def read_feed(session: Session, query: PageRequest, has_cursor: bool = True) -> dict[str, Any]:
    """Return one page of the feed as the fields of `FeedOut`, or raise if it would silently lack archived measurements.

    A request that names no cursor, lot or period asks for nothing that is known to be archived. It gets a warning
    instead, and the feed after the archive or, for a sample, all that the database holds of it.
    """
    head, is_exact = last_position(session), has_cursor or any((query.lot, query.since, query.until))
    accepts_gaps = query.skip_archived or (query.sample is not None and not is_exact)
    floor = 0 if accepts_gaps or (is_exact and not query.newest_first) else gap_after(session, query, 0)
    found, warnings = read_rows(session, query, head, floor)
    is_full = len(found) == query.limit
    next_ = found[-1][0] if is_full else floor + 1 if query.newest_first else max(head, query.after, floor)
    start = (next_ if is_full else 0) if query.newest_first else query.after
    if not warnings and (end := gap_after(session, query, start)):
        # Going backwards, the last page after the archive is answered, and the page after that is rejected.
        if not accepts_gaps and (end != floor or (is_exact and not found)):
            raise reaches_archive(session, query, end)
        warnings += period_warnings(session, None, None)
    if query.after > head:
        warnings.append("The cursor lies beyond the feed's end. Was the database restored from a backup?")
    return {"items": [row.fields() for _, row in found], "next": str(next_), "warnings": warnings}


@cache
def _rows_after_query() -> "Select[*tuple[Any, ...]]":
    rows = select_rows(Measurement.position > bindparam("after"))
    return rows.order_by(Measurement.position).limit(bindparam("limit"))


def rows_after(session: Session, after: int, limit: int) -> list[tuple[int, MeasurementRow]]:
    """Return up to `limit` (position, row) pairs after a position, including those of control samples.

    The query has no filters and is built only once, because its callers poll many times a second.
    """
    found = session.execute(_rows_after_query(), {"after": after, "limit": limit})
    return [(each[0], MeasurementRow(*each[1:])) for each in found]
