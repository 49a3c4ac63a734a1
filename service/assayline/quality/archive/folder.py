"""The archive's folder: whose it is, what its files are named, and how a file is put there for good."""

import hashlib
import os
import re
import shutil
import sys
from datetime import date
from pathlib import Path
from uuid import UUID, uuid4

from assayline.core import size_limits
from assayline.production.feed.tables import ArchiveFile
from assayline.quality.archive.policy import ArchiveError

SPARE_BYTES = 100 * size_limits.MEGABYTE
"""This much space is left free, because the database may be on the same disk."""

# Spark skips names that begin with an underscore, and neither of these names ends in ".parquet".
_MARKER, _UNFINISHED = "_installation-", "_unfinished-"
_NAME = re.compile(r"day=\d{4}-\d\d-\d\d/(\d{19})-(\d{19})\.parquet")


def path_for(day: date, first: int, last: int) -> str:
    """Return the path of the file with the positions `first` to `last`."""
    return f"day={day.isoformat()}/{first:019}-{last:019}.parquet"


def range_of(path: str) -> tuple[int, int] | None:
    """Return the first and last position in a file's name, or None if the archive does not give such names."""
    return (int(found[1]), int(found[2])) if (found := _NAME.fullmatch(path)) else None


def sha256_of(path: Path) -> str:
    """Return a file's checksum, as `sha256sum` prints it."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sync_folder(path: Path) -> None:
    """Write a folder's entries to disk. Windows has no such call."""
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sync_file(path: Path) -> None:
    """Write a file to disk. On Linux, also drop it from the cache, so that the next read comes from the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
        if sys.platform == "linux":
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Folder:
    """The folder of one installation's archive. An empty file in it names that installation."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def require_existing(self) -> None:
        """Raise unless the folder exists."""
        if not self.path.is_dir():
            raise ArchiveError(
                f"The folder {self.path} does not exist. Mount or create it, or correct ASSAYLINE_ARCHIVE_DIR."
            )

    def _owners(self) -> set[str]:
        return {each.name.removeprefix(_MARKER) for each in self.path.iterdir() if each.name.startswith(_MARKER)}

    def require_own(self, installation: UUID, may_claim: bool) -> None:
        """Raise unless the folder is this installation's. With `may_claim`, a folder that is nobody's becomes so."""
        self.require_existing()
        if may_claim and not self._owners():
            (self.path / f"{_MARKER}{installation}").touch()
            sync_folder(self.path)
        if (owners := self._owners()) - {str(installation)}:
            raise ArchiveError(
                f"The folder {self.path} holds the archive of another installation. Give each "
                "its own ASSAYLINE_ARCHIVE_DIR."
            )
        if not owners:
            raise self.wrong_folder("is not the one that holds the earlier files")

    def wrong_folder(self, fault: str) -> ArchiveError:
        """Return the error for a folder that is not as the archive left it."""
        return ArchiveError(
            f"The folder {self.path} {fault}. Mount it or bring the files back, and give all workers the same "
            "ASSAYLINE_ARCHIVE_DIR. To go on without those files, run `assayline archive use-folder`."
        )

    def parquet_files(self) -> set[str]:
        """Return the path of every file that a query of `**/*.parquet` reads."""
        return {each.relative_to(self.path).as_posix() for each in self.path.rglob("*.parquet")}

    def fault_of(self, file: ArchiveFile) -> str | None:
        """Read a recorded file, and return "is missing" or "is damaged" unless it has its checksum."""
        try:
            return None if sha256_of(self.path / file.path) == file.sha256 else "is damaged"
        except FileNotFoundError:
            return "is missing"

    def new_unfinished(self, size: int) -> Path:
        """Return a path at which to write up to `size` bytes, after removing what a killed process has left."""
        for each in self.path.glob(f"{_UNFINISHED}*"):
            each.unlink(missing_ok=True)
        if (free := shutil.disk_usage(self.path).free) < size + SPARE_BYTES:
            raise ArchiveError(
                f"The disk of {self.path} has {free // size_limits.MEGABYTE} MB free, and the next file needs "
                f"{(size + SPARE_BYTES) // size_limits.MEGABYTE} MB. Make room, or move old files elsewhere."
            )
        return self.path / f"{_UNFINISHED}{uuid4().hex}"

    def publish(self, written: Path, path: str) -> None:
        """Give a verified file its name, and write that name to disk. No other file is ever replaced."""
        if (target := self.path / path) != written:
            if target.exists():
                raise ArchiveError(
                    f"Another process has written {target}. Check that only one database uses the folder."
                )
            target.parent.mkdir(exist_ok=True)
            written.rename(target)
        for each in (target.parent, self.path):
            sync_folder(each)
