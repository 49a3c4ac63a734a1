"""Reads measurements from the database in the form in which they are archived and compared."""

from typing import NamedTuple

from sqlalchemy.orm import Session

from assayline.production.measurements.submission import RawValues
from assayline.production.measurements.tables import RAW_COLUMNS


class Facts(NamedTuple):
    """The columns of a measurement. Times are microseconds since 1970, and `mode` is never null."""

    position: int
    id: str
    measured_at: int
    received_at: int
    sensor_id: str
    product_id: str
    lot: str | None
    sample: str | None
    control: str | None
    mode: str
    verdict: str
    replicates: int
    repeats: int | None
    request_id: str | None
    digest: str | None
    metadata_json: str | None
    results_json: bytes


class Raw(NamedTuple):
    """The raw values of a measurement. `spectra` and `axis` are float64, and are empty if none were sent."""

    channels: int
    value_bytes: int | None
    signal: str | None
    axis_unit: str | None
    predicted_json: str | None
    spectra: bytes
    axis: bytes


class Stored(NamedTuple):
    """All that is stored about a measurement. `raw` is None once retention has deleted the raw values.

    `void` has the reason, the person and the time.
    """

    facts: Facts
    raw: Raw | None
    void: tuple[str, str, int] | None


def _microseconds(column: str) -> str:
    return f"(extract(epoch FROM {column}) * 1000000)::bigint"


_QUERY = f"""
SELECT m.position, m.id::text, {_microseconds("measured_at")}, {_microseconds("received_at")}, sensor_id::text,
       m.product_id::text, m.lot, sample, control, coalesce(mode, 'production'), m.verdict, replicates, repeats,
       request_id, digest, metadata::text, convert_to(results::text, 'UTF8'),
       reason, created_by, {_microseconds("created_at")}, signal, axis_unit, predicted::text,
       {", ".join(f"spectra.{column.name}" for column in RAW_COLUMNS)}
FROM measurements AS m
LEFT JOIN spectra ON spectra.position = m.position AND spectra.position BETWEEN %(first)s AND %(last)s
LEFT JOIN voids ON voids.position = m.position
WHERE m.position BETWEEN %(first)s AND %(last)s ORDER BY m.position LIMIT %(limit)s
"""
_FACTS = len(Facts._fields)


def read_stored(session: Session, first: int, last: int, limit: int) -> list[Stored]:
    """Return up to `limit` measurements from the positions `first` to `last`, and commit.

    The query goes straight to the database driver, whose binary format returns the spectra without decoding.
    """
    connection = session.connection().connection.driver_connection
    assert connection is not None
    rows = connection.execute(_QUERY, {"first": first, "last": last, "limit": limit}, binary=True).fetchall()
    session.commit()
    found = []
    for row in rows:
        void, texts, columns, raw = row[_FACTS : _FACTS + 3], row[_FACTS + 3 : _FACTS + 6], row[_FACTS + 6 :], None
        if columns[0] is not None:
            values = RawValues.unpack(*columns)
            spectra = b"" if values.spectra is None else values.spectra.tobytes()
            axis = b"" if values.axis is None else values.axis.tobytes()
            raw = Raw._make((values.channels, values.value_bytes, *texts, spectra, axis))
        found.append(Stored(Facts._make(row[:_FACTS]), raw, None if void[0] is None else void))
    return found
