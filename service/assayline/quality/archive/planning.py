"""The choice of the next file's measurements.

A file holds consecutive positions that arrived on one day, in UTC. It is written when it is full, or when that whole
day has passed the age. Age counts from the arrival, and never from a gateway's clock.
"""

from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, timedelta
from itertools import chain
from typing import NamedTuple

from sqlalchemy import func, select, text
from sqlalchemy.orm import Session

from assayline.production.feed.tables import ArchiveFile
from assayline.production.measurements.tables import Measurement
from assayline.quality.archive.policy import ArchiveError, Policy
from assayline.quality.archive.tables import database_time

_CLOCK_SLACK = timedelta(days=1)
"""An arrival is misdated if it is more than this before an earlier one, or more than this in the future."""
_PAGE = 4096
_ARRIVALS = text(f"""
SELECT position, received_at,
       size + coalesce((SELECT octet_length(packed) FROM spectra WHERE spectra.position = page.position), 0)
FROM (
    SELECT position, received_at, pg_column_size(results) + coalesce(pg_column_size(metadata), 0) AS size
    FROM measurements WHERE position > :after AND position <= :until ORDER BY position LIMIT {_PAGE}
) AS page ORDER BY position
""")

Arrival = tuple[int, datetime, int]
"""A measurement's position, the time of its arrival, and roughly its size in bytes."""


class Batch(NamedTuple):
    """The measurements at the positions `first` to `last`, which fit into memory together."""

    first: int
    last: int
    size: int


class Plan(NamedTuple):
    """The content of the next file."""

    day: date
    batches: list[Batch]


def arrivals(session: Session, after: int, until: int = 2**62) -> Iterator[Arrival]:
    """Yield the stored measurements after a position and up to another, in order."""
    while page := session.execute(_ARRIVALS, {"after": after, "until": until}).all():
        yield from map(tuple, page)
        after = page[-1][0]


def in_batches(found: Iterable[Arrival], policy: Policy) -> list[Batch]:
    """Divide measurements into batches. One that is larger than a batch may be gets its own."""
    batches: list[Batch] = []
    first = last = rows = total = 0
    for position, _, size in found:
        if rows and (rows == policy.batch_rows or total + size > policy.batch_bytes):
            batches.append(Batch(first, last, total))
            rows = total = 0
        first, last, rows, total = first if rows else position, position, rows + 1, total + size
    return [*batches, Batch(first, last, total)] if rows else batches


def _redated(session: Session, after: int) -> Iterator[Arrival]:
    """Yield the arrivals after a position. Those that a wrong clock has dated get the time of the next sound one."""
    latest = database_time(session) + _CLOCK_SLACK
    archived = session.scalar(select(func.max(ArchiveFile.latest)).where(ArchiveFile.latest < latest))
    earliest, sound_position, sound_time = (archived or datetime(1900, 1, 1, tzinfo=UTC)) - _CLOCK_SLACK, 0, latest
    for position, received_at, size in arrivals(session, after):
        if earliest <= received_at <= latest:
            earliest = max(earliest, received_at - _CLOCK_SLACK)
            yield position, received_at, size
            continue
        if position > sound_position:
            later = select(Measurement.position, Measurement.received_at).where(
                Measurement.position > position, Measurement.received_at.between(earliest, latest)
            )
            if (sound := session.execute(later.order_by(Measurement.position).limit(1)).first()) is None:
                raise ArchiveError(
                    f"The latest measurements are dated {received_at.date()}, so their age is unknown. Check the "
                    "clocks of the servers and of the database."
                )
            sound_position, sound_time = sound
        yield position, sound_time, size


def plan_file(session: Session, policy: Policy, after: int, cutoff: datetime) -> Plan | None:
    """Return the file that follows a position, or None if it is not due. Arrivals before `cutoff` are old enough."""
    found = _redated(session, after)
    if (first := next(found, None)) is None:
        return None
    day, chosen, total = first[1].astimezone(UTC).date(), list[Arrival](), 0
    day_end = datetime(day.year, day.month, day.day, tzinfo=UTC) + timedelta(days=1)
    for arrival in chain([first], found):
        if arrival[1] >= min(cutoff, day_end):
            break
        chosen.append(arrival)
        if len(chosen) == policy.file_rows or (total := total + arrival[2]) >= policy.file_bytes:
            return Plan(day, in_batches(chosen, policy))
    return Plan(day, in_batches(chosen, policy)) if day_end <= cutoff else None
