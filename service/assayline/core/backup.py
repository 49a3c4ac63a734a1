"""Backup and restore. A backup is a zip file with a copy of every table, all from one database snapshot.

Unlike pg_dump's output, it needs no program of a matching version, and it also restores into an older PostgreSQL. A
move from the embedded database to a plant's own server often needs that.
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
"""The version of the archive's layout, which is recorded in its manifest."""
_CHUNK_BYTES = 2**20
_POSITIONS_PER_SECOND = 2**20
"""After a restore, sequences start from the Unix time multiplied by this, which no real rate of inserts can reach."""
TABLES = frozenset({
    "acknowledgements", "activations", "alarm_events", "alarm_points", "alarms", "analytes", "approvals",
    "archive_files", "archive_state", "archived_lots", "archived_requests",
    "audit_entries", "bias_checks", "calibration_inputs", "calibrations", "changeovers", "correction_activations",
    "corrections", "cursors", "dispositions", "feed_blocks", "formula_revisions", "generation", "grab_samples", "keys",
    "lab_confirmations", "lab_doubts", "lab_results", "late_findings", "limit_revisions", "limits", "line_alarm_rules",
    "line_states", "lot_closings", "lots", "measurements", "monitoring_settings", "parked_events", "plant", "products",
    "refits", "replays", "sampling_clocks", "sensor_activity", "sensors", "sign_in_attempts", "sign_ins", "spectra",
    "studies", "study_arrays", "thresholds", "trend_steps", "users", "voids", "webhooks",
})  # fmt: skip
"""The data tables of every schema so far. The database may hold other programs' tables too. A test keeps this whole."""


def _tables(connection: Connection) -> list[Table]:
    """Return the service's data tables, each after the tables that it refers to."""
    metadata = MetaData()
    metadata.reflect(connection, only=lambda name, _: name in TABLES)
    return metadata.sorted_tables


def _copy(connection: Connection, table: Table, direction: str) -> Any:
    """Start a COPY of the whole table. `direction` is "TO STDOUT" or "FROM STDIN"."""
    columns = sql.SQL(", ").join(sql.Identifier(column.name) for column in table.columns)
    statement = sql.SQL("COPY {} ({}) " + direction).format(sql.Identifier(table.name), columns)
    return connection.connection.cursor().copy(statement)


def _write_archive(connection: Connection, archive: zipfile.ZipFile) -> None:
    """Write the manifest, which lists the unfinished jobs, and then one member for each table."""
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
    """Write a backup to a new file. The service may keep running meanwhile.

    The file appears only once it is complete, and only its owner can read it.
    """
    if path.exists():
        raise StartupError(f"{path} exists already. Name a new file.")
    with database.engine.connect().execution_options(isolation_level="REPEATABLE READ") as connection:
        if not inspect(connection).has_table("alembic_version"):
            raise StartupError("This database holds no Assayline data. Check --data-dir and ASSAYLINE_DATABASE_URL.")
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            partial_path = Path(folder, path.name)
            partial_path.touch(mode=0o600)
            with partial_path.open("wb") as file:
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                    _write_archive(connection, archive)
                file.flush()
                os.fsync(file.fileno())
            partial_path.rename(path)


def _advance_sequences(connection: Connection, table: Table) -> None:
    """Move the table's identity sequences past every value that they can have given out before the restore.

    Clients may hold cursors from after the backup was made. They would miss new rows with lower positions.
    """
    for column in table.columns:
        if column.identity is not None:
            floor = int(datetime.now(UTC).timestamp()) * _POSITIONS_PER_SECOND
            highest = connection.scalar(table.select().with_only_columns(column).order_by(column.desc()).limit(1))
            connection.execute(
                text("SELECT setval(pg_get_serial_sequence(:table, :column), :value)"),
                {"table": table.name, "column": column.name, "value": max(floor, highest or 0)},
            )


def _load_archive(connection: Connection, archive: zipfile.ZipFile) -> None:
    """Create the backup's schema, load its rows, migrate to the current schema, and queue its unfinished jobs."""
    manifest = json.loads(archive.read("manifest.json"))
    if manifest["format"] != FORMAT:
        raise StartupError("The backup was written by a later release. Upgrade Assayline.")
    upgrade(connection, manifest["schema"])
    connection.execute(text("DELETE FROM generation"))
    for table in _tables(connection):
        with archive.open(f"{table.name}.copy") as member, _copy(connection, table, "FROM STDIN") as rows:
            while chunk := member.read(_CHUNK_BYTES):
                rows.write(chunk)
        _advance_sequences(connection, table)
    upgrade(connection)
    for task, arguments in manifest["jobs"]:
        jobs.defer(Session(connection), task, **arguments)
    connection.execute(text("ANALYZE"))


def restore(database: Database, path: Path) -> None:
    """Restore a backup into an empty database, in one transaction. A backup of an earlier release is migrated."""
    with database.engine.begin() as connection:
        if inspect(connection).has_table("alembic_version"):
            raise StartupError(
                "This database holds Assayline data already, and a restore overwrites nothing. "
                "Restore into a new --data-dir or an empty database."
            )
        try:
            with zipfile.ZipFile(path) as archive:
                _load_archive(connection, archive)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, psycopg.DataError) as error:
            raise StartupError(f"{path} is damaged, or is not a backup ({error}). Nothing was restored.") from None
