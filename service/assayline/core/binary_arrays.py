"""Lists as one-dimensional arrays in PostgreSQL's binary format, for the parameters of a statement.

PostgreSQL reads these several times as fast as JSON or text, and they need no escaping. A list of nothing but None
becomes an empty array, which `unnest` fills up with nulls beside longer ones.
"""

import struct
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from psycopg.postgres import types

_OIDS = {name: types[name].oid for name in ("bytea", "int4", "json", "text", "timestamptz", "uuid")}
_NULL = struct.pack(">i", -1)
_EPOCH, _MICROSECOND = datetime(2000, 1, 1, tzinfo=UTC), timedelta(microseconds=1)

_length, _integer, _time = (struct.Struct(layout).pack for layout in (">i", ">ii", ">iq"))


def _header(type_name: str, count: int) -> bytes:
    """Return an array's number of dimensions, its flags, its elements' type, its length and its first index."""
    return struct.pack(">5i", 1, 1, _OIDS[type_name], count, 1)


def byte_strings(values: Sequence[bytes | None], type_name: str = "bytea") -> bytes:
    """Return an array of `bytea`, or of UTF-8 as `text` or `json`."""
    if values.count(None) == len(values):
        return _header(type_name, 0)
    parts = [_NULL] * (2 * len(values) + 1)
    parts[0] = _header(type_name, len(values))
    parts[1::2] = [_NULL if each is None else _length(len(each)) for each in values]
    parts[2::2] = [each or b"" for each in values]
    return b"".join(parts)


def texts(values: Sequence[str | None], type_name: str = "text") -> bytes:
    """Return an array of `text` or `json`."""
    if values.count(None) == len(values):
        return _header(type_name, 0)
    return byte_strings([None if each is None else each.encode() for each in values], type_name)


def integers(values: Sequence[int | None]) -> bytes:
    """Return an array of `int`."""
    if values.count(None) == len(values):
        return _header("int4", 0)
    return _header("int4", len(values)) + b"".join([_NULL if each is None else _integer(4, each) for each in values])


def times(values: Sequence[datetime | None]) -> bytes:
    """Return an array of `timestamptz`."""
    if values.count(None) == len(values):
        return _header("timestamptz", 0)
    parts = [_NULL if each is None else _time(8, (each - _EPOCH) // _MICROSECOND) for each in values]
    return _header("timestamptz", len(values)) + b"".join(parts)


def uuids(values: Sequence[str]) -> bytes:
    """Return an array of `uuid`, from ids in their usual text form."""
    return _header("uuid", len(values)) + bytes.fromhex("00000010".join(["", *values]).replace("-", ""))
