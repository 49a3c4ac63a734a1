"""Ids that sort by the time at which they were made."""

import os
import time
from datetime import datetime
from uuid import UUID

from assayline.core.errors import NotFoundError


def new_id_text() -> str:
    """A version 7 UUID (RFC 9562), with the fraction of the millisecond in its first twelve free bits."""
    milliseconds, nanoseconds = divmod(time.time_ns(), 10**6)
    random = int.from_bytes(os.urandom(8)) >> 2
    text = f"{milliseconds:012x}7{nanoseconds * 4096 // 10**6:03x}{2 << 62 | random:x}"
    return f"{text[:8]}-{text[8:12]}-{text[12:16]}-{text[16:20]}-{text[20:]}"


def new_id() -> UUID:
    return UUID(new_id_text())


def first_id_at(moment: datetime) -> UUID:
    """No id that was made at this time or later is lower."""
    return UUID(int=max(0, int(moment.timestamp() * 1000)) << 80)


def not_found(what: str, name: object) -> NotFoundError:
    return NotFoundError(f"{what}_not_found", f"There is no {what} {str(name)[:100]!r}. Check the id or the name.")


def parse_id(text: str, what: str) -> UUID:
    """Ids are opaque strings to a client, so a malformed one is simply not found."""
    try:
        return UUID(text)
    except ValueError:
        raise not_found(what, text) from None
