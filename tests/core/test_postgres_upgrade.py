"""`assayline upgrade-database`, from Debian's PostgreSQL to the wheel's."""

import shutil
import subprocess
import sys

import psutil
import psycopg
import pytest

from assayline.core import embedded, postgres_upgrade
from assayline.core.data_folder import UPGRADED, has_database
from assayline.core.embedded import LoopbackPostgres, embedded_postgres
from assayline.core.errors import StartupError
from assayline.core.postgres_upgrade import upgrade_cluster
from tests.support.api import ADMIN_KEY, Api, ok
from tests.support.needs import debian_postgres
from tests.support.servers import Service, clean_environment, is_alive, wait_for

pytestmark = pytest.mark.slow
COMMAND = [sys.executable, "-m", "assayline", "upgrade-database"]


def upgrade(folder, *arguments, status=0, **settings):
    command = [*COMMAND, "--data-dir", folder, *arguments]
    done = subprocess.run(command, env=clean_environment(**settings), capture_output=True, text=True, timeout=240)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done.stdout + done.stderr


def create(folder):
    with embedded_postgres(folder, debian_postgres().folder) as server, psycopg.connect(server.url) as connection:
        connection.execute("CREATE TABLE notes AS SELECT 'kept' AS note")
    return folder


def opened(folder):
    """Start the folder's server, check its data, and return its major version with the names of its subfolders."""
    with embedded_postgres(folder, None) as server, psycopg.connect(server.url) as connection:
        assert connection.execute("SELECT note FROM notes").fetchall() == [("kept",)]
        return connection.info.server_version // 10_000, sorted(each.name for each in folder.iterdir() if each.is_dir())


@pytest.fixture
def old():
    return debian_postgres().major


def test_upgrade_keeps_the_data_the_feed_positions_and_the_old_folder(tmp_path, old):
    folder = tmp_path / "plant data, it's here"
    settings = {"data_dir": folder, "admin_key": ADMIN_KEY, "postgres_bin": debian_postgres().folder}
    with Service(**settings) as service, Api(service.url) as api:
        assert f"Database: {debian_postgres()}" in service.output
        line = api.new_line()
        first, cursor = ok(api.measure(line)), ok(api.get("/v1/decisions"))["next"]
        second = ok(api.measure(line))
        assert "Another Assayline is using" in upgrade(folder, "--to", "18", status=1)
    assert f"remove {folder}/postgres-{old}.old" in upgrade(folder, "--to", "18")
    assert "already" in upgrade(folder, "--to", "18")
    assert "cannot be downgraded" in upgrade(folder, "--to", str(old), status=1)
    with Service("--no-jobs", **settings) as service, Api(service.url) as api:
        assert "Database: PostgreSQL 18." in service.output
        third = ok(api.measure(line), 201)
        assert (api.whole_feed(), api.whole_feed(after=cursor)) == ([first, second, third], [second, third])

    shutil.rmtree(folder / "postgres")
    with pytest.raises(StartupError, match="Rename it to postgres"), embedded_postgres(folder, None):
        pass
    (folder / f"postgres-{old}.old").rename(folder / "postgres")
    with embedded_postgres(folder, None) as server, psycopg.connect(server.url) as connection:
        assert connection.execute("SELECT count(*) FROM measurements").fetchone() == (2,)


def test_mistakes_are_refused_and_change_nothing(tmp_path, monkeypatch, old):
    assert "There is no database" in upgrade(tmp_path / "typo", status=1)
    assert not (tmp_path / "typo").exists()
    folder = create(tmp_path / "data")
    assert "only the embedded database" in upgrade(folder, status=1, database_url="postgresql://127.0.0.1/unused")

    def refused(major, message):
        with pytest.raises(StartupError, match=message):
            upgrade_cluster(folder, None, major, print)

    refused(99, "apt install postgresql-99")
    with monkeypatch.context() as patch:
        few = [each for each in postgres_upgrade.builds(None) if each.is_bundled or each.major == old]
        patch.setattr(postgres_upgrade, "builds", lambda _: few)
        refused(None, "pass --to 18")
    with monkeypatch.context() as patch:
        patch.setattr(postgres_upgrade, "SPARE_BYTES", 2 * shutil.disk_usage(folder).total)
        refused(18, "MB are free")
    folder = folder.rename(tmp_path / "$HOME")
    refused(18, "cannot handle the character")
    assert opened(folder) == (old, ["postgres"])


def test_failure_of_pg_upgrade_is_reported_and_changes_nothing(tmp_path, old):
    with embedded_postgres(create(tmp_path), None) as server, psycopg.connect(server.url) as connection:
        connection.execute("CREATE TABLE of_another_program (function regproc)")
    with pytest.raises(StartupError, match=r"(?s)pg_upgrade of.*reg\*.*is unchanged"):
        upgrade_cluster(tmp_path, None, 18, print)
    assert opened(tmp_path) == (old, ["postgres"])


def test_kill_during_pg_upgrade_leaves_the_old_database_and_no_process(tmp_path, old):
    command = [*COMMAND, "--data-dir", create(tmp_path), "--to", "18"]
    with subprocess.Popen(command, env=clean_environment()) as process:
        try:
            running = wait_for(lambda: list(tmp_path.glob("postgres.upgrading-*/copy/postmaster.pid")), 120)
            server = psutil.Process(int(wait_for(running[0].read_text).split()[0]))
            orphans = [server, *psutil.Process(process.pid).children()]
        finally:
            process.kill()
    assert opened(tmp_path) == (old, ["postgres"])
    assert not any(map(is_alive, orphans))


DIES_AFTER_RENAMES = """
import os, pathlib, sys
from assayline.core import embedded, postgres_upgrade
embedded.SERVER_TYPE, done = getattr(embedded, sys.argv[3]), []
def rename(source, target):
    done.append(source.rename(target))
    if len(done) == int(sys.argv[2]):
        os._exit(9)
postgres_upgrade.rename_durably = rename
postgres_upgrade.upgrade_cluster(pathlib.Path(sys.argv[1]), None, 18, print)
"""


@pytest.mark.parametrize("renames", [1, 2])
def test_kill_between_the_renames_leaves_one_whole_database(tmp_path, monkeypatch, old, renames):
    if renames == 2:  # The launcher for Windows takes its turn here.
        monkeypatch.setattr(embedded, "SERVER_TYPE", LoopbackPostgres)
    create(tmp_path)
    script = [sys.executable, "-c", DIES_AFTER_RENAMES, tmp_path, str(renames), embedded.SERVER_TYPE.__name__]
    assert subprocess.run(script, timeout=240).returncode == 9
    assert ((tmp_path / UPGRADED).exists(), has_database(tmp_path)) == (True, True)
    assert opened(tmp_path) == ((old, ["postgres"]) if renames == 1 else (18, ["postgres", f"postgres-{old}.old"]))
