"""The use of a data folder's own PostgreSQL: the kind of server that this system needs, run under the folder's lock."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from assayline.core.data_folder import locked
from assayline.core.errors import StartupError
from assayline.core.postgres_loopback import LoopbackPostgres
from assayline.core.postgres_server import EmbeddedPostgres

SERVER_TYPE = LoopbackPostgres if sys.platform == "win32" else EmbeddedPostgres
"""The kind of server that this system needs."""


def in_use(data_dir: Path) -> StartupError:
    """Return the error for a data folder whose lock another process holds."""
    return StartupError(f"Another Assayline is using {data_dir}. Stop it, or choose another --data-dir.")


@contextmanager
def embedded_postgres(data_dir: Path, postgres_bin: Path | None, join: bool = False) -> Iterator[EmbeddedPostgres]:
    """Run the embedded server for the duration of the context.

    If another Assayline is using the folder, this raises `StartupError`, unless `join` asks to share its server. A
    shared server is left running when the context ends.
    """
    data_dir = data_dir.expanduser().resolve()
    with locked(data_dir) as is_ours:
        server = SERVER_TYPE(data_dir, postgres_bin)
        if not is_ours:
            if not (join and server.join()):
                raise in_use(data_dir)
            yield server
            return
        try:
            server.start()
            yield server
        finally:
            server.stop()
