"""The files of a data folder: its lock, PostgreSQL's log, and the folders that a major upgrade passes through."""

import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

from assayline.core.errors import StartupError

CLUSTER = "postgres"
"""The subfolder that holds the database."""
UPGRADED = "postgres.upgraded"
"""The subfolder that holds a complete and verified upgrade, until it takes the place of `CLUSTER`."""
MAX_LOG_BYTES = 10_000_000
_WORK_PREFIX = "postgres.upgrading-"

log = logging.getLogger(__name__)


def has_database(data_dir: Path) -> bool:
    """Return whether the folder holds a database, counting one whose upgrade was interrupted at its last step."""
    return any((data_dir.expanduser() / name).exists() for name in (CLUSTER, UPGRADED))


def kept_clusters(data_dir: Path) -> list[Path]:
    """Return the databases that upgrades have left behind for the operator to remove."""
    return sorted(data_dir.glob(f"{CLUSTER}-*.old"))


def _try_to_lock(file: BinaryIO) -> bool:
    """Take a lock that ends when the file is closed or the process dies, and return whether it was free."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextmanager
def locked(data_dir: Path) -> Iterator[bool]:
    """Yield whether this process got the folder's lock. If it did, an interrupted upgrade has been cleared up."""
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (data_dir / "lock").open("ab")
    except OSError as error:
        raise StartupError(f"Cannot use {data_dir} ({error.strerror}). Choose another --data-dir.") from None
    with lock:
        if is_ours := _try_to_lock(lock):
            settle_upgrade(data_dir)
        yield is_ours


def rename_durably(source: Path, target: Path) -> None:
    """Rename a folder, and make sure that a power cut cannot undo this while keeping a later change."""
    source.rename(target)
    if sys.platform != "win32":  # Windows cannot open a folder, and NTFS logs renames in their order.
        parent = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(parent)
        finally:
            os.close(parent)


def new_work_folder(data_dir: Path) -> Path:
    """Create a folder for an upgrade's work. Its name is new, so that no program of a killed upgrade can touch it."""
    return Path(tempfile.mkdtemp(prefix=_WORK_PREFIX, dir=data_dir))


def _programs_in(work: Path) -> list[psutil.Process]:
    """Return the PostgreSQL programs that work in this folder, which may have outlived the upgrade that began them."""
    return [
        process
        for process in psutil.process_iter(["name", "cwd"])
        if (process.info["name"] or "").startswith(("postgres", "initdb", "pg_", "psql", "vacuumdb"))
        and Path(process.info["cwd"] or "").is_relative_to(work)
    ]


def settle_upgrade(data_dir: Path) -> None:
    """Finish an upgrade that has already moved the old database aside, and discard the work of any other.

    The caller must hold the folder's lock.
    """
    if (data_dir / UPGRADED).exists():
        is_abandoned = (data_dir / CLUSTER).exists()
        rename_durably(data_dir / UPGRADED, (new_work_folder(data_dir) if is_abandoned else data_dir) / CLUSTER)
    for work in data_dir.glob(f"{_WORK_PREFIX}*"):
        for _ in range(20):  # A program may start another just before it is ended.
            if not (programs := _programs_in(work)):
                break
            for process in programs:
                with suppress(psutil.Error):
                    process.kill()
            psutil.wait_procs(programs, timeout=0.2)
        shutil.rmtree(work, ignore_errors=True)


def open_log(path: Path) -> BinaryIO:
    """Open a log for another process, whose writes then go to the file's end even after `rotate_log` has emptied it."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        # Python only imitates appending on Windows. A child process needs a handle that can do nothing else.
        append_only, shared_with_all, open_always = 0x0010_0084, 7, 4
        handle = _winapi.CreateFile(str(path), append_only, shared_with_all, 0, open_always, 0, 0)
        return os.fdopen(msvcrt.open_osfhandle(handle, os.O_APPEND), "ab")
    return path.open("ab")


def rotate_log(path: Path) -> None:
    """Empty a log that has outgrown `MAX_LOG_BYTES`, and keep that much of its end in a file whose name ends in `.1`.

    The file is copied and not renamed, because the running server keeps it open.
    """
    with suppress(FileNotFoundError):
        if path.stat().st_size <= MAX_LOG_BYTES:
            return
        with path.open("r+b") as file:
            file.seek(-MAX_LOG_BYTES, os.SEEK_END)
            try:
                Path(f"{path}.1").write_bytes(file.read(MAX_LOG_BYTES))
            except OSError as error:  # On a full disk it is all the more important to empty the log.
                log.warning("The end of %s could not be kept (%s).", path, error.strerror)
            file.truncate(0)
