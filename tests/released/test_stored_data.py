"""What each format's release stored must open whole. The files here hold simulated data, and never change.

schema-N.zip is a backup of a database with that schema, and schema-N.json has what its service answered.
"""

import json
from pathlib import Path
from typing import get_args, get_type_hints

import pytest

from assayline.chemometrics import PlsModel, from_document
from assayline.core.backup import restore
from assayline.core.database import Database
from benchmarks.processes import Service
from tests.support.api import Api, ok

HERE = Path(__file__).parent


def assert_holds(now, then, where=""):
    """Fields may have been added since."""
    if isinstance(then, dict):
        for name in then:
            assert_holds(now[name], then[name], f"{where}.{name}")
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, f"{where}[]")
    else:
        assert now == then, where


@pytest.mark.parametrize("number", range(1, max(get_args(get_type_hints(PlsModel)["format"])) + 1))
def test_model_documents_of_each_format_give_what_they_gave(number):
    for case in json.loads((HERE / f"models-format-{number}.json").read_text()):
        assessment = from_document(json.dumps(case["document"])).assess(case["replicates"])
        assert list(assessment[:4]) == pytest.approx(case["accepted, predicted, t2, q"])


@pytest.mark.parametrize("backup", sorted(HERE.glob("schema-*.zip")), ids=lambda path: path.stem)
def test_database_of_each_schema_is_upgraded_and_goes_on_working(new_database, backup):
    database, then = Database(url := new_database()), json.loads(backup.with_suffix(".json").read_text())
    restore(database, backup)
    database.close()
    with Service(database_url=url) as service, Api(service.url) as api:
        for path, answer in then["answers"].items():
            assert_holds(ok(api.get(path)), answer, path)
        for measurement in api.items("/v1/decisions"):
            assert ok(api.get(f"/v1/measurements/{measurement['id']}/reproduction"))["differences"] == []
        ok(api.post("/v1/measurements", json=then["request"]), 200)
        ok(api.activate(ok(api.recalibrate(api.items("/v1/calibrations")[0]), 201)))
        assert (
            ok(api.post("/v1/measurements", json={**then["request"], "request_id": None}), 201)["verdict"]
            == "compliant"
        )
