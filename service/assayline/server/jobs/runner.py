"""A runner is a child process of the worker that runs one job at a time.

A job that crashes or runs out of memory therefore ends only its own runner. It shares neither Python's global lock nor
the thread limits of BLAS with other jobs, or with the followers of the feed.
"""

import gc
import json
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from assayline.core.logs import configure_logging
from assayline.core.settings import Settings

_DONE, _FAILED = b"done", b"failed"

log = logging.getLogger(__name__)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _serve(pipe: Connection, url: str, log_level: str, fit_threads: int) -> None:
    """Run each job that arrives on the pipe, and answer whether it has ended for good. This is the runner's `main`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the worker too, which then ends its runners.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(OSError):  # When memory runs out, Linux is to end a job, and not the server or the database.
        Path("/proc/self/oom_score_adj").write_bytes(b"1000")
    gc.set_threshold(50_000)
    configure_logging(log_level)

    # These imports take seconds, so they come after the lines above.
    from threadpoolctl import threadpool_limits

    from assayline.core.database import Database
    from assayline.core.problems import DATABASE_FAULTS
    from assayline.server.jobs.tasks import TASKS

    threadpool_limits(1)
    database = Database(url)
    with suppress(EOFError, ConnectionError):
        while True:
            name, arguments, earlier_attempts = json.loads(pipe.recv_bytes())
            answer = _FAILED
            try:
                TASKS[name].run(database, TASKS[name].subject(arguments), earlier_attempts, fit_threads)
                answer = _DONE
            except DATABASE_FAULTS:
                log.warning("The job %s has lost the database.", name)
            except Exception:
                log.exception("Unexpected error in the job %s", name)
            database.engine.dispose()  # An idle runner holds no connection.
            pipe.send_bytes(answer)


class Runner:
    """The worker's handle on one runner, which starts at once. No method waits for a job."""

    def __init__(self, url: str, settings: Settings) -> None:
        context = multiprocessing.get_context("spawn")  # Forking is unsafe with threads, and Windows lacks it.
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, url, settings.log_level, settings.fit_threads))
        self._process.start()
        theirs.close()

    @property
    def is_alive(self) -> bool:
        """Whether the process is still there."""
        return self._process.is_alive()

    def begin(self, task: str, arguments: Mapping[str, object], earlier_attempts: int) -> None:
        """Hand a job to the runner, which must be idle."""
        with suppress(OSError):  # If it has just died, `outcome` says so.
            self._pipe.send_bytes(json.dumps([task, arguments, earlier_attempts]).encode())

    def outcome(self) -> bool | None:
        """Return None while the job runs, True if it has ended for good, and False if it must be started again."""
        try:
            return self._pipe.recv_bytes() == _DONE if self._pipe.poll() else None
        except (EOFError, OSError):
            self.end()
            log.warning("A job's process ended with status %s. It may have run out of memory.", self._process.exitcode)
            return False

    def end(self) -> None:
        """End the process at once. Every job is safe to repeat."""
        self._process.kill()
        self._process.join()
        self._pipe.close()
