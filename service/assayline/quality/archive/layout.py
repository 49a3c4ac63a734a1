"""The columns of an archive file, and the conversion of measurements into them and back.

Every file of one format has exactly this schema, so that one query can read them all. docs/archive.md describes the
columns. A later format may add columns, but must neither drop nor change one.
"""

import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from assayline.production.measurements.rows import parse_results
from assayline.quality.archive.source import Facts, Raw, Stored

FORMAT = 1

_TEXT, _NUMBER, _COUNT, _FLAG = pa.string(), pa.float64(), pa.int32(), pa.bool_()
_TIME = pa.timestamp("us", "UTC")


def _list(item: Any) -> Any:
    return pa.list_(pa.field("element", item))


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


_SIDE = pa.struct(_fields(_NUMBER, "critical_value cd_alpha cd_beta"))
_DECISION = pa.struct(
    _fields(_TEXT, "kind verdict zone basis benefit_of_doubt limit_id refit_id refit")
    + _fields(_COUNT, "revision")
    + _fields(_NUMBER, "value alpha beta p_value concentration")
    + _fields(_SIDE, "lower upper")
)
_FINDING = pa.struct(_fields(_TEXT, "code message") + _fields(_COUNT, "replicate") + _fields(_NUMBER, "times_limit"))
_RESULT = pa.struct(
    _fields(_TEXT, "analyte unit verdict calibration_id correction_id alarm_id bias_check_id instrument")
    + _fields(_COUNT, "version replicates_used rules")
    + _fields(_NUMBER, "concentration predicted t2 q widening")
    + _fields(_FLAG, "held")
    + _fields(_list(_NUMBER), "interval scan_range")
    + _fields(_list(_TEXT), "reasons warnings")
    + [("findings", _list(_FINDING)), ("decisions", _list(_DECISION))]
)
SCHEMA = pa.schema(
    [
        ("position", pa.int64()),
        ("id", _TEXT),
        *_fields(_TIME, "measured_at received_at"),
        *_fields(_TEXT, "sensor product lot sample control mode verdict"),
        ("results", _list(_RESULT)),
        ("voided", pa.struct([("reason", _TEXT), ("created_by", _TEXT), ("created_at", _TIME)])),
        ("spectra", _list(_list(_NUMBER))),
        ("axis", _list(_NUMBER)),
        ("axis_was_sent", _FLAG),
        *_fields(_TEXT, "axis_unit signal sensor_axis_unit sensor_signal"),
        *_fields(_COUNT, "replicates channels value_bytes repeats"),
        *_fields(_TEXT, "results_json predicted_json metadata_json sensor_id product_id request_id digest"),
        ("format", _COUNT),
    ],
    metadata={"assayline.format": str(FORMAT)},
)
_RAW_SCALARS = Raw._fields[:-2]
_NO_RAW = Raw(None, None, None, None, None, b"", b"")  # type: ignore[arg-type]  # A null `channels` marks it.
_RESULTS_ONLY = pyarrow.json.ParseOptions(pa.schema([SCHEMA.field("results")]), unexpected_field_behavior="ignore")


class SensorFacts(NamedTuple):
    """What a sensor is registered with. `axis` is float64, and is empty if the sensor has none."""

    name: str
    axis: bytes
    axis_unit: str | None
    signal: str | None


def typed_results(texts: Sequence[bytes]) -> Any:
    """Parse stored results into the column `results`. Those of rules version 1 get their zones, as in the API."""
    lines = [each.replace(b"\n", b" ") if b'"rules":' in each else orjson.dumps(parse_results(each)) for each in texts]
    content = b'{"results":' + b'}\n{"results":'.join(lines) + b"}\n"
    in_one_block = pyarrow.json.ReadOptions(use_threads=False, block_size=len(content) + 1)
    return pyarrow.json.read_json(io.BytesIO(content), in_one_block, _RESULTS_ONLY)["results"]


def _lists(lengths: Any, items: Any) -> Any:
    """Divide items into lists of these lengths. An empty list becomes null."""
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, items, _list(items.type), mask=pa.array(np.equal(lengths, 0)))


def _floats(parts: Sequence[bytes]) -> Any:
    return pa.array(np.frombuffer(b"".join(parts), "<f8"))


def to_table(rows: Sequence[Stored], sensors: Mapping[str, SensorFacts], products: Mapping[str, str]) -> Any:
    """Return measurements as a table of `SCHEMA`. The sensors and the products' names are keyed by id."""
    raws, own = [row.raw or _NO_RAW for row in rows], [sensors[row.facts.sensor_id] for row in rows]
    columns: dict[str, Any] = dict(zip(Facts._fields, zip(*(row.facts for row in rows), strict=True), strict=True))
    columns |= dict(zip(_RAW_SCALARS, zip(*raws, strict=True), strict=False))
    channels = np.array([raw.channels or 0 for raw in raws])
    scans = np.array([len(raw.spectra) for raw in raws]) // np.maximum(8 * channels, 1)
    axes = [
        raw.axis or (sensor.axis if len(sensor.axis) == 8 * (raw.channels or 0) else b"")
        for raw, sensor in zip(raws, own, strict=True)
    ]
    columns |= {
        "sensor": [each.name for each in own],
        "sensor_axis_unit": [each.axis_unit for each in own],
        "sensor_signal": [each.signal for each in own],
        "product": [products[each] for each in columns["product_id"]],
        "results": typed_results(columns["results_json"]),
        "voided": [row.void for row in rows],
        "spectra": _lists(scans, _lists(np.repeat(channels, scans), _floats([raw.spectra for raw in raws]))),
        "axis": _lists([len(each) // 8 for each in axes], _floats(axes)),
        "axis_was_sent": [bool(raw.axis) for raw in raws],
        "format": [FORMAT] * len(rows),
    }
    return pa.Table.from_pydict(columns, SCHEMA)


def _values(column: Any) -> list[Any]:
    """Return a column's values, with times as microseconds."""
    values: list[Any] = (column.cast(pa.int64()) if column.type == _TIME else column).to_pylist()
    return values


def _split(values: Any, counts: Any) -> list[bytes]:
    """Return the bytes of each run of floats, given the number in each."""
    content, ends = values.to_numpy().astype("<f8", copy=False).tobytes(), (8 * np.cumsum(counts)).tolist()
    return [content[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _lengths(lists: Any) -> Any:
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def from_table(table: Any) -> list[Stored]:
    """Rebuild what the database stored from a table of `SCHEMA`. Raise `ValueError` if the table contradicts itself."""
    columns = {name: table[name].combine_chunks() for name in table.column_names}
    columns["results_json"] = columns["results_json"].cast(pa.binary())
    facts = [Facts._make(each) for each in zip(*(_values(columns[name]) for name in Facts._fields), strict=True)]
    scans, channels = _lengths(columns["spectra"]), columns["channels"].fill_null(0).to_numpy()
    if not np.array_equal(_lengths(columns["spectra"].flatten()), np.repeat(channels, scans)):
        raise ValueError("its spectra have other lengths than it states")
    spectra = _split(columns["spectra"].flatten().flatten(), scans * channels)
    axes = _split(columns["axis"].flatten(), _lengths(columns["axis"]))
    sent = [axis if was_sent else b"" for axis, was_sent in zip(axes, _values(columns["axis_was_sent"]), strict=True)]
    raws = zip(*(_values(columns[name]) for name in _RAW_SCALARS), spectra, sent, strict=True)
    voids = zip(*map(_values, columns["voided"].flatten()), strict=True)
    return [
        Stored(each, None if raw[0] is None else Raw._make(raw), None if void[0] is None else void)
        for each, raw, void in zip(facts, raws, voids, strict=True)
    ]
