"""A simulated plant whose measurements a test can age and archive. It has no worker, so nothing happens by itself."""

import copy
import math
from dataclasses import replace
from datetime import timedelta

import duckdb
import psycopg
from fastapi.testclient import TestClient

from assayline.core.settings import Settings
from assayline.production.trends.rollups import update_rollups
from assayline.quality.alarms.line_alarms import update_line_alarms
from assayline.quality.archive.lock import archive_lock
from assayline.quality.archive.mover import move_old_measurements
from assayline.quality.archive.policy import Policy
from assayline.quality.lots.tally import tally_lots
from assayline.quality.monitoring.review import review_new_measurements
from tests.support.api import ADMIN_KEY, Api, ok, unique

SMALL = {
    "batch_rows": 4,
    "last_arrivals": 1,
    "last_of_product": 1,
    "last_of_control": 2,
    "request_seconds": 0,
    "rest": 0,
}


def copy_of(url):
    """Copy a database that nobody is connected to, and return the copy's URL."""
    name, new = psycopg.conninfo.conninfo_to_dict(url)["dbname"], unique("copy").replace("-", "_")
    with psycopg.connect(url, dbname="postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {new} TEMPLATE {name}")
    return url.replace(name, new)


def drop(url):
    with psycopg.connect(url, dbname="postgres", autocommit=True) as connection:
        connection.execute(f"DROP DATABASE {psycopg.conninfo.conninfo_to_dict(url)['dbname']} WITH (FORCE)")


def small_policy(folder, **changes):
    return replace(Policy(folder, timedelta(days=30), **SMALL), **changes)


def one_round(database, policy, **options):
    with archive_lock(database), database.session() as session:
        return move_old_measurements(session, policy, math.inf, **options)


def query(folder, statement, *parameters):
    """Query the archive with DuckDB, as the table `archive`."""
    with duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1}) as connection:
        connection.read_parquet(f"{folder}/**/*.parquet", hive_partitioning=True).create_view("archive")
        return connection.execute(statement, parameters).fetchall()


class LocalApi(TestClient):
    items, whole_feed, set_limit, new_sensor = Api.items, Api.whole_feed, Api.set_limit, Api.new_sensor


class Plant:
    def __init__(self, app, url, folder, dairy):
        app.state.settings = Settings(database_url=url, webhook_targets="http://127.0.0.1:1/hooks")
        self.url, self.folder, self.dairy = url, folder, copy.deepcopy(dairy)
        self.api = self.dairy.api = LocalApi(app, headers={"Authorization": f"Bearer {ADMIN_KEY}"})

    def __enter__(self):
        self.database = self.api.__enter__().app.state.database
        self.connection = psycopg.connect(self.url, autocommit=True)
        self.sql = self.connection.execute
        return self

    def __exit__(self, *error):
        self.connection.close()
        self.api.__exit__(*error)

    def follow(self):
        """Do what the worker does with new measurements."""
        with self.database.session() as session:
            for follower in (review_new_measurements, tally_lots, update_rollups, update_line_alarms):
                while follower(session):
                    pass

    def age(self, days=40, of=None):
        """Move measurements back in time, past the triggers: those given, or else all with their lab results."""
        shift = {"by": timedelta(days=days), "ids": of and [each["id"] for each in of]}
        with self.connection.transaction():
            self.sql("SET LOCAL session_replication_role = replica")
            times = "received_at = received_at - %(by)s, measured_at = measured_at - %(by)s"
            self.sql(f"UPDATE measurements SET {times} WHERE coalesce(id = ANY(%(ids)s::uuid[]), true)", shift)
            self.sql("UPDATE feed_blocks SET earliest = '1900-01-01', latest = '2900-01-01'")
            if of is None:
                self.sql("UPDATE lab_results SET created_at = created_at - %(by)s", shift)

    def pass_time(self):
        """Age all measurements, and add a new one, which is returned."""
        self.age()
        [latest] = self.dairy.measure([82])
        self.follow()
        return latest

    def round(self, **changes):
        return one_round(self.database, small_policy(changes.pop("folder", self.folder), **changes))

    def archive(self, **changes):
        """Do a round that must find no problem, and return the number of measurements archived."""
        outcome = self.round(**changes)
        assert outcome.problems == []
        return outcome.measurements

    def stopped(self, *words, **changes):
        """Do a round that must report a problem with these words, and delete nothing."""
        before = self.stored()
        [problem] = self.round(**changes).problems
        assert all(word in problem for word in words), problem
        assert (self.stored(), ok(self.api.get("/v1/archive"))["problems"]) == (before, [problem])

    def sweep_is_due(self):
        self.sql("UPDATE archive_state SET swept_at = swept_at - interval '1 day'")

    def stored(self):
        return [str(id_) for (id_,) in self.sql("SELECT id FROM measurements ORDER BY position")]

    def query(self, statement, *parameters):
        return query(self.folder, statement, *parameters)

    def archived(self):
        return [id_ for (id_,) in self.query("SELECT id FROM archive ORDER BY position")] if self.files() else []

    def files(self):
        return sorted(self.folder.rglob("*.parquet"))


def ids(*measurements):
    return [each["id"] for each in measurements]
