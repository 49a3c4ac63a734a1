"""What the files hold, as DuckDB reads them."""

import json
import shutil
import tracemalloc
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from assayline.core.backup import restore
from assayline.core.database import Database
from assayline.production.measurements.submission import RawValues
from assayline.quality.archive.layout import SCHEMA, from_table
from assayline.server.demo.butter import AXIS
from tests.support.api import ok
from tests.support.archive import ids, query
from tests.support.manual import ROOT

RELEASED = Path(__file__).parents[2] / "released"


def assert_typed_as_answered(typed, answered):
    if isinstance(typed, dict):
        for name, value in typed.items():
            assert_typed_as_answered(value, answered.get(name))
    elif isinstance(typed, list):
        for pair in zip(typed, answered, strict=True):
            assert_typed_as_answered(*pair)
    else:
        assert typed == answered


def test_analyst_finds_names_times_results_spectra_and_voids_in_typed_columns(plant):
    dairy, scans = plant.dairy, plant.dairy.scans(79)
    labels = {"lot": "L'1 é/../", "sample": "s\\1", "metadata": {"a": "\n"}, "request_id": "r"}
    [failed], [flagged] = dairy.post([scans], **labels), dairy.post([np.full((2, len(AXIS)), 0.01)])
    ok(dairy.void(flagged))
    [with_axis] = dairy.post([dairy.scans(82)], sensor=plant.api.new_sensor(axis=AXIS.tolist()))
    plant.pass_time()
    assert plant.archive() == 3
    columns = "sensor, product, lot, sample, verdict, spectra, epoch_us(measured_at), day, results, metadata_json"
    [(*texts, spectra, measured_at, day, results, metadata)] = plant.query(
        f"SELECT {columns} FROM archive WHERE id = ?", failed["id"]
    )
    assert texts == [dairy.sensor, dairy.product, labels["lot"], labels["sample"], "non_compliant"]
    at = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=measured_at)
    assert (at + timedelta(days=40), day) == (datetime.fromisoformat(failed["measured_at"]), at.date())
    assert (spectra, json.loads(metadata)) == (scans.tolist(), labels["metadata"])
    assert_typed_as_answered(results, failed["results"])
    [(reason, results)] = plant.query("SELECT voided.reason, results FROM archive WHERE voided IS NOT NULL")
    assert (reason, bool(results[0]["findings"])) == ("The pipe was empty", True)
    assert_typed_as_answered(results, flagged["results"])
    assert plant.query("SELECT id, axis, axis_was_sent FROM archive WHERE axis IS NOT NULL") == [
        (with_axis["id"], AXIS.tolist(), False)
    ]


def test_every_stored_column_can_be_rebuilt_from_the_file(plant):
    dairy = plant.dairy
    dairy.measure([82], request_id="r", lot="L", sample="s", metadata={"b": 1.0, "a": [None]})
    dairy.measure(
        [82], axis=[AXIS.tolist()], axis_unit="nm", signal="absorbance", measured_at="2001-02-03T04:05:06.000007Z"
    )
    dairy.measure([82], control="check")
    single = RawValues(dairy.scans(82).astype("<f4").astype(float), None, None, value_bytes=4)
    dairy.post([single.spectra])
    ok(dairy.set_state(mode="cleaning", product=dairy.product))
    dairy.run(None)
    plant.pass_time()
    with plant.connection.transaction():
        plant.sql("SET LOCAL session_replication_role = replica")
        plant.sql("UPDATE spectra SET packed = %s, value_bytes = 4 WHERE position = 4", [single.pack()])
        only_predicted = "packed = '', channels = 0, predicted = json_build_object('fat', ARRAY[81.5, 82])"
        plant.sql(f"UPDATE spectra SET {only_predicted} WHERE position = 3")
    measurements = plant.sql("SELECT * FROM measurements WHERE position <= 5 ORDER BY position")
    names, rows = [each.name for each in measurements.description], measurements.fetchall()
    raws = plant.sql("SELECT to_json(spectra) FROM spectra WHERE position <= 5 ORDER BY position").fetchall()
    texts = plant.sql("SELECT results::text FROM measurements WHERE position <= 5 ORDER BY position").fetchall()
    plant.archive()
    for row, (raw,), (text,), found in zip(rows, raws, texts, pq.read_table(plant.files()[0]).to_pylist(), strict=True):
        assert found["results_json"] == text
        found |= {name: json.loads(found[f"{name}_json"] or "null") for name in ("results", "metadata", "predicted")}
        found |= {"mode": None if found["mode"] == "production" else found["mode"], "has_axis": found["axis_was_sent"]}
        packed = np.array(found["spectra"] or [], f"<f{found['value_bytes'] or 8}").tobytes()
        found["packed"] = "\\x" + (packed + np.array(found["axis"] if found["has_axis"] else []).tobytes()).hex()
        assert [found[name] for name in names] == [str(each) if hasattr(each, "urn") else each for each in row]
        assert {name: found[name] for name in raw} == raw


@pytest.mark.parametrize("backup", sorted(RELEASED.glob("schema-*.zip")), ids=lambda path: path.stem)
def test_measurements_of_every_release_are_archived_as_they_are_answered(open_plant, new_database, backup):
    restore(database := Database(url := new_database()), backup)
    database.close()
    with open_plant(url) as plant:
        plant.follow()
        plant.sql("DELETE FROM webhooks")
        plant.sql("DELETE FROM cursors WHERE name LIKE 'mqtt%'")
        (ahead,) = plant.sql("SELECT extract(day FROM max(received_at) - now()) FROM measurements").fetchone()
        plant.age(40 + max(0, int(ahead)))
        answered = plant.api.whole_feed(skip_archived=True)
        if (files := RELEASED / f"{backup.stem}-archive").exists():
            shutil.copytree(files, plant.folder, dirs_exist_ok=True)
            plant.sql("UPDATE archive_state SET clock = now(), checked_at = now()")  # As `--trust-clock` would.
        earlier = ok(plant.api.get("/v1/archive"))["measurements"]
        assert earlier + plant.archive() >= len(answered) > 0
        typed = dict(plant.query("SELECT id, results FROM archive"))
        for each in answered:
            assert_typed_as_answered(typed[each["id"]], each["results"])


def test_a_day_gets_one_file_when_it_has_passed_the_age_and_a_full_file_does_not_wait(plant):
    days = [plant.dairy.measure([82] * 3) for _ in range(3)]
    plant.follow()
    for measurements, age in zip(days, (42, 41, 40), strict=True):
        plant.age(age, of=measurements)
    (last,) = plant.sql("SELECT max(received_at) FROM measurements").fetchone()
    just_after = datetime.now(UTC) - last - timedelta(microseconds=1)
    assert (plant.archive(age=just_after), len({each.parent for each in plant.files()})) == (6, 2)
    assert (plant.archive(age=just_after, file_rows=2), plant.archive(age=just_after, file_bytes=1)) == (2, 1)
    assert plant.archived() == ids(*days[0], *days[1], *days[2])
    assert all(pq.read_schema(each).equals(SCHEMA) for each in plant.files())


def test_old_time_from_a_gateway_does_not_make_a_measurement_old(plant):
    plant.dairy.measure([82] * 3, measured_at="2001-01-01T00:00:00Z")
    plant.follow()
    assert plant.archive(file_rows=1) == 0


def test_memory_does_not_grow_with_the_size_of_a_file(plant):
    plant.dairy.measure([82] * 40)
    plant.pass_time()
    with plant.connection.transaction():
        plant.sql("SET LOCAL session_replication_role = replica")
        plant.sql("UPDATE spectra SET packed = %s, channels = 20000", [np.ones((10, 20_000)).tobytes()])
    tracemalloc.start()
    try:
        assert plant.archive(batch_rows=2048, batch_bytes=2**20) == 40
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (pq.read_metadata(plant.files()[0]).num_row_groups, peak < 20 * 2**20) == (40, True)  # Of 64 MB in all.


def test_file_of_format_1_still_opens():
    """The file holds simulated data, and never changes."""
    table = pq.read_table(RELEASED / "archive-format-1.parquet")
    assert [each for each in table.schema if not each.equals(SCHEMA.field(each.name))] == []
    rows = from_table(table)
    assert [each.facts.verdict for each in rows] == ["compliant", "non_compliant", "indeterminate"]
    assert (rows[0].raw.channels, len(rows[0].raw.axis), rows[2].void[0]) == (
        len(AXIS),
        8 * len(AXIS),
        "The pipe was empty",
    )


def test_queries_and_columns_of_the_manual_fit_the_files(plant):
    plant.dairy.measure([82, 82, 79], lot="L42")
    plant.pass_time()
    plant.archive()
    page = (ROOT / "docs/archive.md").read_text()
    statements = [each.partition("```")[0] for each in page.split("```sql\n")[1:]]
    assert statements
    for statement in statements:
        assert query(plant.folder, statement.replace("/srv/archive", str(plant.folder)))
    assert [name for name in SCHEMA.names if f"`{name}`" not in page] == []
