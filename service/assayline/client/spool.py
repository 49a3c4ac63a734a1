"""The gateway's memory on disk: which files it has seen, and a copy of each until the service has it."""

import json
import sqlite3
import threading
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
    id INTEGER PRIMARY KEY, name TEXT NOT NULL, fields TEXT NOT NULL, refusal TEXT, content BLOB NOT NULL);
COMMIT;
"""


class SpoolError(OSError):
    pass


class Stamp(NamedTuple):
    size: int
    modified: int


class Spooled(NamedTuple):
    id: int
    name: str
    content: bytes
    fields: Json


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
        self._run(
            ("INSERT OR REPLACE INTO seen VALUES (?, ?, ?)", (path, *stamp)),
            ("INSERT INTO files (name, fields, content) VALUES (?, ?, ?)", (name, json.dumps(fields), content)),
        )
        self.seen[path] = stamp

    def oldest(self) -> Spooled | None:
        rows = self._run(("SELECT id, name, content, fields FROM files WHERE refusal IS NULL ORDER BY id LIMIT 1", ()))
        return next((Spooled(id_, name, content, json.loads(fields)) for id_, name, content, fields in rows), None)

    def waiting(self) -> int:
        return int(self._run(("SELECT count(*) FROM files WHERE refusal IS NULL", ()))[0][0])

    def done(self, file: Spooled) -> None:
        self._run(("DELETE FROM files WHERE id = ?", (file.id,)))

    def refuse(self, file: Spooled, cause: str) -> None:
        self._run(("UPDATE files SET refusal = ? WHERE id = ?", (cause, file.id)))

    def retry_refused(self, fields: Json) -> None:
        """With these fields in place of those that they had."""
        patch = json.dumps({name: value for name, value in fields.items() if value is not None})
        self._run(
            ("UPDATE files SET refusal = NULL, fields = json_patch(fields, ?) WHERE refusal IS NOT NULL", (patch,))
        )
