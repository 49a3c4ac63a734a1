"""The lock that lets one process at a time work on the archive."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psycopg

from assayline.core.database import Database
from assayline.quality.archive.policy import ArchiveError

_ARCHIVE_LOCK = 0x4153_5341_59A0


class ArchiveBusyError(ArchiveError):
    """Another process is working on the archive."""


@contextmanager
def archive_lock(database: Database) -> Iterator[None]:
    """Hold the lock for the block, or raise at once if another process has it.

    The lock only saves work. If its connection is lost, each transaction's own checks still keep the archive right.
    """
    with database.connect() as connection:
        connection.autocommit = True
        if connection.execute("SELECT pg_try_advisory_lock(%s)", [_ARCHIVE_LOCK]).fetchone() != (True,):
            raise ArchiveBusyError("Another process is working on the archive. Try again in a few minutes.")
        try:
            yield
        finally:
            with suppress(psycopg.OperationalError):  # Closing frees the lock too, but a moment later.
                connection.execute("SELECT pg_advisory_unlock(%s)", [_ARCHIVE_LOCK])
