"""A wait for the database ends when no answer can come, and not otherwise."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import psycopg
import pytest
from sqlalchemy import text

from assayline.core import watchdog
from assayline.core.database import Database
from assayline.core.problems import DATABASE_FAULTS
from tests.support.relay import Relay
from tests.support.servers import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(watchdog, "SILENT_SECONDS", 0.3)
    monkeypatch.setattr(watchdog, "_PAUSE_SECONDS", 0.1)


@pytest.fixture
def url(new_database):
    return new_database()


@pytest.fixture
def relay(url):
    with ThreadPoolExecutor(1) as pool, Relay(url) as relay:

        def ask(database, query="SELECT 1"):
            """Run a query through the pool. A hang fails the test, and closing the relay then ends it."""

            def run():
                with database.session() as session:
                    return session.scalar(text(query))

            return pool.submit(run).result(30)

        relay.ask = ask
        yield relay


def test_long_statement_and_slow_transfer_finish(relay):
    with closing(Database(relay.url)) as database:
        assert relay.ask(database, "SELECT 1 FROM pg_sleep(3)") == 1
        relay.pause = 0.02
        assert len(relay.ask(database, "SELECT repeat('x', 2000000)")) == 2_000_000


def test_lost_connection_fails_and_its_session_gives_up_its_locks(relay, url):
    with closing(Database(relay.url)) as database, psycopg.connect(url) as other:
        relay.ask(database, "SELECT pg_advisory_lock(1)")
        relay.stall_open_connections()
        assert relay.ask(database) == 1, "the pool's test of the connection fails, and it opens another"
        wait_for(lambda: other.execute("SELECT pg_try_advisory_lock(1)").fetchone()[0], 10)


def test_statements_fail_at_once_while_nothing_answers_and_work_again_afterwards(relay):
    with closing(Database(relay.url + "?connect_timeout=2")) as database:
        relay.ask(database)
        relay.stalls_new = True
        relay.stall_open_connections()
        with pytest.raises(DATABASE_FAULTS):
            relay.ask(database)
        with pytest.raises(DATABASE_FAULTS, match="does not answer"):
            relay.ask(database)
        relay.stalls_new = False

        def answers():
            with suppress(*DATABASE_FAULTS):
                return relay.ask(database)

        wait_for(answers, 20)


def test_long_statement_finishes_while_only_new_connections_stall(relay):
    with (
        closing(Database(relay.url + "?connect_timeout=2")) as database,
        database.connect() as busy,
        database.connect() as slow,
        ThreadPoolExecutor(1) as pool,
    ):
        relay.stalls_new = True
        statement = pool.submit(slow.execute, "SELECT 1 FROM pg_sleep(6)")
        while not statement.done():
            busy.execute("SELECT 1")
            time.sleep(0.1)
        assert statement.result().fetchone() == (1,)


def test_statement_over_its_limit_is_ended_in_the_server_too(relay, url):
    with closing(Database(url, max_statement_seconds=1)) as database, psycopg.connect(url, autocommit=True) as other:
        with pytest.raises(DATABASE_FAULTS):
            relay.ask(database, "SELECT pg_sleep(25)")
        sleeping = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
        wait_for(lambda: not other.execute(sleeping).fetchall(), 10)
