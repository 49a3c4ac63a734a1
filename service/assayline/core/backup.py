"""Backup and restore: every table, copied from one snapshot into a zip file.

Unlike pg_dump's output it needs no program of a matching version, and restores into an older PostgreSQL too,
which is what a move from the embedded database to a plant's own server often means.
"""

import json
import os
import tempfile
import zipfile
import zlib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psycopg
from psycopg import sql
from sqlalchemy import Connection, MetaData, Table, inspect, text
from sqlalchemy.orm import Session

from assayline.core import jobs
from assayline.core.database import Database
from assayline.core.errors import StartupError
from assayline.core.migrate import upgrade

FORMAT = 1
_CHUNK = 2**20
_POSITIONS_A_SECOND = 2**20


def _tables(connection: Connection) -> list[Table]:
    """Each after those that it refers to."""
    metadata = MetaData()
    metadata.reflect(connection, only=lambda name, _: not name.startswith(("procrastinate_", "job_", "alembic_")))
    return metadata.sorted_tables


def _copy(connection: Connection, table: Table, direction: str) -> Any:
    columns = sql.SQL(", ").join(sql.Identifier(column.name) for column in table.columns)
    statement = sql.SQL("COPY {} ({}) " + direction).format(sql.Identifier(table.name), columns)
    return connection.connection.cursor().copy(statement)


def _write(connection: Connection, archive: zipfile.ZipFile) -> None:
    unfinished = text("SELECT task_name, args FROM procrastinate_jobs WHERE status IN ('todo', 'doing') ORDER BY id")
    manifest = {
        "format": FORMAT,
        "schema": connection.scalar(text("SELECT version_num FROM alembic_version")),
        "created_at": datetime.now(UTC).isoformat(),
        "jobs": [list(job) for job in connection.execute(unfinished)],
    }
    archive.writestr("manifest.json", json.dumps(manifest))
    for table in _tables(connection):
        with (
            archive.open(f"{table.name}.copy", "w", force_zip64=True) as member,
            _copy(connection, table, "TO STDOUT") as rows,
        ):
            for row in rows:
                member.write(row)


def back_up(database: Database, path: Path) -> None:
    """The service may go on running. The file appears only once it is complete, and only its owner can read it."""
    if path.exists():
        raise StartupError(f"{path} exists already. Name a new file.")
    with database.engine.connect().execution_options(isolation_level="REPEATABLE READ") as connection:
        if not inspect(connection).has_table("alembic_version"):
            raise StartupError("This database holds no Assayline data. Check --data-dir and ASSAYLINE_DATABASE_URL.")
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.touch(mode=0o600)
            with draft.open("wb") as file:
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                    _write(connection, archive)
                file.flush()
                os.fsync(file.fileno())
            draft.rename(path)


def _skip_ahead(connection: Connection, table: Table) -> None:
    """Clients may hold cursors from after the backup. New rows must come after those too, or be missed."""
    for column in table.columns:
        if column.identity is not None:
            floor = int(datetime.now(UTC).timestamp()) * _POSITIONS_A_SECOND
            highest = connection.scalar(table.select().with_only_columns(column).order_by(column.desc()).limit(1))
            connection.execute(
                text("SELECT setval(pg_get_serial_sequence(:table, :column), :value)"),
                {"table": table.name, "column": column.name, "value": max(floor, highest or 0)},
            )


def _read(connection: Connection, archive: zipfile.ZipFile) -> None:
    manifest = json.loads(archive.read("manifest.json"))
    if manifest["format"] != FORMAT:
        raise StartupError("The backup was written by a later release. Upgrade Assayline.")
    upgrade(connection, manifest["schema"])
    connection.execute(text("DELETE FROM generation"))
    for table in _tables(connection):
        with archive.open(f"{table.name}.copy") as member, _copy(connection, table, "FROM STDIN") as rows:
            while chunk := member.read(_CHUNK):
                rows.write(chunk)
        _skip_ahead(connection, table)
    upgrade(connection)
    for task, arguments in manifest["jobs"]:
        jobs.defer(Session(connection), task, **arguments)
    connection.execute(text("ANALYZE"))


def restore(database: Database, path: Path) -> None:
    """Into an empty database only, all or nothing. A backup of an earlier release is migrated on the way."""
    with database.engine.begin() as connection:
        if inspect(connection).has_table("alembic_version"):
            raise StartupError(
                "This database holds Assayline data already, and a restore overwrites nothing. "
                "Restore into a new --data-dir or an empty database."
            )
        try:
            with zipfile.ZipFile(path) as archive:
                _read(connection, archive)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, psycopg.DataError) as error:
            raise StartupError(f"{path} is damaged, or is no backup ({error}). Nothing was restored.") from None
