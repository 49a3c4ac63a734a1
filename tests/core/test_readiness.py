"""The readiness probe on a database that cannot be written to. tests/faults has the full disk and the hang."""

from contextlib import closing, contextmanager

import psycopg
import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient
from sqlalchemy import event

from assayline.core import health, write_probe
from assayline.core.database import Database
from assayline.core.embedded import embedded_postgres
from assayline.core.migrate import migrate
from assayline.core.problems import install_error_handlers
from tests.support.api import ok, problem
from tests.support.servers import wait_for


@contextmanager
def probed(url):
    app = FastAPI()
    app.include_router(health.router)
    install_error_handlers(app)
    with closing(Database(url)) as app.state.database, TestClient(app) as client:
        yield lambda: client.get("/health/ready"), app.state.database


@pytest.fixture
def no_reuse(monkeypatch):
    monkeypatch.setattr(write_probe, "REUSE_SECONDS", 0)


def test_read_only_database_is_not_ready_until_that_is_undone(new_database, no_reuse):
    with probed(url := new_database()) as (ready, database), psycopg.connect(url, autocommit=True) as admin:
        migrate(database)
        admin.execute(f"ALTER DATABASE {admin.info.dbname} SET default_transaction_read_only = on")
        database.engine.dispose()
        problem(ready(), 503, "database_unavailable")
        admin.execute(f"ALTER DATABASE {admin.info.dbname} RESET default_transaction_read_only")
        ok(ready())


@pytest.mark.slow
def test_standby_is_not_ready_until_it_is_promoted(tmp_path, no_reuse):
    with embedded_postgres(tmp_path, None) as server, probed(server.url) as (ready, database):
        migrate(database)
        server.stop()
        (server.cluster / "standby.signal").touch()
        server.hand_over(server.cluster / "standby.signal")
        server.start()
        with psycopg.connect(server.url, autocommit=True) as admin:
            assert admin.execute("SELECT pg_is_in_recovery()").fetchone() == (True,)
            problem(ready(), 503, "database_unavailable")
            admin.execute("SELECT pg_promote()")
        wait_for(lambda: ready().is_success)


def test_probes_share_one_test(new_database, monkeypatch):
    monkeypatch.setattr(write_probe, "REUSE_SECONDS", 600)
    with probed(new_database()) as (ready, database):
        migrate(database)
        uses = []
        event.listen(database.engine, "checkout", lambda *_: uses.append(1))
        assert ({ready().status_code for _ in range(50)}, len(uses)) == ({200}, 1)


def test_probe_leaves_no_dead_row_and_no_file(new_database, no_reuse):
    state = "SELECT ctid::text, (SELECT count(*) FROM pg_ls_tmpdir()) FROM alembic_version"
    with probed(url := new_database()) as (ready, database), psycopg.connect(url, autocommit=True) as admin:
        migrate(database)
        [(place, _)] = admin.execute(state)
        assert {ready().status_code for _ in range(20)} == {200}
        wait_for(lambda: admin.execute(state).fetchall() == [(place, 0)], 10)


def test_server_that_forbids_temporary_files_is_ready(new_database):
    with closing(Database(url := new_database())) as unlimited:
        migrate(unlimited)
    with probed(url + "&options=-c%20temp_file_limit%3D0") as (ready, _):
        ok(ready())
