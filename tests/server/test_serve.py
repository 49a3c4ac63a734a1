"""`assayline serve` on the embedded database. The rest of the suite runs it on ASSAYLINE_DATABASE_URL."""

import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest

import assayline
from tests.support.api import ADMIN_KEY, Api, ok, problem
from tests.support.servers import Service, clean_environment, free_port

ROOT = Path(assayline.__file__).parents[2]
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can try both root and an ordinary user")


def failed_start(*arguments, **settings):
    command = [sys.executable, "-m", "assayline", "serve", "--port", str(free_port()), *map(str, arguments)]
    done = subprocess.run(
        command, env=clean_environment(**settings), capture_output=True, text=True, timeout=60, check=False
    )
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    return done.stderr


@pytest.mark.slow
def test_first_start_prints_a_key_once_ctrl_c_stops_everything_and_the_data_stays(tmp_path):
    folder = tmp_path / ("a long name, with spaces " * 4)
    with Service("--data-dir", folder) as service:
        [key] = re.findall(r"asl_\S+", service.output)
        with Api(service.url, key) as api:
            measurement = ok(api.measure(api.new_line()))
            [own] = api.items("/v1/keys")
            problem(api.post(f"/v1/keys/{own['id']}/revoke"), 409, "last_admin_key")
        assert "Another Assayline is using" in failed_start("--data-dir", folder)
        assert service.child("-D").net_connections("inet") == []
        assert service.interrupt() == 0
        assert service.descendants() == []
        assert "Traceback" not in service.output
        assert re.search(r"^Database: PostgreSQL \d+\.\d+ from ", service.output, re.MULTILINE)
    with Service("--no-jobs", "--data-dir", folder) as service, Api(service.url, key) as api:
        assert "asl_" not in service.output
        assert api.items("/v1/decisions") == [measurement]


@as_root
@pytest.mark.slow
def test_as_root_postgresql_runs_as_another_account_and_no_folder_is_opened_to_others(tmp_path):
    closed = tmp_path / "closed"
    closed.mkdir(mode=0o700)
    with Service("--no-jobs", "--data-dir", closed / "data", admin_key=ADMIN_KEY) as service:
        assert service.child("-D").uids().effective != 0
        assert not nobody_can_use(closed)


def nobody_can_use(path):
    return subprocess.run(["test", "-x", path], user="nobody", group=65534, check=False).returncode == 0


@as_root
@pytest.mark.slow
def test_as_an_ordinary_user():
    python = next(filter(nobody_can_use, [sys.executable, f"/usr/bin/python3.{sys.version_info.minor}"]), None)
    if python is None:
        pytest.skip("no Python of this version can be run by an ordinary user")
    with tempfile.TemporaryDirectory() as home:
        folders = [ROOT / "service", ROOT / "migrations", Path(sysconfig.get_path("purelib"))]
        if not all(map(nobody_can_use, folders)):
            unused = shutil.ignore_patterns("playwright", "mypy*")
            folders = [shutil.copytree(folder, Path(home, folder.name), ignore=unused) for folder in folders]
        shutil.chown(home, "nobody")
        environment = {"HOME": home, "PYTHONPATH": f"{folders[0]}:{folders[2]}", "ASSAYLINE_ADMIN_KEY": ADMIN_KEY}
        popen = {"env": environment, "user": "nobody", "group": 65534, "extra_groups": [], "cwd": home}
        with Service(command=[python, "-m", "assayline"], popen=popen) as service, Api(service.url) as api:
            assert ok(api.measure(api.new_line()))["verdict"] == "compliant"
            assert service.child("-D").username() == "nobody"
            assert Path(home, ".local/share/assayline/postgres/PG_VERSION").exists()
            assert (service.interrupt(), service.descendants()) == (0, [])


def test_failures_to_start_name_their_remedy(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another --port" in failed_start("--port", taken.getsockname()[1], "--data-dir", tmp_path)
    assert "postgresql://USER" in failed_start(database_url="sqlite:///data.db")
    assert "ASSAYLINE_POSTGRES_BIN" in failed_start("--data-dir", tmp_path, postgres_bin=tmp_path)
    unreachable = failed_start(database_url=f"postgresql://user:secret@127.0.0.1:{free_port()}/db")
    assert "The database cannot be used" in unreachable
    assert "secret" not in unreachable


def test_server_loads_none_of_the_large_libraries_that_measuring_does_not_need():
    script = "import sys, assayline.server.app; print(*{'pyarrow', 'scipy.stats', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
