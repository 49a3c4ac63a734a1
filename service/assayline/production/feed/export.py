"""The feed as CSV, with one row for each decision. It is read a page at a time, so memory use stays constant."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, tzinfo
from typing import Any

import orjson
from sqlalchemy.orm import Session

from assayline.core import size_limits
from assayline.core.database import Database
from assayline.core.errors import InvalidInputError
from assayline.core.html.times import DISPLAY_ZONE
from assayline.core.spreadsheet import BYTE_ORDER_MARK, csv_rows
from assayline.production.feed.archived import gap_after, reaches_archive
from assayline.production.feed.queries import last_position, read_rows
from assayline.production.feed.schemas import ExportRequest
from assayline.production.measurements.rows import MeasurementRow, parse_results
from assayline.production.measurements.schemas import FeedQuery

COLUMNS = (
    *("measurement_id", "measured_at_utc", "received_at_utc", "product", "sensor", "lot", "sample", "request_id"),
    *("replicates", "verdict", "analyte", "unit", "version", "result_verdict", "concentration"),
    *("interval_low", "interval_high", "limit_kind", "limit_value", "limit_revision", "decision_verdict"),
    *("decision_concentration", "cd_alpha_lower", "cd_alpha_upper", "alpha", "beta", "p_value", "reasons", "warnings"),
    *("zone", "mode", "void_reason"),
)
_DECISION_FIELDS = ("kind", "value", "revision", "verdict", "concentration")


def _decision_cells(decision: Mapping[str, Any]) -> list[object]:
    sides = [(decision.get(side) or {}).get("cd_alpha") for side in ("lower", "upper")]
    return [*map(decision.get, _DECISION_FIELDS), *sides, *map(decision.get, ("alpha", "beta", "p_value"))]


def _local_time(moment: datetime, zone: tzinfo) -> str:
    return moment.astimezone(zone).replace(tzinfo=None).isoformat(" ", "seconds")


def _lines(row: MeasurementRow, zone: tzinfo | None) -> Iterator[list[object]]:
    """Yield a CSV row for each decision. A measurement or result without any decision still gets one row."""
    subject: list[object] = [row.id, *([_local_time(row.measured_at, zone)] if zone else [])]
    subject += [row.measured_at, row.received_at, row.product, row.sensor, row.lot, row.sample]
    subject += [row.request_id, row.replicates, row.verdict]
    void_reason = orjson.loads(row.voided)["reason"] if row.voided else None
    results: Sequence[Mapping[str, Any]] = parse_results(row.results)
    for result in results or [{}]:
        figures = [*map(result.get, ("analyte", "unit", "version", "verdict", "concentration"))]
        notes = [" ".join(result.get(name, ())) for name in ("reasons", "warnings")]
        for decision in result.get("decisions") or [{}]:
            interval = result.get("interval") or (None, None)
            yield [
                *subject,
                *figures,
                *interval,
                *_decision_cells(decision),
                *notes,
                decision.get("zone"),
                row.mode,
                void_reason,
            ]


def _require_complete(session: Session, query: ExportRequest, after: int) -> None:
    """Raise if the archive may hold rows after a position, since a CSV file has no place for a warning."""
    if not query.skip_archived and (end := gap_after(session, query, after)):
        raise reaches_archive(session, query, end)


def export_csv(database: Database, session: Session, query: ExportRequest) -> Iterator[bytes]:
    """Return the chunks of a CSV export, which covers the measurements that were stored when it began.

    A request that names an unknown product or sensor, or that reaches into the archive, is rejected here, before the
    first byte is sent. If the archive overtakes an export later, the transfer is broken off. An export from the console
    of a plant that is not on UTC has one more column, with the local time of measuring.
    """
    zone = None if str(DISPLAY_ZONE.get()) == "UTC" else DISPLAY_ZONE.get()
    columns = (COLUMNS[0], f"measured_at ({zone})", *COLUMNS[1:]) if zone else COLUMNS
    feed = FeedQuery.model_construct(**{name: getattr(query, name) for name in FeedQuery.model_fields})
    head, remaining = last_position(session), query.limit or 2**62
    feed.limit = min(remaining, size_limits.PAGE)
    first, warnings = read_rows(session, feed, head)
    if warnings:
        raise InvalidInputError("nothing_matches", warnings[0])
    lowest = (first[-1][0] if len(first) == remaining else 0) if query.newest_first else query.after
    _require_complete(session, query, lowest)

    def pages(rows: list[tuple[int, MeasurementRow]], remaining: int) -> Iterator[bytes]:
        yield BYTE_ORDER_MARK + csv_rows([columns], query.decimal_comma)
        while rows:
            yield csv_rows((line for _, row in rows for line in _lines(row, zone)), query.decimal_comma)
            remaining -= len(rows)
            if len(rows) < feed.limit or not remaining:
                return
            feed.after, feed.limit = rows[-1][0], min(remaining, size_limits.PAGE)
            with database.session() as page_session:  # A slow reader must not hold a connection between pages.
                rows, _ = read_rows(page_session, feed, head)
                _require_complete(page_session, query, 0 if query.newest_first else feed.after)

    return pages(first, remaining)
