"""The service on an operator's PostgreSQL: through PgBouncer, and with only the rights that the manual names."""

import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from assayline.core.database import Database
from assayline.core.database_server import open_database
from assayline.core.errors import StartupError
from assayline.core.problems import DATABASE_FAULTS
from tests.support.api import ADMIN_KEY, Api, ok, unique
from tests.support.manual import ROOT
from tests.support.needs import program
from tests.support.servers import Service, clean_environment, free_port, wait_for
from tests.test_deployment import running

MANUAL = (ROOT / "docs/database.md").read_text()
NOTE_SETTINGS = """
    CREATE TABLE seen (source text, settings text);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO seen SELECT TG_TABLE_NAME, string_agg(current_setting(name), ', ') FROM unnest(ARRAY[
            'timezone', 'lock_timeout', 'idle_in_transaction_session_timeout', 'transaction_isolation',
            'synchronous_commit'
        ]) AS name;
        RETURN NULL;
    END $$
"""


@contextmanager
def pgbouncer(url, folder, more=""):
    """Run PgBouncer with the manual's settings and `more`, and yield the URL that leads through it."""
    target, port = conninfo_to_dict(url), free_port()
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\nplant = host={target['host']} dbname={target['dbname']} user=postgres\n"
        + re.search(r"```ini\n(.*?)```", MANUAL, re.DOTALL)[1]
        + f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n{more}"
    )
    account = ["--user", Path(target["host"]).owner()] if os.geteuid() == 0 else []
    with running([program("pgbouncer", "/usr/sbin/pgbouncer"), "--quiet", *account, folder / "pgbouncer.ini"], port):
        yield f"postgresql://postgres@127.0.0.1:{port}/plant"


def deliver_a_measurement(service, receiver):
    path = f"/hooks/{unique('own')}"
    with Api(service.url) as api:
        ok(api.post("/v1/webhooks", json={"url": receiver.url + path, "events": ["decision.compliant"]}), 201)
        ok(api.measure(api.new_line(), lot="L1"), 201)
        wait_for(lambda: receiver.taken(path) and api.items("/v1/lots"))
    assert "Unexpected error" not in service.output


def test_every_connection_works_through_a_session_pooler_with_the_same_settings(new_database, receiver, tmp_path):
    # The pool, the measurement path, the job queue and the delivery process each write to one of these tables.
    writes = {"sensors": "INSERT", "measurements": "INSERT", "procrastinate_workers": "INSERT", "webhooks": "UPDATE"}
    with open_database(url := new_database()), psycopg.connect(url, autocommit=True) as admin:
        for setting in (
            "timezone = 'Asia/Tokyo'",
            "default_transaction_isolation = serializable",
            "synchronous_commit = off",
        ):
            admin.execute(f"ALTER DATABASE {admin.info.dbname} SET {setting}")
        admin.execute(NOTE_SETTINGS)
        for table, action in writes.items():
            admin.execute(f"CREATE TRIGGER note AFTER {action} ON {table} EXECUTE FUNCTION note()")
        with (
            pgbouncer(url, tmp_path) as pooled,
            Service(database_url=pooled, admin_key=ADMIN_KEY, webhook_targets=f"{receiver.url}/hooks") as service,
        ):
            deliver_a_measurement(service, receiver)
            wait_for(lambda: admin.execute("SELECT FROM seen WHERE source = 'webhooks'").fetchall())
        # A webhook's sender chooses not to wait for the disk when it saves its place.
        wanted = {(each, f"UTC, 8s, 1min, read committed, {'off' if each == 'webhooks' else 'on'}") for each in writes}
        assert set(admin.execute("SELECT * FROM seen")) == wanted


@pytest.mark.parametrize("mode", ["transaction", "statement", "transaction\nserver_round_robin = 1"])
def test_pooler_that_shares_sessions_is_refused_and_keeps_none_of_our_settings(new_database, tmp_path, mode):
    with pgbouncer(new_database(), tmp_path, f"pool_mode = {mode}\n") as pooled:
        others = [psycopg.connect(pooled, autocommit=True) for _ in range(3)]
        with ThreadPoolExecutor(3) as pool:  # The pooler then has several sessions to choose from.
            list(pool.map(lambda each: each.execute("SELECT pg_sleep(0.3)"), others))
        with pytest.raises(StartupError, match="pool_mode = session"), open_database(pooled):
            pass
        for other in others:
            with other:
                assert other.execute("SHOW lock_timeout").fetchone() == ("0",)


def test_full_pooler_is_an_error_and_does_not_end_a_working_connection(new_database, tmp_path):
    with (
        pgbouncer(new_database(), tmp_path, "default_pool_size = 2\n") as pooled,
        closing(Database(pooled)) as database,
        database.connect() as first,
        database.connect(),
        ThreadPoolExecutor(1) as pool,
    ):
        third, deadline = pool.submit(database.connect), time.monotonic() + 30
        while not third.done() and time.monotonic() < deadline:
            first.execute("SELECT pg_sleep(0.1)")
        assert isinstance(third.exception(0), DATABASE_FAULTS)


def with_the_manuals_rights(url):
    """Take all rights in a database from everyone, and return the URL of a role that has those of the manual."""
    role = unique("role").replace("-", "_")
    with psycopg.connect(url, autocommit=True) as admin:
        admin.execute(
            f"REVOKE ALL ON DATABASE {admin.info.dbname} FROM PUBLIC; REVOKE ALL ON SCHEMA public FROM PUBLIC"
        )
        grants = re.search(r"```sql\n(.*?)```", MANUAL, re.DOTALL)[1]
        admin.execute(grants.replace("assayline", role).replace("plant", admin.info.dbname))
    return url.replace("postgres@", f"{role}@")


def test_rights_of_the_manual_are_enough_to_serve_back_up_and_restore(new_database, receiver, tmp_path):
    url, restored = with_the_manuals_rights(new_database()), with_the_manuals_rights(new_database())
    with Service(database_url=url, admin_key=ADMIN_KEY, webhook_targets=f"{receiver.url}/hooks") as service:
        deliver_a_measurement(service, receiver)
    for command, target in (("backup", url), ("restore", restored)):
        arguments = [sys.executable, "-m", "assayline", command, tmp_path / "plant.zip"]
        subprocess.run(arguments, env=clean_environment(database_url=target), check=True, timeout=120)
    with psycopg.connect(restored) as connection:
        assert connection.execute("SELECT count(*) FROM measurements").fetchone() == (1,)


@pytest.mark.parametrize("right", ["USAGE", "CREATE"])
def test_missing_right_is_named(new_database, right):
    limited = with_the_manuals_rights(url := new_database())
    role = conninfo_to_dict(limited)["user"]
    with psycopg.connect(url) as admin:
        admin.execute(f"REVOKE {right} ON SCHEMA {role} FROM {role}")
    with pytest.raises(StartupError, match="needs USAGE and CREATE"), open_database(limited):
        pass
