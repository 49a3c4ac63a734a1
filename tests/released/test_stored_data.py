"""What each format's release stored must open whole. The files here hold simulated data, and never change.

schema-N.zip is a backup of a database with that schema, and schema-N.json has what its service answered. If the
database has an archive, its folder is schema-N-archive.
"""

import json
from pathlib import Path
from typing import get_args, get_type_hints
from uuid import UUID

import pytest
from fastapi.testclient import TestClient

from assayline.chemometrics import Limit, SpectralModel, from_document, solve_thresholds
from assayline.core.backup import restore
from assayline.core.database import Database
from assayline.core.settings import Settings
from assayline.production.sensor_state.lookup import CORRECTION_ADAPTER
from assayline.registry.calibrations.fit_job import fit_calibration
from assayline.server.app import create_app
from tests.support.api import ADMIN_KEY, ok

HERE = Path(__file__).parent


def assert_holds(now, then, where=""):
    """Fields may have been added since. What is worked out anew differs in its last digit between processors."""
    if isinstance(then, dict):
        for name in then:
            assert_holds(now[name], then[name], f"{where}.{name}")
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, f"{where}[]")
    else:
        assert now == (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then), where


@pytest.mark.parametrize("number", range(1, max(get_args(get_type_hints(SpectralModel)["format"])) + 1))
def test_model_documents_of_each_format_give_what_they_gave(number):
    for case in json.loads((HERE / f"models-format-{number}.json").read_text()):
        assessment = from_document(json.dumps(case["document"])).assess(case["replicates"])
        assert list(assessment[:4]) == pytest.approx(case["accepted, predicted, t2, q"])


def decided(line, predicted):
    decision = solve_thresholds(Limit("maximum", line.mean), line).decide(predicted)
    return [line.estimate(predicted), decision.concentration, decision.upper.cd_alpha, decision.upper.cd_beta]


def test_accuracy_lines_of_format_2_models_and_corrections_decide_as_they_did():
    for case in json.loads((HERE / "models-format-2.json").read_text()):
        line, predicted = (
            from_document(json.dumps(case["document"])).lines.cross_validated,
            case["accepted, predicted, t2, q"][1],
        )
        assert decided(line, predicted) == pytest.approx(case["decided"])
    for case in json.loads((HERE / "corrections-format-2.json").read_text()):
        line = CORRECTION_ADAPTER.validate_json(json.dumps(case["document"])).line
        assert decided(line, case["predicted"]) == pytest.approx(case["decided"])


@pytest.mark.parametrize("backup", sorted(HERE.glob("schema-*.zip")), ids=lambda path: path.stem)
def test_database_of_each_schema_is_upgraded_and_goes_on_working(new_database, backup):
    database, then = Database(url := new_database()), json.loads(backup.with_suffix(".json").read_text())
    restore(database, backup)
    database.close()
    with TestClient(create_app(Settings(database_url=url)), headers={"Authorization": f"Bearer {ADMIN_KEY}"}) as api:
        for path, answer in then["answers"].items():
            assert_holds(ok(api.get(path)), answer, path)
        for measurement in ok(api.get("/v1/decisions"))["items"]:
            assert ok(api.get(f"/v1/measurements/{measurement['id']}/reproduction"))["differences"] == []
        ok(api.post("/v1/measurements", json=then["request"]), 200)
        first = ok(api.get("/v1/calibrations"))["items"][0]["id"]
        made = ok(api.post(f"/v1/calibrations/{first}/recalibrate", data={"wait": 0}), 202)["id"]
        fit_calibration(api.app.state.database, UUID(made), 0, 1)
        ok(api.post(f"/v1/calibrations/{made}/activate"))
        assert ok(api.get("/v1/lots"))["items"][0]["lot"] == "L1"
        assert (
            ok(api.post("/v1/measurements", json={**then["request"], "request_id": None}), 201)["verdict"]
            == "compliant"
        )
