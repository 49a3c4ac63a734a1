"""The embedded PostgreSQL's variant for Windows."""

import logging
import os
import secrets
from pathlib import Path
from urllib.parse import quote

import psutil

from assayline.core.errors import StartupError
from assayline.core.postgres_builds import Build
from assayline.core.postgres_server import SERVER_OPTIONS, START_SECONDS, EmbeddedPostgres, PostmasterInfo, free_port

log = logging.getLogger(__name__)


class LoopbackPostgres(EmbeddedPostgres):
    """The embedded server as Windows needs it: on a loopback port with a password, and controlled by `pg_ctl`.

    `pg_ctl` drops an administrator's rights, with which PostgreSQL refuses to run, and it stands in for signals.
    """

    _port: int | None = None

    @property
    def _password_file(self) -> Path:
        return self.cluster.with_suffix(".password")

    def _password(self) -> str:
        """Return the password. The cluster of an earlier release has none."""
        return self._password_file.read_text().strip() if self._password_file.exists() else ""

    @property
    def url(self) -> str:
        """The connection URL, which is valid once `start` has returned."""
        return f"postgresql://postgres:{quote(self._password(), safe='')}@127.0.0.1:{self._port}/postgres"

    def _environment(self) -> dict[str, str]:
        return super()._environment() | {"PGPASSWORD": self._password()}

    def create_password(self) -> Path:
        """Return the file with the password, and create it first if there is none."""
        if not self._password():
            self._password_file.touch(mode=0o600)
            with self._password_file.open("w") as file:
                file.write(secrets.token_hex(24))
                file.flush()
                os.fsync(file.fileno())
        return self.hand_over(self._password_file)

    def _authentication(self) -> list[str]:
        return ["--auth=scram-sha-256", f"--pwfile={self.create_password()}"]

    def _command(self, build: Build) -> list[object]:
        self._port = self._port or free_port()
        options = " ".join([f"-h 127.0.0.1 -p {self._port} -c unix_socket_directories=", *SERVER_OPTIONS])
        return [build.program("pg_ctl"), "start", "-s", "-w", "-t", START_SECONDS, "-D", self.cluster, "-o", options]

    def _adopt(self, postmaster: PostmasterInfo) -> None:
        super()._adopt(postmaster)
        self._port = postmaster.port

    def _ask_to_stop(self, server: psutil.Process) -> None:
        if self._process is not None and server.pid == self._process.pid:
            return  # This is `pg_ctl start`, which ends by itself once the server is up or has failed.
        try:
            self.run(self.build or self.choose_build(), "pg_ctl", "stop", "-W", "-m", "fast", "-D", self.cluster)
        except (StartupError, OSError) as error:
            log.warning("PostgreSQL is killed, and will recover at its next start. %s", error)
            server.kill()
