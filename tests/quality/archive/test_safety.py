"""Kills, bad folders, wrong clocks and restores. No measurement is ever lost, and none is in the files twice."""

import errno
import multiprocessing
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import timedelta
from itertools import count
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import event

from assayline.core.backup import back_up, restore
from assayline.core.database import Database
from assayline.core.settings import Settings
from assayline.quality.archive import files, folder, mover
from assayline.quality.archive.housekeeping import RETRY_SECONDS, remove_old_data
from assayline.quality.archive.lock import ArchiveBusyError, archive_lock
from tests.support.api import ok
from tests.support.archive import copy_of, drop, ids, one_round, query, small_policy


def archive_and_be_killed(url, path, at):
    """Run a round, and send this process SIGKILL at a step: before a commit, a sync or a rename, or after a DELETE."""
    steps, database = count(1), Database(url)

    def step(*_):
        if next(steps) == at:
            os.kill(os.getpid(), signal.SIGKILL)

    def stepped(function):
        return lambda *arguments: (step(), function(*arguments))[1]

    os.fsync, Path.rename = stepped(os.fsync), stepped(Path.rename)
    event.listen(database.engine, "commit", step)
    event.listen(database.engine, "after_cursor_execute", lambda *each: each[2].startswith("DELETE FROM sp") and step())
    one_round(database, small_policy(path))


def round_when_free(database, policy):
    while True:
        try:
            return one_round(database, policy)
        except ArchiveBusyError:  # The server has not noticed the kill yet.
            continue


def test_kill_at_each_step_loses_nothing_and_doubles_nothing(open_plant, tmp_path):
    with open_plant() as plant:
        old = ids(*plant.dairy.measure([82, 79, 82, 82, 79, 82], lot="L"))
        latest = plant.pass_time()["id"]
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload([__name__])
    for at in count(1):
        url, path = copy_of(plant.url), tmp_path / str(at)
        path.mkdir()
        (process := processes.Process(target=archive_and_be_killed, args=(url, path, at))).start()
        process.join(120)
        with closing(Database(url)) as database, psycopg.connect(url, autocommit=True) as connection:

            def stored_and_archived(connection=connection, path=path):
                stored = connection.execute("SELECT id::text FROM measurements JOIN spectra USING (position)")
                archived = (
                    query(path, "SELECT id FROM archive ORDER BY position") if any(path.rglob("*.parquet")) else []
                )
                return [id_ for (id_,) in stored], [id_ for (id_,) in archived]

            stored, archived = stored_and_archived()
            assert (archived in ([], old), {*stored, *archived}) == (True, {*old, latest}), at
            assert round_when_free(database, small_policy(path)).problems == [], at
            assert (stored_and_archived(), list(path.glob("_unfinished*"))) == (([latest], old), []), at
            [(counts,)] = connection.execute("SELECT tally -> 'counts' FROM archived_lots")
            assert counts == {"compliant": 4, "non_compliant": 2}, at
        drop(url)
        if process.exitcode != -signal.SIGKILL:
            break
    assert (process.exitcode, at > 15) == (0, True)


@pytest.fixture
def due(plant):
    """A plant with six measurements that are due."""
    plant.old = ids(*plant.dairy.measure([82] * 6, lot="L"))
    plant.pass_time()
    return plant


@pytest.fixture
def second_due(due):
    """A plant with one file, and with four more measurements that are due."""
    due.archive()
    due.dairy.measure([82] * 3)
    due.pass_time()
    return due


def after_writing(monkeypatch, action):
    """Run an action once, on the first file, between its writing and its verification."""
    write, actions = files.write_file, [action]

    def write_and_act(session, path, *more):
        write(session, path, *more)
        while actions:
            actions.pop()(path)

    monkeypatch.setattr(files, "write_file", write_and_act)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: os.truncate(path, 1000)])
def test_file_that_the_disk_has_damaged_is_not_used(due, monkeypatch, damage):
    after_writing(monkeypatch, damage)
    due.stopped("did not read back")
    assert (due.files(), due.archive(), due.archived()) == ([], 6, due.old)


@pytest.mark.parametrize("fault", ["row", "spectra", "verdict", "results"])
def test_valid_file_with_wrong_content_is_not_used(due, monkeypatch, fault):
    convert = files.to_table

    def wrongly(rows, *names):
        table = convert(rows, *names)
        if fault == "row":
            return table.slice(1)
        wrong = [["unassessed"] * len(rows)] if fault == "verdict" else table[fault].take(list(range(len(rows)))[::-1])
        return table.set_column(table.column_names.index(fault), table.field(fault), wrong)

    monkeypatch.setattr(files, "to_table", wrongly)
    due.stopped("did not read back", "differ")


def test_file_that_is_damaged_before_the_deletion_keeps_its_measurements(due, monkeypatch):
    publish = folder.Folder.publish
    monkeypatch.setattr(folder.Folder, "publish", lambda *each: (publish(*each), flip_a_bit(due.files()[0])))
    due.stopped("is damaged")


def test_full_or_read_only_disk_stops_the_archive_until_it_is_repaired(due, monkeypatch):
    for number in (errno.ENOSPC, errno.EROFS):

        def fail(_, number=number):
            raise OSError(number, os.strerror(number))

        with monkeypatch.context() as patch:
            after_writing(patch, fail)
            due.stopped(os.strerror(number), str(due.folder))
        assert [each.name[:13] for each in due.folder.iterdir()] == ["_installation"]
    with monkeypatch.context() as patch:
        patch.setattr(folder, "SPARE_BYTES", 2**62)
        due.stopped("MB free")
    assert (due.archive(), ok(due.api.get("/v1/archive"))["problems"]) == (6, [])


def test_mistyped_folder_is_not_created(due, tmp_path):
    due.stopped("does not exist", folder=tmp_path / "arhcive")
    assert not (tmp_path / "arhcive").exists()


def test_folder_that_is_unmounted_emptied_or_another_stops_the_archive_but_a_moved_one_does_not(second_due, tmp_path):
    plant, moved = second_due, tmp_path / "moved"
    plant.folder.rename(moved)
    plant.stopped("does not exist", may_create_folder=True)
    plant.folder.mkdir()
    plant.stopped("is not the one")
    shutil.copy(next(moved.glob("_installation*")), plant.folder)
    plant.stopped("lacks the archive's last file")
    assert (plant.files(), plant.archive(folder=moved)) == ([], 4)


def test_folder_of_another_installation_is_left_alone(due):
    (due.folder / "_installation-0").touch()
    due.stopped("another installation")
    assert len(list(due.folder.iterdir())) == 1


def test_copy_of_a_file_is_reported_and_the_archive_goes_on(second_due):
    shutil.copy(second_due.files()[0], second_due.folder / "copy.parquet")
    outcome = second_due.round()
    assert (outcome.measurements, "copy.parquet" in outcome.problems[0]) == (4, True)


def test_second_worker_waits_its_turn(due):
    settings = Settings(archive_after_days=30, archive_dir=due.folder)
    with archive_lock(due.database):
        assert (remove_old_data(due.database, settings), due.files()) == (RETRY_SECONDS, [])
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: remove_old_data(due.database, settings), range(3)))
    assert due.archived() == due.old


def test_worker_that_has_lost_its_lock_doubles_nothing(due, monkeypatch):
    verify, others = files.verify_file, [small_policy(due.folder, file_rows=4)]

    def verify_and_be_overtaken(*arguments):
        verified = verify(*arguments)
        while others:
            with due.database.session() as session:
                mover.move_old_measurements(session, others.pop(), 60)
        return verified

    monkeypatch.setattr(files, "verify_file", verify_and_be_overtaken)
    assert (due.archive(), due.archived(), len(due.stored())) == (0, due.old, 1)


def test_void_while_the_file_is_written_is_in_the_file(due, monkeypatch):
    after_writing(monkeypatch, lambda _: ok(due.dairy.void({"id": due.old[1]})))
    assert (due.archive(), due.query("SELECT id FROM archive WHERE voided IS NOT NULL")) == (6, [(due.old[1],)])


def test_tiny_age_archives_nothing_and_says_why(due):
    with pytest.raises(ValueError, match="greater than or equal to 1"):
        Settings(archive_after_days=0.03)
    remove_old_data(due.database, Settings.model_construct(archive_after_days=0.03, archive_dir=due.folder))
    assert (due.files(), "is below 1" in ok(due.api.get("/v1/archive"))["problems"][0]) == ([], True)
    remove_old_data(due.database, Settings())
    assert ok(due.api.get("/v1/archive"))["problems"] == []


def test_clock_that_jumps_ahead_does_not_make_everything_old(plant):
    plant.dairy.measure([82] * 3)
    plant.follow()
    plant.archive()
    plant.age(365)
    plant.sql(
        "UPDATE archive_state SET clock = clock - interval '365 days', checked_at = checked_at - interval '365 days'"
    )
    for _ in range(3):
        plant.stopped("jumped ahead", "--trust-clock", age=timedelta(days=1), file_rows=1)
    assert one_round(plant.database, small_policy(plant.folder), trusts_clock=True) == (3, [], False)


@pytest.mark.parametrize("wrong_by", [-20_000, 20_000])
def test_measurements_dated_by_a_wrong_clock_are_as_old_as_the_next_one(due, wrong_by):
    due.archive()
    due.age(wrong_by, of=due.dairy.measure([82] * 2))
    due.age(35, of=[{"id": due.stored()[0]}])
    due.follow()
    due.stopped("their age is unknown")
    sound = due.dairy.measure([82])
    due.follow()
    assert due.archive(file_rows=1) == 1
    due.age(33, of=sound)
    assert (due.archive(), len(due.files())) == (3, 3)


def restored(new_database, backup):
    with closing(Database(url := new_database())) as database:
        restore(database, backup)
    return url


def test_restored_backup_takes_over_the_files_that_were_written_since(open_plant, new_database, tmp_path):
    with open_plant() as plant:
        before = ids(*plant.dairy.measure([82, 79, 82], lot="L"))
        plant.age()
        back_up(plant.database, tmp_path / "backup.zip")
        plant.age(of=(since := plant.dairy.measure([82] * 4, lot="L")))
        plant.follow()
        assert plant.archive(file_rows=2) == 7
    with open_plant(restored(new_database, tmp_path / "backup.zip")) as plant:
        plant.age(35, of=(new := plant.dairy.measure([82] * 2, lot="L")))
        plant.follow()
        assert plant.archive() == 9
        assert (plant.archived(), plant.stored()) == (before + ids(*since, *new), ids(new[-1]))
        assert plant.dairy.lot("L")["measurements"] == 5
        back_up(plant.database, tmp_path / "later.zip")
        status = ok(plant.api.get("/v1/archive"))
    with open_plant(restored(new_database, tmp_path / "later.zip")) as plant:
        assert (ok(plant.api.get("/v1/archive")), plant.archive()) == (status, 0)


def test_file_from_a_copy_of_the_database_is_not_taken_over(open_plant):
    with open_plant() as copy:
        copy.dairy.measure([82] * 2)
        copy.pass_time()
        copy.archive()
    with open_plant() as plant:
        plant.dairy.measure([82] * 2)
        plant.pass_time()
        plant.stopped("cannot be taken over", "differs from the database")


def test_database_lets_only_a_recorded_file_s_measurements_be_deleted(due):
    due.archive(last_arrivals=100)
    [(path,)] = due.sql("SELECT path FROM archive_files")
    for named, statement in (
        ("", "DELETE FROM measurements WHERE position = 1"),
        ("another file", "DELETE FROM measurements WHERE position = 1"),
        (path, "DELETE FROM measurements WHERE position >= 6"),
        (path, "UPDATE measurements SET lot = NULL WHERE position = 1"),
        (path, "TRUNCATE measurements CASCADE"),
        (path, "UPDATE archive_files SET last_position = 7"),
        (path, "DELETE FROM archive_files"),
        (path, "DELETE FROM archived_lots"),
    ):
        due.sql("SELECT set_config('assayline.archive_file', %s, false)", [named])
        with pytest.raises(psycopg.errors.RestrictViolation, match="History cannot be rewritten"):
            due.sql(statement)
    assert due.sql("DELETE FROM measurements WHERE position = 6").rowcount == 1
