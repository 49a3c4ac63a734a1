"""Deletes from the database the measurements that a recorded file holds."""

import time
from collections.abc import Sequence

from sqlalchemy import func, select, text
from sqlalchemy.orm import Session

from assayline.core.generation import lock_config
from assayline.production.feed.tables import ArchiveFile
from assayline.production.measurements.archived_requests import remember_requests
from assayline.production.measurements.tables import BLOCK_SIZE
from assayline.quality.archive.files import positions_in
from assayline.quality.archive.folder import Folder
from assayline.quality.archive.planning import arrivals, in_batches
from assayline.quality.archive.policy import Pace, Policy
from assayline.quality.archive.staying import Staying
from assayline.quality.lots.archived_part import add_archived

_DELETE_EMPTY_BLOCKS = text(f"""
DELETE FROM feed_blocks
WHERE block BETWEEN CAST(:first AS bigint) / {BLOCK_SIZE} AND CAST(:last AS bigint) / {BLOCK_SIZE}
AND NOT EXISTS (
    SELECT FROM measurements WHERE position BETWEEN block * {BLOCK_SIZE} AND block * {BLOCK_SIZE} + {BLOCK_SIZE - 1}
)
""")


def _delete(session: Session, file: ArchiveFile, positions: Sequence[int]) -> None:
    """Delete measurements with their raw values. The database refuses unless the transaction names their file."""
    session.execute(select(func.set_config("assayline.archive_file", file.path, True)))
    for table in ("spectra", "measurements"):
        statement = text(f"DELETE FROM {table} WHERE position = ANY(CAST(:positions AS bigint[]))")
        session.execute(statement, {"positions": list(positions)})
    session.execute(_DELETE_EMPTY_BLOCKS, {"first": min(positions), "last": max(positions)})


def add_to_lots(session: Session, policy: Policy, file: ArchiveFile) -> None:
    """Add a file's measurements to their lots' archived totals. It can safely run again."""
    after, pace = file.first_position - 1, Pace(policy)
    while (after := add_archived(session, after, file.last_position)) < file.last_position:
        pace.rest()


def drop_covered(session: Session, policy: Policy, staying: Staying, file: ArchiveFile) -> str | None:
    """Delete a file's measurements that need not stay, a batch in each transaction. It can safely run again.

    `add_to_lots` must have run for the file. Before anything is deleted, the file is checked. If it is missing or
    damaged, that fault is returned.
    """
    pace = Pace(policy)
    in_file: set[int] = set()
    for batch in in_batches(arrivals(session, file.first_position - 1, file.last_position), policy):
        if not in_file:
            is_due = bool(staying.unneeded(batch))
            session.commit()
            if not is_due:
                continue
            if fault := Folder(policy.folder).fault_of(file):
                return fault
            in_file = positions_in(policy.folder / file.path)
            is_news = remember_requests(session, file.first_position, file.last_position)
            session.commit()
            time.sleep(policy.request_seconds if is_news else 0)
        lock_config(session)  # Lab results, grab samples and redeliveries wait until this batch is gone.
        if positions := [each for each in staying.unneeded(batch) if each in in_file]:
            _delete(session, file, positions)
        session.commit()
        pace.rest()
    return None
