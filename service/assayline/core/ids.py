"""Record ids: UUIDs that sort by their time of creation."""

import os
import time
from datetime import datetime
from uuid import UUID

from assayline.core.errors import NotFoundError


def new_id_texts(count: int) -> list[str]:
    """Return `count` new version 7 UUIDs (RFC 9562) as text, in rising order.

    Their first twelve free bits hold the fraction of the millisecond, so ids from the same millisecond also sort by
    time. The ids of one call count up from a random number.
    """
    milliseconds, nanoseconds = divmod(time.time_ns(), 10**6)
    random = int.from_bytes(os.urandom(8))
    text = f"{milliseconds:012x}7{nanoseconds * 4096 // 10**6:03x}{0x8000 | random >> 50:x}"
    prefix, first = f"{text[:8]}-{text[8:12]}-{text[12:16]}-{text[16:]}-", random % (2**48 - count)
    return [f"{prefix}{number:012x}" for number in range(first, first + count)]


def new_id() -> UUID:
    """Return a new version 7 UUID."""
    return UUID(new_id_texts(1)[0])


def first_id_at(moment: datetime) -> UUID:
    """Return a lower bound for the ids that are created at `moment` or later."""
    return UUID(int=max(0, int(moment.timestamp() * 1000)) << 80)


def not_found(what: str, name: object) -> NotFoundError:
    """Return the error for an unknown id or name. `what` is the kind of record, such as "sensor"."""
    return NotFoundError(f"{what}_not_found", f"There is no {what} {str(name)[:100]!r}. Check the id or the name.")


def parse_id(text: str, what: str) -> UUID:
    """Parse a client's id. Ids are opaque strings to clients, so a malformed one raises `NotFoundError`."""
    try:
        return UUID(text)
    except ValueError:
        raise not_found(what, text) from None
