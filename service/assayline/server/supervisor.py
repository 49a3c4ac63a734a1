"""`assayline serve` starts and stops the database, the job worker, delivery and the HTTP server together."""

import logging
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.process import BaseProcess
from types import FrameType

import uvicorn
from starlette.types import ASGIApp

import assayline.registry.sensors.tables  # noqa: F401  # Keys refer to this table, and `auth` cannot import it.
from assayline.auth.keys import ensure_admin_key
from assayline.core.database_server import DatabaseServer, database_server, open_database
from assayline.core.errors import StartupError
from assayline.core.http_protocol import JoiningProtocol
from assayline.core.logs import configure_logging
from assayline.core.settings import Settings
from assayline.core.tuning import tune_process

MIN_SAFE_KEY_LENGTH = 20
"""A configured admin key with fewer characters than this causes a warning."""
DRAIN_SECONDS = 20
"""At shutdown, open requests get this long to finish."""

log = logging.getLogger(__name__)


def _stop_with_parent(parent: BaseProcess) -> None:
    """Stop this server process when its parent ends. If it outlived a killed service, it would keep the port."""
    parent.join()
    signal.raise_signal(signal.SIGTERM)


def application() -> ASGIApp:
    """Create the application. uvicorn calls this factory in each server process."""
    from assayline.production.measurements.shortcut import MeasurementShortcut
    from assayline.server.app import create_app  # A process that fails early or only supervises does not need it.

    settings = Settings()
    configure_logging(settings.log_level)
    if (parent := multiprocessing.parent_process()) is not None:
        threading.Thread(target=_stop_with_parent, args=(parent,), daemon=True).start()
    app = MeasurementShortcut(create_app(settings))
    tune_process()
    return app


def _start_child(command: str) -> subprocess.Popen[bytes]:
    """Start an `assayline` subcommand as a child process.

    The child ends when its standard input closes, so it does not outlive a service that is killed.
    """
    arguments = [sys.executable, "-P", "-m", "assayline", command, "--supervised"]
    environment = {"MALLOC_ARENA_MAX": "1", **os.environ}  # Otherwise glibc keeps freed memory for each thread.
    group = None if sys.platform == "win32" else 0
    return subprocess.Popen(arguments, stdin=subprocess.PIPE, env=environment, process_group=group)


def _stop_child(child: subprocess.Popen[bytes]) -> None:
    """Ask a child to end by closing its standard input, and kill it if it has not ended after five seconds."""
    try:
        child.communicate(timeout=5)
    except subprocess.TimeoutExpired:
        child.kill()
        child.wait()


@contextmanager
def _supervised(server: DatabaseServer, commands: list[str]) -> Iterator[None]:
    """Run a child process for each command, and restart any child, or the embedded database, that dies."""
    stop = threading.Event()

    def supervise() -> None:
        children = {command: _start_child(command) for command in commands}
        while not stop.wait(0.5):
            try:
                server.keep_running()
            except (StartupError, OSError) as error:
                log.error("%s", error)
                stop.wait(5)  # A missing program or a full disk is not put right within a moment.
            for command, child in children.items():
                if child.poll() is not None:
                    log.warning("`assayline %s` ended with status %s. Starting it again.", command, child.returncode)
                    _stop_child(child)
                    children[command] = _start_child(command)
        for child in children.values():
            _stop_child(child)

    supervisor = threading.Thread(target=supervise, name="supervisor")
    supervisor.start()
    try:
        yield
    finally:
        stop.set()
        supervisor.join()


@contextmanager
def _shared_metrics(workers: int) -> Iterator[None]:
    """Give the server processes a folder in which to pool their Prometheus metrics, if there are several."""
    if workers == 1:
        yield
        return
    with tempfile.TemporaryDirectory(prefix="assayline-metrics-", ignore_cleanup_errors=True) as folder:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        yield


def _require_free_port(host: str, port: int) -> None:
    """Raise `StartupError` if the port cannot be used.

    This check comes before the first admin key is printed. That key is shown only once, so it must not scroll away
    behind a failure.
    """
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise StartupError(
            f"Cannot listen on {host}:{port} ({error.strerror}). Choose another --port or --host."
        ) from None


def _stop_once(_number: int, _frame: FrameType | None) -> None:
    """Exit, and ignore later signals, so that a second Ctrl-C cannot interrupt the clean-up and leave PostgreSQL up."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    raise SystemExit(0)


def _prepare_database(url: str, settings: Settings) -> None:
    """Migrate the database and make sure that it has an admin key. A newly generated key is printed."""
    configured = settings.admin_key.get_secret_value() if settings.admin_key else None
    if configured is not None and len(configured) < MIN_SAFE_KEY_LENGTH:
        log.warning(
            "ASSAYLINE_ADMIN_KEY is short enough to be guessed. Use %s or more random characters.",
            MIN_SAFE_KEY_LENGTH,
        )
    with open_database(url) as database, database.session() as session:
        if key := ensure_admin_key(session, configured):
            print(f"The first admin key, shown only this once: {key}", flush=True)


def serve(settings: Settings, host: str, port: int, workers: int, with_worker: bool) -> None:
    """Run the service with `workers` HTTP server processes until it is stopped. `with_worker` adds a job worker."""
    # uvicorn takes these signals over while it serves, and raises them again when it has finished.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop_once)
    _require_free_port(host, port)
    with database_server(settings) as server:
        _prepare_database(server.url, settings)
        os.environ["ASSAYLINE_DATABASE_URL"] = server.url  # The child processes inherit both variables.
        os.environ["ASSAYLINE_DATA_DIR"] = str(settings.data_dir)
        if settings.database_url is None:
            print(f"Data folder: {settings.data_dir}", flush=True)
            print(f"Database: {server.build}", flush=True)
        url = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        print(f"Serving {url}/console and {url}/docs (Ctrl-C stops)", flush=True)
        commands = [name for name, wanted in (("worker", with_worker), ("deliver", settings.delivers)) if wanted]
        with _supervised(server, commands), _shared_metrics(workers):
            uvicorn.run(
                f"{__name__}:application",
                factory=True,
                host=host,
                port=port,
                workers=workers,
                loop="auto",
                http=JoiningProtocol,
                ws="none",
                log_config=None,
                access_log=False,
                server_header=False,
                proxy_headers=False,
                timeout_keep_alive=75,
                timeout_worker_healthcheck=60,
                timeout_graceful_shutdown=DRAIN_SECONDS,
            )
