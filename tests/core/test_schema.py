import os

import psycopg
import pytest
from alembic import command

import assayline.server.app  # noqa: F401  # It declares every table.
from assayline.core.database import Database
from assayline.core.errors import StartupError
from assayline.core.migrate import alembic_config, migrate
from tests.support.api import ok


@pytest.fixture
def database(new_database):
    database = Database(new_database())
    migrate(database)
    yield database
    database.close()


@pytest.mark.skipif(os.environ.get("CI") != "true", reason="a developer may use any build")
def test_ci_runs_on_debians_build(new_database):
    with psycopg.connect(new_database()) as connection:
        assert "(Debian " in connection.execute("SHOW server_version").fetchone()[0]


def test_migrations_give_the_tables_that_the_code_declares(database):
    migrate(database)
    with database.engine.begin() as connection:
        command.check(alembic_config(connection))


def test_database_of_a_later_release_is_refused(database):
    with database.connect() as connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(StartupError, match="later release"):
        migrate(database)


def test_commits_are_durable_even_where_the_server_says_otherwise(new_database):
    database = Database(new_database() + "&options=-c%20synchronous_commit%3Doff")
    with database.connect() as connection:
        assert connection.execute(
            "SELECT current_setting('synchronous_commit'), current_setting('fsync')"
        ).fetchone() == ("on", "on")


def test_settings_of_the_database_give_way_to_ours_and_ours_to_those_of_the_url(new_database):
    with psycopg.connect(url := new_database()) as connection:
        for setting in ("timezone = 'Asia/Tokyo'", "default_transaction_isolation = 'serializable'"):
            connection.execute(f"ALTER DATABASE {connection.info.dbname} SET {setting}")
    with Database(url + "&options=-c%20lock_timeout%3D20s").connect() as connection:
        names = ("timezone", "transaction_isolation", "lock_timeout")
        assert [connection.execute(f"SHOW {name}").fetchone()[0] for name in names] == ["UTC", "read committed", "20s"]


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("activations", "reason"),
        ("audit_entries", "reason"),
        ("calibrations", "unit"),
        ("limit_revisions", "value"),
        ("measurements", "verdict"),
        ("thresholds", "t"),
    ],
)
def test_database_itself_refuses_to_rewrite_history(api, sql, fixed_line, table, column):
    ok(api.measure(fixed_line))
    for statement in (f"UPDATE {table} SET {column} = {column}", f"DELETE FROM {table}", f"TRUNCATE {table} CASCADE"):
        with pytest.raises(psycopg.errors.RestrictViolation, match="History cannot be rewritten"):
            sql.execute(statement)


def test_times_are_in_utc_even_if_the_environment_names_another_zone(new_database, monkeypatch):
    monkeypatch.setenv("PGTZ", "Europe/Madrid")
    with Database(new_database()).connect() as connection:
        assert connection.execute("SHOW TimeZone").fetchone() == ("UTC",)
