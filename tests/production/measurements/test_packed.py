"""Spectra sent as binary floats. NumPy is the peer for the bytes, and the JSON route for the results."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from assayline.client import Client, pack_batch, pack_measurement
from assayline.core.errors import InvalidInputError
from assayline.production.measurements import parsing
from assayline.production.measurements.submission import RawValues
from tests.support.api import ADMIN_KEY, ok, problem, unique
from tests.support.simulated import AXIS, fresh_scan

SINGLE, BATCH = "/v1/measurements", "/v1/measurements/batch"
BATCH_PARSERS = [parsing.parse_batch, parsing.parse_heavy_batch]


def layout(spectra, **changes):
    return {"type": f"float{8 * spectra.itemsize}", "replicates": len(spectra), "channels": spectra.shape[1]} | changes


def item(line, spectra, **fields):
    return {"sensor": line.sensor, "product": line.product, "packed": layout(spectra), **fields}


def body(fields, *values):
    return json.dumps(fields).encode() + b"\0" + b"".join(each.tobytes() for each in values)


def stored_bytes(sql, measurement):
    query = "SELECT packed FROM spectra JOIN measurements USING (position) WHERE id = %s"
    return sql.execute(query, [measurement["id"]]).fetchone()[0]


@pytest.mark.parametrize("value_type", ["<f4", "<f8"])
def test_packed_spectra_are_decided_as_their_json_and_stored_as_sent(api, sql, fixed_line, value_type):
    spectra = fresh_scan().astype(value_type)
    packed = ok(api.post(SINGLE, content=body(item(fixed_line, spectra), spectra)), 201)
    assert packed["results"] == ok(api.measure(fixed_line, spectra))["results"]
    assert packed["verdict"] == "compliant"
    assert stored_bytes(sql, packed) == spectra.tobytes()
    assert ok(api.get(f"{SINGLE}/{packed['id']}/reproduction"))["differences"] == []


def test_axis_keeps_all_its_digits_beside_float32_spectra(api, sql, fixed_line):
    spectra, axis = fresh_scan().astype("<f4"), AXIS + 1e-9
    packed = ok(api.post(SINGLE, content=body(item(fixed_line, spectra, axis=axis.tolist()), spectra)), 201)
    raw = RawValues.unpack(stored_bytes(sql, packed), len(axis), True, None, value_bytes=4)
    assert (raw.axis.tolist(), raw.spectra.tolist()) == (axis.tolist(), spectra.tolist())
    assert ok(api.get(f"{SINGLE}/{packed['id']}/reproduction"))["differences"] == []


def test_retry_is_recognised_in_any_encoding(api, fixed_line):
    spectra, request_id = fresh_scan().astype("<f4"), unique("r")
    first = ok(api.post(SINGLE, content=body(item(fixed_line, spectra, request_id=request_id), spectra)), 201)
    assert ok(api.measure(fixed_line, spectra, request_id=request_id), 200) == first
    other = spectra + np.float32(0.001)
    problem(api.post(SINGLE, content=body(item(fixed_line, other, request_id=request_id), other)), 409)


def with_value(spectra, value):
    spectra = spectra.copy()
    spectra[1, 6] = value
    return spectra


MISTAKES = {
    "no values": (lambda f, s: json.dumps(f).encode(), "wrong_packed_length", "one zero byte"),
    "no zero byte": (lambda f, s: json.dumps(f).encode() + b"\n" + s.tobytes(), "invalid_request", "zero byte"),
    "doubles called floats": (lambda f, s: body(f, s.astype("<f8")), "wrong_packed_length", "packed.type"),
    "a replicate is missing": (lambda f, s: body(f, s[:2]), "wrong_packed_length", "Check replicates"),
    "a line end": (lambda f, s: body(f, s) + b"\r\n", "wrong_packed_length", "line end"),
    "big-endian": (lambda f, s: body(f, s.astype(">f4")), "wrong_byte_order", "little-endian"),
    "one NaN": (lambda f, s: body(f, with_value(s, np.nan)), "not_finite", "Channel 7 of packed replicate 2"),
    "only NaN": (lambda f, s: body(f, np.full_like(s, np.nan)), "not_finite", "Channel 1 of"),
    "infinity": (lambda f, s: body(f, with_value(s, -np.inf)), "not_finite", "Channel 7"),
    "spectra too": (lambda f, s: body(f | {"spectra": [[1]]}, s), "invalid_request", "only one"),
    "no layout": (lambda f, s: body(f | {"packed": None, "spectra": [[1]]}, s), "wrong_packed_length", "as packed"),
    "integers": (lambda f, s: body(f | {"packed": layout(s, type="int16")}, s), "invalid_request", "packed.type"),
    "a vast layout": (lambda f, s: body(f | {"packed": layout(s, channels=10**9)}, s), "invalid_request", "20000"),
    "rows for columns": (lambda f, s: body(f | {"packed": layout(s.T)}, s.T), "wrong_channel_count", "3 channels"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistake_is_named_and_stores_nothing(api, fixed_line, mistake):
    spectra, (make, code, words), sample = fresh_scan().astype("<f4"), MISTAKES[mistake], unique("s")
    problem(api.post(SINGLE, content=make(item(fixed_line, spectra, sample=sample), spectra)), 422, code, words)
    assert api.items("/v1/decisions", sample=sample) == []


@pytest.mark.parametrize("spoil", [lambda s: s.T, lambda s: with_value(s, 3e38)], ids=["by columns", "absurd"])
def test_values_that_cannot_be_told_from_a_faulty_scan_are_never_taken_at_face_value(api, fixed_line, spoil):
    spectra = fresh_scan().astype("<f4")
    [result] = ok(api.post(SINGLE, content=body(item(fixed_line, spectra), spoil(spectra))), 201)["results"]
    assert result["findings"]
    assert result["replicates_used"] < 3


def test_faulty_items_of_a_batch_fail_alone_and_shift_no_other_item(api, sql, fixed_line):
    scans = [fresh_scan().astype(each) for each in ("<f4", "<f4", "<f4", "<f8", "<f4")]
    scans[2] = with_value(scans[2], np.nan)
    items = [item(fixed_line, each) for each in scans]
    items[1]["lott"] = "L1"
    items.insert(3, fixed_line.body())
    answers = ok(api.post(BATCH, content=body({"measurements": items}, *scans)))["items"]
    assert [each["status"] for each in answers] == [201, 422, 422, 201, 201, 201]
    for answer, sent in ((answers[0], scans[0]), (answers[4], scans[3]), (answers[5], scans[4])):
        assert stored_bytes(sql, answer["measurement"]) == sent.tobytes()


@pytest.mark.parametrize("parse", BATCH_PARSERS)
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"packed": {"type": "float32"}}, r"measurements\[0\].packed.replicates"),
        ({"packed": "x" * 5000}, r"measurements\[0\].packed"),
        ({"packd": {}}, "describes 8 bytes of values, and 16 follow"),
    ],
)
def test_batch_whose_values_cannot_be_assigned_is_rejected_whole(parse, fault, words):
    spectra = np.ones((1, 2), "<f4")
    items = [{"sensor": "s", **fault}, {"sensor": "s", "packed": layout(spectra)}]
    with pytest.raises(InvalidInputError, match=words):
        parse(body({"measurements": items}, spectra, spectra), None)


SPECTRA = st.sampled_from(["<f4", "<f8"]).flatmap(
    lambda kind: arrays.arrays(
        kind, arrays.array_shapes(min_dims=2, max_dims=2, max_side=3), elements=st.floats(-(2**30), 2**30, width=32)
    )
)


@pytest.mark.parametrize("parse", BATCH_PARSERS)
@given(st.lists(st.tuples(SPECTRA, st.booleans()), max_size=6))
def test_every_valid_item_gets_exactly_its_own_bytes(parse, drawn):
    items = [{"sensor": "s" if is_valid else "", "packed": layout(each)} for each, is_valid in drawn]
    parsed = parse(body({"measurements": items}, *(each for each, _ in drawn)), None)
    found = [None if isinstance(each, InvalidInputError) else each.raw.pack() for each in parsed]
    assert found == [each.tobytes() if is_valid else None for each, is_valid in drawn]


@pytest.mark.parametrize("parse", [parsing.parse_measurement, parsing.parse_heavy_measurement])
@given(st.binary(min_size=16, max_size=16), st.sampled_from([np.ones((2, 2), "<f4"), np.ones((1, 2), "<f8")]))
def test_any_bytes_are_rejected_or_kept_as_finite_numbers(parse, values, like):
    with suppress(InvalidInputError):
        raw = parse(bytearray(body({"sensor": "s", "packed": layout(like)}) + values), None).raw
        assert np.isfinite(raw.spectra).all()
        assert raw.pack() == values


@pytest.mark.parametrize("value_type", ["float32", "float64"])
def test_client_packs_lists_and_arrays_of_any_memory_layout(service, sql, fixed_line, value_type):
    spectra = fresh_scan()
    sent = spectra.astype(value_type).tobytes()
    with Client(service.url, ADMIN_KEY) as client:
        for given_as in (spectra.tolist(), np.asfortranarray(spectra), spectra.astype(">f8"), list(spectra)):
            assert (
                stored_bytes(sql, client.measure(fixed_line.sensor, fixed_line.product, given_as, packed=value_type))
                == sent
            )
        answers = client.measure_batch([fixed_line.body(spectra), fixed_line.body(sensor="none")], packed=value_type)
        [plain] = client.measure_batch([fixed_line.body(spectra, lot=None)])
    assert [each["status"] for each in answers] == [201, 422]
    assert stored_bytes(sql, answers[0]["measurement"]) == sent
    assert stored_bytes(sql, plain["measurement"]) == spectra.tobytes()
    assert plain["measurement"]["request_id"]


@pytest.mark.parametrize(
    ("spectra", "value_type", "words"),
    [
        ([1.0, 2.0], "float32", "list of replicates"),
        ([["1"]], "float32", "list of numbers"),
        ([[1.0], [1.0, 2.0]], "float32", "same number"),
        ([], "float32", "at least one"),
        ([[1e60]], "float32", "too large"),
        ([[1.0]], True, "'float32' or 'float64'"),
    ],
)
def test_client_names_what_it_cannot_pack(spectra, value_type, words):
    for pack in (pack_measurement, lambda fields, kind: pack_batch([fields], kind)):
        with pytest.raises((TypeError, ValueError), match=words):
            pack({"sensor": "s", "spectra": spectra}, value_type)
