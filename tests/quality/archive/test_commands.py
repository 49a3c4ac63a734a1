"""The operator's commands, and the worker that archives by the settings."""

import hashlib
import logging

import pytest
from typer.testing import CliRunner

from assayline.core.errors import StartupError
from assayline.server.commands import archive_commands, context
from tests.support.api import ok
from tests.support.archive import query
from tests.support.processes import running
from tests.support.servers import wait_for


@pytest.fixture
def command(plant, monkeypatch):
    monkeypatch.setattr(context, "configure_logging", logging.getLevelName)  # It would take over pytest's logging.
    settings = {"DATABASE_URL": plant.url, "ARCHIVE_DIR": str(plant.folder), "ARCHIVE_AFTER_DAYS": "30"}

    def run(*arguments, **changes):
        environment = {f"ASSAYLINE_{name}": value for name, value in (settings | changes).items()}
        return CliRunner().invoke(archive_commands.commands, ["archive", *arguments], env=environment)

    plant.dairy.measure([82] * 3)
    plant.pass_time()
    return run


def refusal(result):
    assert isinstance(result.exception, StartupError), result.exception
    return f"{result.stdout} {result.exception}"


def test_files_are_listed_and_verified(plant, command):
    assert "The archive is off" in refusal(command("run", ARCHIVE_AFTER_DAYS=""))
    assert command("run").stdout == "Measurements archived: 3.\n"
    [file] = plant.files()
    assert (
        command("list").stdout == f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.relative_to(plant.folder)}\n"
    )
    assert command("verify").exit_code == 0
    file.write_bytes(file.read_bytes()[:-1] + b"x")
    assert f"{file.name} is damaged" in refusal(command("verify"))
    file.rename(plant.folder / "other.parquet")
    assert f"{file.name} is missing.\nother.parquet is not recorded" in refusal(command("verify"))


def test_operator_can_go_on_in_a_new_folder_and_without_mqtt(plant, command, tmp_path):
    command("run")
    (new := tmp_path / "new").mkdir()
    plant.pass_time()
    plant.sql("INSERT INTO cursors VALUES ('mqtt_decisions', 3)")
    assert "use-folder" in refusal(command("run", ARCHIVE_DIR=str(new)))
    assert command("use-folder", "--reason", " ", ARCHIVE_DIR=str(new)).exit_code == 2
    assert "not there: 1." in command("use-folder", "--reason", "A new disk", ARCHIVE_DIR=str(new)).stdout
    assert "forget-mqtt" in refusal(command("run", ARCHIVE_DIR=str(new)))
    assert "is still set" in refusal(command("forget-mqtt", "--reason", "Unused", MQTT_URL="mqtt://127.0.0.1:1"))
    assert command("forget-mqtt", "--reason", "Unused").exit_code == 0
    assert command("run", ARCHIVE_DIR=str(new)).stdout == "Measurements archived: 1.\n"
    assert [each["reason"] for each in plant.api.items("/v1/audit")[-2:]] == ["A new disk", "Unused"]


def test_worker_archives_into_the_data_folder_by_default(plant, tmp_path):
    plant.dairy.measure([82] * 3)
    plant.pass_time()
    with running("worker", tmp_path / "log", database_url=plant.url, data_dir=tmp_path / "data", archive_after_days=30):
        wait_for(lambda: ok(plant.api.get("/v1/archive"))["files"])
    assert query(tmp_path / "data/archive", "SELECT count(*) FROM archive") == [(3,)]
