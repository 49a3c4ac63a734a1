"""The settings of every session with PostgreSQL, and the check that a pooler does not share sessions."""

from typing import Any

import psycopg

from assayline.core.watchdog import Watchdog, WatchedConnection

# The settings are made by a statement, because PgBouncer rejects the startup parameter `options`. The timeouts turn a
# stuck lock holder into an error, not an endless wait. A setting in the operator's URL wins, except that times are
# always in UTC, and a commit is always acknowledged only once it is on disk.
_CONFIGURE = """
    SELECT set_config(name, wanted, false)
    FROM pg_settings JOIN (VALUES
        ('TimeZone', 'UTC'),
        ('lock_timeout', '8s'),
        ('idle_in_transaction_session_timeout', '60s'),
        ('default_transaction_isolation', 'read committed'),
        ('synchronous_commit', 'on')
    ) AS ours (name, wanted) USING (name)
    WHERE CASE name WHEN 'synchronous_commit' THEN setting = 'off' WHEN 'TimeZone' THEN true ELSE source <> 'client' END
"""
_SESSION = "SELECT pid, backend_start FROM pg_stat_activity WHERE pid = pg_backend_pid()"


class SharedSessionError(psycopg.OperationalError):
    """A pooler gives one session to several clients in turn, so locks and settings would go astray."""


async def configure_async(connection: psycopg.AsyncConnection[Any]) -> None:
    """Give one of the job queue's connections the same settings as all others."""
    await connection.execute(_CONFIGURE)
    await connection.commit()


class Connector:
    """The opener of connections to one database. Its watchdog, if it has one, watches each of them."""

    def __init__(self, conninfo: str, watchdog: Watchdog | None) -> None:
        self._conninfo, self._watchdog = conninfo, watchdog
        self._is_pooler_checked = False

    def _open(self) -> WatchedConnection:
        if self._watchdog is not None:
            self._watchdog.require_answering()
        try:
            connection = WatchedConnection.connect(self._conninfo, autocommit=True)
        except psycopg.errors.ConnectionTimeout:
            if self._watchdog is not None:
                self._watchdog.note_timeout()
            raise
        connection.watchdog = self._watchdog
        return connection

    def _require_own_session(self, first: WatchedConnection) -> None:
        """Raise `SharedSessionError` unless two connections each keep a session of their own.

        A transaction pooler gives both the session that was used last, or moves each from one session to the next.
        """
        with self._open() as second:
            turns = [first, first, second, second] * 3
            seen = {(id(each), each.execute("SELECT pg_backend_pid()", prepare=False).fetchone()) for each in turns}
        if len(seen) != 2 or len({session for _, session in seen}) != 2:
            raise SharedSessionError(
                "A pooler shares its sessions among clients, which would break Assayline's locks and settings. "
                "Set pool_mode = session for this database, or connect to PostgreSQL directly."
            )
        self._is_pooler_checked = True

    def connect(self) -> WatchedConnection:
        """Open a connection with the service's settings."""
        connection = self._open()
        try:
            [(pid, start)] = connection.execute(_SESSION)
            connection.session = pid, start
            if pid != connection.info.backend_pid and not self._is_pooler_checked:  # A pooler makes up its own id.
                self._require_own_session(connection)
            connection.execute(_CONFIGURE)
            connection.autocommit = False
        except BaseException:
            connection.close()
            raise
        return connection
