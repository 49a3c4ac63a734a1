"""The system account under which the embedded PostgreSQL runs when the service is root, as PostgreSQL cannot be."""

from __future__ import annotations

import logging
import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assayline.core.errors import StartupError

if TYPE_CHECKING or sys.platform != "win32":  # Windows lacks these modules, and needs no account.
    import fcntl
    import pwd

NAME = "assayline"
"""The name of the system account that is created for PostgreSQL."""
_ACL = "system.posix_acl_access"
"""The extended attribute in which Linux stores a folder's access control list (ACL)."""

log = logging.getLogger(__name__)


def _create_if_missing() -> pwd.struct_passwd:
    """Return the account `NAME`, and create it first if it is missing.

    Two `useradd` commands at once can both succeed, and the second then changes the user id that the first process is
    already using. So processes that start together take turns, by locking the folder that holds the accounts.
    """
    lock = os.open("/etc", os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if all(entry.pw_name != NAME for entry in pwd.getpwall()):
            useradd = shutil.which("useradd") or "/usr/sbin/useradd"
            subprocess.run([useradd, "--system", "--no-create-home", "--shell", "/bin/false", NAME], check=False)
        return pwd.getpwnam(NAME)
    finally:
        os.close(lock)


def postgres_user(cluster: Path) -> pwd.struct_passwd | None:
    """Return the account to run PostgreSQL as, or None if this process is not root and so needs none.

    An existing cluster runs as its owner. A new one runs as the account `NAME`, which is created if it is missing.
    """
    if sys.platform == "win32" or os.geteuid() != 0:
        return None
    try:
        if cluster.exists():
            return pwd.getpwuid(cluster.stat().st_uid)
        return _create_if_missing()
    except (KeyError, OSError):
        raise StartupError(
            f"PostgreSQL cannot run as root, and there is no account '{NAME}' that owns {cluster}. "
            "Create one, start as an ordinary user, or set ASSAYLINE_DATABASE_URL."
        ) from None


def run_as(account: pwd.struct_passwd | None) -> dict[str, Any]:
    """Return the keyword arguments that make `subprocess` run a command as this account, if there is one."""
    return {} if account is None else {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


def _allow_traversal(folder: Path, uid: int) -> None:
    """Let a user pass through a folder, as `setfacl -m u:UID:x` does.

    If the folder has an ACL that this function did not write, leave it alone and raise `PermissionError`.
    """
    mode, no_id = folder.stat().st_mode, 0xFFFFFFFF
    owner, group, others = mode >> 6 & 7, mode >> 3 & 7, mode & 7
    # Each entry is (tag, permissions, id). The tags mean the owner, a named user, the group, the mask and others.
    entries = [(1, owner, no_id), (2, 1, uid), (4, group, no_id), (16, group | 1, no_id), (32, others, no_id)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    if _ACL in os.listxattr(folder):
        existing = os.getxattr(folder, _ACL)
        if len(existing) != len(acl) or existing[12:20] != acl[12:20]:
            raise PermissionError
    os.setxattr(folder, _ACL, acl)


def grant_access(account: pwd.struct_passwd, folder: Path) -> None:
    """Let the account pass through, but not list, `folder` and each parent that is closed to it.

    No other account gains any access.
    """
    for directory in (*reversed(folder.parents), folder):
        if subprocess.run(["test", "-x", directory], check=False, **run_as(account)).returncode == 0:
            continue
        try:
            _allow_traversal(directory, account.pw_uid)
        except (OSError, AttributeError):
            raise StartupError(
                f"PostgreSQL runs as '{account.pw_name}', who cannot enter {directory}. Allow that, keep the "
                "installation and the data folder elsewhere, or start as an ordinary user."
            ) from None
        log.info("The account '%s' may now pass through %s, to reach PostgreSQL's files.", account.pw_name, directory)
