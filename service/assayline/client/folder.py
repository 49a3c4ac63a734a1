"""Watching an export folder. It polls, since shared drives send no notices."""

import os
import re
import stat
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from assayline.client.api import Json
from assayline.client.spool import Spool, Stamp

LARGEST_FILE = 256 * 2**20
_UNFINISHED = re.compile(
    r"^[.~]|(\.(tmp|temp|part|partial|filepart|crdownload|lock|swp)|~)$|^(thumbs\.db|desktop\.ini)$", re.I
)


def _stamp(path: Path) -> Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return Stamp(status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) and status.st_size else None


class Folder:
    """A file is complete once its size and its time have stayed the same for `settle` seconds."""

    def __init__(
        self, path: Path, pattern: str, settle: float, lot: re.Pattern[str] | None, warn: Callable[[str], None]
    ) -> None:
        self._path, self._pattern, self._settle, self._lot, self._warn = path, pattern, settle, lot, warn
        self._settling: dict[Path, tuple[Stamp, float]] = {}
        self._warned: set[str] = set()

    @property
    def is_settled(self) -> bool:
        return not self._settling

    def is_all_in(self, spool: Spool) -> bool:
        return not self._changed(spool)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._warn(message)

    def _changed(self, spool: Spool) -> dict[Path, Stamp]:
        try:
            self._path.stat()
            paths = [path for path in self._path.glob(self._pattern) if not _UNFINISHED.search(path.name)]
        except OSError as error:
            self._warn_once(f"The folder cannot be read ({error.strerror}). Waiting for it.")
            return {}
        stamps = {
            path: stamp for path in paths if (stamp := _stamp(path)) and not str(path).startswith(str(spool.path))
        }
        return {path: stamp for path, stamp in stamps.items() if spool.seen.get(os.fsencode(path)) != stamp}

    def _copy(self, spool: Spool, path: Path, stamp: Stamp, fields: Json) -> None:
        name = os.fsencode(path.relative_to(self._path).as_posix()).decode(errors="replace")
        try:
            if stamp.size > LARGEST_FILE:
                raise OSError(0, "it is larger than the service takes")
            content = path.read_bytes()
        except OSError as error:
            self._warn_once(f"{name} cannot be read ({error.strerror}). It is tried again.")
            return
        if _stamp(path) == stamp:
            own = {"measured_at": datetime.fromtimestamp(stamp.modified / 1e9, UTC).isoformat()}
            if self._lot and (found := self._lot.search(name)):
                own["lot"] = found[min(1, self._lot.groups)]
            elif self._lot:
                self._warn(f"{name} does not match --lot-pattern, so its name gives no lot.")
            spool.add(os.fsencode(path), stamp, name.rpartition("/")[2], content, fields | own)

    def collect(self, spool: Spool, fields: Json) -> None:
        """Copies each complete file that is new or has changed, the oldest first."""
        now, before = time.monotonic(), self._settling
        self._settling = {}
        for path, stamp in sorted(self._changed(spool).items(), key=lambda each: (each[1].modified, each[0])):
            since = before[path][1] if path in before and before[path][0] == stamp else now
            if now - since < self._settle:
                self._settling[path] = stamp, since
            else:
                self._copy(spool, path, stamp, fields)
