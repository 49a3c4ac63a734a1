"""The bytes that the database needs for a measurement of three spectra of 125 channels, with one limit."""

import json
from uuid import uuid4

from assayline.client import pack_batch
from benchmarks.serving import ours

BATCHES, BATCH = 30, 1000
SIZES = (
    "SELECT pg_total_relation_size('measurements'), pg_total_relation_size('spectra'),"
    " (pg_current_wal_lsn() - '0/0')::bigint"
)
CASES = {
    "JSON": lambda bodies: json.dumps({"measurements": bodies}),
    "packed float32": pack_batch,
    "packed float32, with a lot and a UUID as request_id": lambda bodies: pack_batch(
        [each | {"lot": "L2026-017", "request_id": str(uuid4())} for each in bodies]
    ),
}


def bytes_each(encode):
    """Return the growth of the decisions, of the spectra and of the write-ahead log, for each measurement sent."""
    with ours.running() as assayline:  # In a used database, the rows would fill the gaps that larger ones have left.
        [before] = assayline.sql(SIZES)
        for _ in range(BATCHES):
            answer = assayline.admin.post("/v1/measurements/batch", content=encode(ours.bodies(BATCH)))
            assert {each["status"] for each in answer.json()["items"]} == {201}
        [after] = assayline.sql(SIZES)
    return [(new - old) / (BATCHES * BATCH) for old, new in zip(before, after, strict=True)]


def run(targets):
    sizes = {name: bytes_each(encode) for name, encode in CASES.items()}
    print("\n| Sent as | Decisions | Spectra | Together, with indexes | WAL |\n|---|---|---|---|---|")
    for name, (decisions, spectra, log) in sizes.items():
        print(f"| {name} | {decisions:.0f} | {spectra:.0f} | {decisions + spectra:.0f} | {log:.0f} |")
    targets.check("bytes stored for packed float32 spectra", sum(sizes["packed float32"][:2]), at_most=3000)
