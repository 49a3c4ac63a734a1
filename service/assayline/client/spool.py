"""The gateway's memory on disk: which files it has seen, and a copy of each until the service has it."""

import json
import sqlite3
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from assayline.client.api import Json

_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA synchronous = FULL;
PRAGMA auto_vacuum = FULL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS seen (path BLOB PRIMARY KEY, size INTEGER NOT NULL, modified INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL, fields TEXT NOT NULL, is_repeat INTEGER NOT NULL,
    refusal TEXT, is_partly_stored INTEGER, content BLOB NOT NULL);
COMMIT;
"""
_OUTGROWN = "DELETE FROM files WHERE refusal IS NOT NULL AND name = ? AND content = substr(?, 1, length(content))"
"""Of a log that grows and keeps being refused, the latest copy holds all."""


class SpoolError(OSError):
    pass


class Stamp(NamedTuple):
    size: int
    modified: int


class Spooled(NamedTuple):
    id: int
    name: str
    """Its path within the folder."""
    content: bytes
    fields: Json
    is_repeat: bool
    """A file of this path was spooled before."""


class Spool:
    """One SQLite file, which one gateway at a time can open."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._database = sqlite3.connect(path, timeout=1, check_same_thread=False)
            self._database.executescript(_SCHEMA)
        except sqlite3.Error as error:
            raise SpoolError(f"Cannot open the spool {path} ({error}). Is another gateway using it?") from None
        self.seen = {row[0]: Stamp(*row[1:]) for row in self._run(("SELECT path, size, modified FROM seen", ()))}

    def _run(self, *statements: tuple[str, tuple[object, ...]]) -> list[Any]:
        """In one transaction. Returns the rows of the last."""
        try:
            with self._lock, self._database:
                return [self._database.execute(*statement).fetchall() for statement in statements][-1]
        except sqlite3.Error as error:
            raise SpoolError(f"Cannot use the spool {self.path} ({error}). Is its disk full?") from None

    def close(self) -> None:
        self._database.close()

    def add(self, path: bytes, stamp: Stamp, name: str, content: bytes, fields: Json) -> None:
        row = name, json.dumps(fields), path in self.seen, content
        self._run(
            (_OUTGROWN, (name, content)),
            ("INSERT OR REPLACE INTO seen VALUES (?, ?, ?)", (path, *stamp)),
            ("INSERT INTO files (name, fields, is_repeat, content) VALUES (?, ?, ?, ?)", row),
        )
        self.seen[path] = stamp

    def oldest(self) -> Spooled | None:
        rows = self._run(
            ("SELECT id, name, content, fields, is_repeat FROM files WHERE refusal IS NULL ORDER BY id LIMIT 1", ())
        )
        return next(
            (Spooled(id_, name, content, json.loads(fields), again) for id_, name, content, fields, again in rows), None
        )

    def waiting(self) -> int:
        return int(self._run(("SELECT count(*) FROM files WHERE refusal IS NULL", ()))[0][0])

    def refused(self) -> list[str]:
        return [name for [name] in self._run(("SELECT name FROM files WHERE refusal IS NOT NULL ORDER BY id", ()))]

    def done(self, file: Spooled) -> None:
        self._run(("DELETE FROM files WHERE id = ?", (file.id,)))

    def refuse(self, file: Spooled, cause: str, is_partly_stored: bool) -> None:
        self._run(
            ("UPDATE files SET refusal = ?, is_partly_stored = ? WHERE id = ?", (cause, is_partly_stored, file.id))
        )

    def retry_refused(self, fields_for: Callable[[str], Json]) -> None:
        """With the fields that each name gets now, unless that could store some samples a second time."""
        rows = self._run(("SELECT id, name, fields FROM files WHERE refusal IS NOT NULL AND NOT is_partly_stored", ()))
        times = {id_: {"measured_at": json.loads(fields)["measured_at"]} for id_, _, fields in rows}
        anew = [(json.dumps(fields_for(name) | times[id_]), id_) for id_, name, _ in rows]
        self._run(
            *(("UPDATE files SET fields = ? WHERE id = ?", each) for each in anew),
            ("UPDATE files SET refusal = NULL", ()),
        )

    def forget_refused(self) -> None:
        self._run(("DELETE FROM files WHERE refusal IS NOT NULL", ()))
