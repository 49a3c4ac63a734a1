"""One round of archiving.

Each file takes these steps, and a kill between any two loses nothing and doubles nothing:

1. It is written under a name that no query reads, put on disk, read back and compared with the database.
2. It gets its name. If the process is killed now, the next round finds the file, compares it again and goes on.
3. It is recorded. From then on, readers of the feed are told that its positions are archived.
4. Its measurements are added to their lots' archived totals, and are then deleted in batches.

Step 2 is also how a restored database takes over the files that were written after its backup.
"""

import logging
import socket
import time
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import func, select, text
from sqlalchemy.orm import Session

from assayline.core.generation import lock_config
from assayline.core.problems import DATABASE_FAULTS
from assayline.production.feed.archived import archived_until
from assayline.production.feed.tables import ArchiveFile
from assayline.production.measurements.archived_requests import forget_old_requests
from assayline.production.measurements.tables import Measurement, Void
from assayline.quality.archive import files
from assayline.quality.archive.dropping import add_to_lots, drop_covered
from assayline.quality.archive.folder import Folder, path_for, range_of, sync_file
from assayline.quality.archive.planning import plan_file
from assayline.quality.archive.policy import ArchiveError, Policy
from assayline.quality.archive.status import stray_file_problems
from assayline.quality.archive.staying import Staying, slowest_reader
from assayline.quality.archive.tables import archive_state, database_time

CLOCK_SPEED, MAX_CLOCK_STEP = 6, timedelta(hours=6)
"""The archive's clock catches up at no more than this many times real speed, and by at most this much in a round."""

_LAST_GIVEN_OUT = text("SELECT pg_sequence_last_value(pg_get_serial_sequence('measurements', 'position'))")

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What a round did. `has_more` says that it ran out of time."""

    measurements: int
    problems: list[str]
    has_more: bool


class _Round:
    """The state of one round."""

    def __init__(self, session: Session, policy: Policy, seconds: float) -> None:
        self._session, self._policy, self._folder = session, policy, Folder(policy.folder)
        self._deadline, self._staying = time.monotonic() + seconds, Staying(session, policy)
        self.state, self.measurements = archive_state(session), 0
        self.problems: list[str] = []

    @property
    def has_time(self) -> bool:
        return time.monotonic() < self._deadline

    def _cutoff(self, trusts_clock: bool) -> datetime:
        """Advance the archive's clock, and return the time before which an arrival is old enough."""
        state, now = self.state, database_time(self._session)
        step = min(CLOCK_SPEED * max(now - state.checked_at, timedelta()), MAX_CLOCK_STEP)
        state.clock, state.checked_at = now if trusts_clock else max(state.clock, min(now, state.clock + step)), now
        self._session.commit()
        if now - state.clock > timedelta(days=1):
            self.problems.append(
                f"The database's clock has jumped ahead, or the archive was off for long. It counts ages as of "
                f"{state.clock.date()}, and catches up slowly. If today is {now.date()}, "
                "`assayline archive run --trust-clock` catches up at once."
            )
        return min(now, state.clock) - self._policy.age

    def _next_file(self, after: int) -> ArchiveFile | None:
        later = select(ArchiveFile).where(ArchiveFile.last_position > after)
        return self._session.scalar(later.order_by(ArchiveFile.last_position).limit(1))

    def _check_folder(self) -> list[str]:
        """Raise unless the folder is the right one. Return its unrecorded files that go beyond the archive's end."""
        end = archived_until(self._session)
        recorded = set(self._session.scalars(select(ArchiveFile.path)))
        last = self._next_file(end - 1)
        self._session.commit()
        if self._policy.may_create_folder and not end:
            self._policy.folder.mkdir(parents=True, exist_ok=True)
        self._folder.require_own(self.state.installation, may_claim=not end)
        present = self._folder.parquet_files()
        if last and last.path not in present and end > self.state.excused_until:
            raise self._folder.wrong_folder(f"lacks the archive's last file, {last.path}")
        ahead = {path: found for path in present - recorded if (found := range_of(path)) and found[1] > end}
        self.problems += stray_file_problems(present - recorded - ahead.keys())
        return sorted(ahead, key=ahead.__getitem__)

    def _require_read(self, until: int) -> None:
        """Raise unless all the service's own readers have had the measurements up to a position."""
        last = self._session.scalar(select(func.max(Measurement.position)).where(Measurement.position <= until))
        if (reader := slowest_reader(self._session)).position < (last or 0):
            raise ArchiveError(reader.problem)

    def _record(self, written: Path, record: ArchiveFile, after: int, voids: int | None) -> None:
        """Name and record a verified file, unless another file or a void has come since it was written."""
        session = self._session
        lock_config(session)
        is_within = Void.position.between(record.first_position, record.last_position)
        if archived_until(session) == after and voids in (None, session.scalar(select(func.count()).where(is_within))):
            self._require_read(record.last_position)
            self._folder.publish(written, record.path)
            session.add(record)
            session.commit()
            self.measurements += record.measurements
            log.info("Archived %s measurements in %s.", record.measurements, record.path)
        session.commit()

    def _adopt(self, path: str) -> None:
        """Record a file that was written before a kill or a restore, if it holds what the database holds."""
        after, found = archived_until(self._session), self._policy.folder / path
        try:
            record = files.verify_file(self._session, found, after, files.covers, self._policy).record
            if (record.first_position, record.last_position) != range_of(path) or record.first_position <= after:
                raise files.MismatchError("its positions do not follow those of the recorded files")
            if record.last_position > (self._session.scalar(_LAST_GIVEN_OUT) or 0):
                raise files.MismatchError("this database has not reached its positions")
        except files.MismatchError as error:
            raise ArchiveError(
                f"The file {found} is not recorded in this database, and cannot be taken over: {error}. Check that "
                "no copy of the database uses the same folder. Then move the file elsewhere, and keep it."
            ) from None
        if found.stat().st_mode & 0o200:
            sync_file(found)
        record.path = path
        self._record(found, record, after, None)

    def _write_next(self, cutoff: datetime) -> bool:
        """Write, verify and record the next file. Return False if none is due."""
        after = archived_until(self._session)
        if (plan := plan_file(self._session, self._policy, after, cutoff)) is None:
            return False
        first, last = plan.batches[0].first, plan.batches[-1].last
        self._require_read(last)
        self._folder.require_own(self.state.installation, may_claim=False)
        written = self._folder.new_unfinished(sum(batch.size for batch in plan.batches))
        try:
            files.write_file(self._session, written, plan.batches, self._policy)
            record, voids = files.verify_file(self._session, written, after, files.is_copy, self._policy)
            record.path = path_for(plan.day, first, last)
            self._record(written, record, after, voids)
        except files.MismatchError as error:
            raise ArchiveError(
                f"A new file in {self._policy.folder} did not read back as it was written: {error}. "
                "Nothing was deleted. Check the disk."
            ) from None
        finally:
            written.unlink(missing_ok=True)
        return True

    def _drop_new(self) -> None:
        """Delete the measurements of the files that were recorded last."""
        while self.has_time and (file := self._next_file(self.state.dropped_until)):
            add_to_lots(self._session, self._policy, file)
            fault = drop_covered(self._session, self._policy, self._staying, file)
            if fault and file.last_position > self.state.excused_until:
                raise self._folder.wrong_folder(f"cannot be relied on, because {file.path} {fault}")
            self.state.dropped_until = file.last_position
            self._session.commit()

    def _sweep(self) -> None:
        """Once a day, delete the archived measurements that no longer need to stay."""
        state = self.state
        while self.has_time and abs(state.checked_at - state.swept_at) >= self._policy.sweep_every:
            if (file := self._next_file(state.swept_until)) is None or file.last_position > state.dropped_until:
                forget_old_requests(self._session)
                state.swept_until, state.swept_at = 0, state.checked_at
            else:
                # The operator may move old files elsewhere. The few measurements that are left of them then stay.
                fault = drop_covered(self._session, self._policy, self._staying, file)
                if fault == "is damaged" and file.last_position > state.excused_until:
                    self.problems.append(f"The archive's file {file.path} is damaged. Bring it back from a backup.")
                state.swept_until = file.last_position
            self._session.commit()

    def run(self, trusts_clock: bool) -> None:
        """Do all the work that is due, until the time is up."""
        cutoff = self._cutoff(trusts_clock)
        for path in self._check_folder():
            if self.has_time:
                self._adopt(path)
        self._drop_new()
        self._sweep()
        while self.has_time and self._write_next(cutoff):
            self._drop_new()


def move_old_measurements(session: Session, policy: Policy, seconds: float, trusts_clock: bool = False) -> Outcome:
    """Archive what is due, and store the problems found. The caller holds `archive_lock`.

    No new step begins after `seconds`. `trusts_clock` sets the archive's clock to the database's, however far that is.
    """
    if session.scalar(select(Measurement.position).limit(1)) is None:
        return Outcome(0, [], False)
    work, has_more = _Round(session, policy, seconds), False
    try:
        work.run(trusts_clock)
        has_more = not work.has_time
    except ArchiveError as error:
        work.problems.append(str(error))
    except OSError as error:
        work.problems.append(
            f"The folder {policy.folder} on {socket.gethostname()} cannot be used: {error.strerror or error}. Check "
            "its disk, and that the service may write to it."
        )
    except Exception as error:
        if not isinstance(error, DATABASE_FAULTS):
            work.problems.append("The archive has failed unexpectedly. The worker's log has the cause.")
        raise
    finally:
        session.rollback()
        archive_state(session).problems = work.problems
        session.commit()
    return Outcome(work.measurements, work.problems, has_more)
