"""The move of a data folder to a later major version of PostgreSQL.

`pg_upgrade` works on a copy of the cluster, so nothing that it does, or that outlives a kill, can harm the original.
The result is verified, and then renamed into the original's place. `data_folder.settle_upgrade` clears up after an
interruption at any point.
"""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import psycopg
from psycopg import sql

from assayline.core import embedded
from assayline.core.data_folder import (
    CLUSTER,
    UPGRADED,
    has_database,
    locked,
    new_work_folder,
    rename_durably,
    settle_upgrade,
)
from assayline.core.embedded import in_use
from assayline.core.errors import StartupError
from assayline.core.postgres_builds import Build, builds, find_build, how_to_install
from assayline.core.postgres_loopback import LoopbackPostgres
from assayline.core.postgres_server import SOCKET_PREFIX, EmbeddedPostgres, free_port

SPARE_BYTES = 200_000_000
"""The free space that an upgrade needs besides the copy: for a new cluster's catalogues and write-ahead log."""
_TABLES = "SELECT schemaname, tablename FROM pg_tables WHERE schemaname NOT IN ('pg_catalog', 'information_schema')"
_SEQUENCES = "SELECT schemaname, sequencename, last_value FROM pg_sequences"


def _target(current: int, wanted: int | None, postgres_bin: Path | None) -> Build | None:
    """Return the build to upgrade to, or None if there is nothing to do.

    The wheel's copy is taken only on request, because it would end the updates that an installed build gets.
    """
    if wanted is None:
        later = [build for build in builds(postgres_bin) if build.major > current]
        if not later:
            return None
        if postgres_bin is not None and later[0] == find_build(postgres_bin):
            return later[0]
        if installed := [build for build in later if not build.is_bundled]:
            return max(installed, key=lambda build: build.major)
        raise StartupError(
            f"The database is on PostgreSQL {current}, and no later version is installed. Install one, or pass "
            f"--to {later[0].major} to use {later[0]}."
        )
    if wanted < current:
        raise StartupError(
            f"The database is on PostgreSQL {current}, and cannot be downgraded to {wanted}. Make a backup, and "
            "restore it into a new --data-dir with ASSAYLINE_POSTGRES_BIN set to the earlier version."
        )
    if wanted == current:
        return None
    if build := find_build(postgres_bin, wanted):
        return build
    raise StartupError(f"PostgreSQL {wanted} is not installed here. {how_to_install(wanted)}")


def _check(cluster: Path, kept: Path, source: Build, target: Build) -> None:
    """Raise `StartupError` if the upgrade cannot succeed."""
    if kept.exists():
        raise StartupError(f"{kept} is left from an earlier upgrade. Remove it, or move it elsewhere.")
    if not target.program("pg_upgrade").exists():
        raise StartupError(f"{target} lacks the program pg_upgrade. Install the package that has it.")
    if cluster.is_symlink() or os.path.ismount(cluster) or any((cluster / "pg_tblspc").iterdir()):
        raise StartupError(
            f"{cluster} is a link or a mount point, or has tablespaces. Make a backup, and restore it into a new "
            "--data-dir."
        )
    for path in (cluster, source.folder, target.folder):  # pg_upgrade hands these paths to a shell.
        if found := re.search(r'["%\n]' if sys.platform == "win32" else r'["$`\\\n]', str(path)):
            raise StartupError(f"pg_upgrade cannot handle the character {found[0]!r} in {path}. Rename that folder.")
    files = (Path(folder, name) for folder, _, names in os.walk(cluster, followlinks=True) for name in names)
    needed, free = sum(file.stat().st_size for file in files) + SPARE_BYTES, shutil.disk_usage(cluster).free
    if free < needed:
        raise StartupError(
            f"The upgrade needs {needed / 1e6:,.0f} MB in {cluster.parent}, where {free / 1e6:,.0f} MB are free. "
            "Free some space, or move the folder to a larger disk."
        )


def _contents(server: EmbeddedPostgres, analyse: bool = False) -> dict[str, int | None]:
    """Run a server, and return each table's number of rows and each sequence's position. It is then stopped cleanly."""
    try:
        server.start()
        with psycopg.connect(server.url, autocommit=True) as connection:
            contents = {f"{schema}.{name}": value for schema, name, value in connection.execute(_SEQUENCES)}
            for schema, name in connection.execute(_TABLES).fetchall():
                count = sql.SQL("SELECT count(*) FROM {}").format(sql.Identifier(schema, name))
                [[contents[f"{schema}.{name}"]]] = connection.execute(count)
            if analyse:
                connection.execute("ANALYZE")
        return contents
    except psycopg.Error as error:
        raise StartupError(f"The database cannot be read: {error}") from None
    finally:
        server.stop()


def _convert(old: EmbeddedPostgres, source: Build, target: Build, work: Path) -> EmbeddedPostgres:
    """Make a cluster of the target version in `work` from a copy of the old one, and return its server."""
    new, copy = type(old)(old.hand_over(work), target.folder, owned_like=old.cluster), work / "copy"
    shutil.copytree(old.cluster, copy)
    for path in (copy, *copy.rglob("*")):
        old.hand_over(path)
    if isinstance(old, LoopbackPostgres):
        old.hand_over(Path(shutil.copy(old.create_password(), work)))
    new.initialise(target)
    with tempfile.TemporaryDirectory(prefix=SOCKET_PREFIX) as sockets:
        new.run(
            target,
            "pg_upgrade",
            *("--link", "--username", "postgres", "--socketdir", old.hand_over(Path(sockets))),
            *("--old-bindir", source.folder, "--old-datadir", copy, "--old-port", free_port()),
            *("--new-bindir", target.folder, "--new-datadir", new.cluster, "--new-port", free_port()),
            *("--old-options", "-c archive_mode=off"),
        )
    shutil.copyfile(old.cluster / "postgresql.auto.conf", new.cluster / "postgresql.auto.conf")
    return new


def upgrade_cluster(data_dir: Path, postgres_bin: Path | None, major: int | None, say: Callable[[str], None]) -> None:
    """Move a data folder to the version `major`, by default the latest that is installed. `say` reports progress."""
    data_dir = data_dir.expanduser().resolve()
    if not has_database(data_dir):
        raise StartupError(f"There is no database in {data_dir}. Give the service's --data-dir.")
    with locked(data_dir) as is_ours:
        if not is_ours:
            raise in_use(data_dir)
        old = embedded.SERVER_TYPE(data_dir, postgres_bin)
        if (target := _target(old.major, major, postgres_bin)) is None:
            say(f"The database is on PostgreSQL {old.major} already. Nothing was changed.")
            return
        source, kept = old.choose_build(), data_dir / f"{CLUSTER}-{old.major}.old"
        if old.is_running():  # A killed service has left it running, and its files would change while they are sized.
            old.stop()
        _check(old.cluster, kept, source, target)
        say(f"Upgrading from {source} to {target}.")
        try:
            before = _contents(old)
            new = _convert(old, source, target, new_work_folder(data_dir))
            after = _contents(new, analyse=True)
            if differing := sorted(name for name in before | after if before.get(name, -1) != after.get(name, -1)):
                raise StartupError(f"The upgraded copy differs from the database in {', '.join(differing)}.")
            new.run(target, "initdb", "--sync-only", "-D", new.cluster)
            rename_durably(new.cluster, data_dir / UPGRADED)
        except (StartupError, OSError) as error:
            raise StartupError(f"{error}\nThe database is unchanged, and still on PostgreSQL {old.major}.") from None
        else:
            rename_durably(old.cluster, kept)
        finally:
            settle_upgrade(data_dir)
    say(f"The database is now on {target}. Start the service, and remove {kept} once you are satisfied.")
