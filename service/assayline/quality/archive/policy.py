"""The choices that the archive works by."""

import time
from dataclasses import dataclass
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path

import psutil

from assayline.core import size_limits
from assayline.core.errors import StartupError
from assayline.core.settings import Settings
from assayline.quality.activations.checks import RECENT_MEASUREMENTS
from assayline.quality.monitoring.control_samples import MAX_POINTS

BUSY_PERCENT = 55
"""If the machine's cores are busier than this while the archive rests, it rests three times as long."""


class ArchiveError(StartupError):
    """The archive cannot go on until the operator acts. The message names the cause and the remedy."""


def folder_of(settings: Settings) -> Path:
    """Return the archive's folder."""
    return (settings.archive_dir or settings.data_dir / "archive").absolute()


@dataclass(frozen=True)
class Policy:
    """Where and when measurements are archived, and in what portions. Sizes in bytes are those in the database."""

    folder: Path
    age: timedelta
    may_create_folder: bool = False
    """A folder that the operator named is never created, because its name may be mistyped or its disk absent."""
    file_rows: int = 200_000
    file_bytes: int = 1024 * size_limits.MEGABYTE
    batch_rows: int = 2048
    batch_bytes: int = 8 * size_limits.MEGABYTE
    """A batch is held in memory, is one row group of a file, and is deleted in one transaction."""
    last_arrivals: int = size_limits.BATCH
    """This many of each sensor's last arrivals stay, so that even a full batch can be retried after any outage."""
    last_of_product: int = RECENT_MEASUREMENTS
    last_of_control: int = MAX_POINTS
    sweep_every: timedelta = timedelta(days=1)
    """This often, the measurements that had to stay are looked at again."""
    rest: float = 1.5
    """After each batch, the archive rests for this many times as long as the batch took, unless cores are busy."""
    request_seconds: float = 15
    """A request stores its measurements within this time, or fails."""

    @classmethod
    def of(cls, settings: Settings) -> "Policy":
        """Return the policy for the settings, or raise if they do not allow archiving."""
        if settings.archive_after_days is None:
            raise ArchiveError("The archive is off. Set ASSAYLINE_ARCHIVE_AFTER_DAYS as the service has it.")
        if settings.archive_after_days < 1:
            raise ArchiveError("ASSAYLINE_ARCHIVE_AFTER_DAYS is below 1, so nothing is archived. Give 1 or more.")
        if find_spec("pyarrow") is None:
            raise ArchiveError("The archive needs an extra. Install assayline[archive].")
        return cls(folder_of(settings), timedelta(days=settings.archive_after_days), settings.archive_dir is None)


class Pace:
    """Makes the archive rest between batches. The worker's low priority does not extend to the database or the disk."""

    def __init__(self, policy: Policy) -> None:
        self._share, self._since = policy.rest, time.monotonic()

    def rest(self) -> None:
        """Sleep in proportion to the work since the last rest. Call this outside any transaction."""
        seconds = self._share * min(time.monotonic() - self._since, 5)
        if seconds and psutil.cpu_percent(seconds) > BUSY_PERCENT:  # This call sleeps, and measures the others' load.
            time.sleep(2 * seconds)
        self._since = time.monotonic()
