"""A server process's own line to the database, on which no caller waits for long."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from prometheus_client.core import Metric

from assayline.auth.callers import Caller, known_keys
from assayline.core.database import Database
from assayline.core.libpq import PreparedConnection
from assayline.core.problems import DATABASE_FAULTS
from assayline.core.settings import Settings
from assayline.server.metrics.figures import read_figures

PATIENCE_SECONDS = 2.0
"""The database counts as down if it has not answered within this time."""
REFRESH_SECONDS = 2.0
"""This often, a process checks whether the keys have changed."""

_KEYS = "SELECT name, role, id::text, digest, sensor, expires_at, revoked_at IS NOT NULL FROM keys"

log = logging.getLogger(__name__)


class Monitor:
    """A monitor keeps `known_keys` up to date, and reads the figures of the whole service.

    It has a connection and a thread of its own, because requests may take up all the others while the database hangs.
    """

    def __init__(self, database: Database, settings: Settings) -> None:
        self._connection = PreparedConnection(database, b"SELECT number FROM generation", [])
        self._settings, self._turn = settings, asyncio.Lock()
        self._generation: bytes | None = None
        self._running: asyncio.Task[list[Metric]] | None = None

    def _end_turn(self, task: asyncio.Task[list[Metric]]) -> None:
        self._turn.release()
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, DATABASE_FAULTS):
            log.error("Unexpected error in the metrics", exc_info=error)

    async def _ask(self, work: Callable[[], Coroutine[Any, Any, list[Metric]]]) -> list[Metric] | None:
        """Return the result of `work`, or None if the database fails or is too slow.

        Work that is too slow goes on, and keeps its turn, until the connection's own timeout aborts it. So no work
        piles up behind a database that hangs.
        """
        with suppress(TimeoutError, *DATABASE_FAULTS):
            async with asyncio.timeout(PATIENCE_SECONDS):
                await self._turn.acquire()
                self._running = asyncio.create_task(work())
                self._running.add_done_callback(self._end_turn)
                return await asyncio.shield(self._running)
        return None

    async def _load_keys(self) -> list[Metric]:
        [generation] = await self._connection.execute([])
        if generation != self._generation:
            for *fields, is_revoked in await self._connection.fetch(_KEYS, []):
                caller = Caller(*fields)
                if is_revoked:
                    known_keys.revoke(caller.digest)
                else:
                    known_keys.add(caller)
            self._generation = generation
        return []

    async def refresh_keys(self) -> bool:
        """Bring `known_keys` up to date, and return whether the database has answered."""
        return await self._ask(self._load_keys) is not None

    async def keep_refreshing(self) -> None:
        """Refresh the keys for ever, so that a key is known in an outage even if it was never used here."""
        while True:
            await asyncio.sleep(REFRESH_SECONDS)
            with suppress(Exception):  # `_end_turn` has logged it.
                await self.refresh_keys()

    async def figures(self) -> list[Metric] | None:
        """Return the figures of the whole service, or None if the database does not answer."""
        return await self._ask(lambda: read_figures(self._connection, self._settings))

    async def close(self) -> None:
        """Wait for the work in progress, and close the connection."""
        async with self._turn:
            self._connection.close()
