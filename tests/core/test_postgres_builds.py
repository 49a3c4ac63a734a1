"""The choice among PostgreSQL's builds. The installations here are scripts that only state a version."""

import sys

import pytest

from assayline.core import postgres_builds
from assayline.core.embedded import EmbeddedPostgres
from assayline.core.errors import StartupError
from assayline.core.postgres_builds import builds, find_build


def install(folder, version, programs=("postgres", "initdb", "pg_ctl"), status=0):
    folder.mkdir(parents=True)
    for name in programs:
        (folder / name).write_text(f"#!/bin/sh\necho '{name} (PostgreSQL) {version}'\nexit {status}\n")
        (folder / name).chmod(0o755)
    return folder


@pytest.fixture(autouse=True)
def bare_machine(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    monkeypatch.setenv("CONDA_PREFIX", str(tmp_path / "conda"))
    monkeypatch.setenv("PROGRAMFILES", str(tmp_path / "Program Files"))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "python"))
    monkeypatch.setattr(postgres_builds, "SYSTEM_PLACES", (f"{tmp_path}/debian/*/bin",))


def test_setting_comes_first_then_the_path_conda_and_the_system_and_the_wheel_last(tmp_path):
    places = {"chosen": 15, "path": 16, "conda/bin": 15, "conda/Library/bin": 17, "python/bin": 15}
    places |= {"debian/17/bin": 17, "Program Files/PostgreSQL/16/bin": 16, "debian/15/bin": 15}
    folders = [install(tmp_path / place, f"{major}.4 (Vendor 1.2)") for place, major in places.items()]
    found = list(builds(tmp_path / "chosen"))
    assert [(each.folder, each.is_bundled) for each in found[:8]] == [(folder, False) for folder in folders]
    assert (found[8].major, found[8].is_bundled) == (18, True)
    assert find_build(tmp_path / "chosen", 17).folder == tmp_path / "conda/Library/bin"


@pytest.mark.parametrize(
    "fault",
    [
        {"version": "17.2", "programs": ("psql", "initdb", "pg_ctl")},
        {"version": "17.2", "programs": ("postgres",)},
        {"version": "17.2", "status": 127},
        {"version": "14.9"},
        {"version": "9.6.24"},
        {"version": "19beta1"},
    ],
)
def test_unusable_installation_is_passed_over_unless_the_setting_names_it(tmp_path, fault):
    folder = install(tmp_path / "path", **fault)
    assert find_build(None).is_bundled
    with pytest.raises(StartupError, match=r"ASSAYLINE_POSTGRES_BIN.*15 or later"):
        find_build(folder)


def test_link_on_the_path_leads_to_its_installation(tmp_path):
    real = install(tmp_path / "cellar", "16.1")
    (tmp_path / "path").mkdir()
    (tmp_path / "path/postgres").symlink_to(real / "postgres")
    assert find_build(None).folder == real


def test_folder_gets_its_own_major_version_or_an_error_that_says_what_to_install(tmp_path):
    chosen, server = install(tmp_path / "chosen", "16.1"), EmbeddedPostgres(tmp_path, tmp_path / "chosen")
    assert server.choose_build().folder == chosen
    server.cluster.mkdir()
    with pytest.raises(StartupError, match="PG_VERSION is missing"):
        server.choose_build()
    (server.cluster / "PG_VERSION").write_text("18\n")
    assert (server.choose_build().major, server.choose_build().is_bundled) == (18, True)
    (server.cluster / "PG_VERSION").write_text("17\n")
    with pytest.raises(StartupError, match=r"needs PostgreSQL 17.*apt install postgresql-17"):
        server.choose_build()
