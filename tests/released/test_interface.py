import copy
import json

import pytest

from tests.released.compatibility import COMMITTED, breaking_changes, current_document

RELEASED = json.loads(COMMITTED.read_text())


def test_interface_breaks_no_client_of_the_committed_document():
    assert list(breaking_changes(RELEASED, current_document())) == []


def test_committed_document_has_all_that_was_added():
    assert list(breaking_changes(current_document(), RELEASED)) == [], "run: python -m tests.released.compatibility"


def schema(document, name):
    return document["components"]["schemas"][name]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d["paths"].pop("/v1/decisions"), "GET /v1/decisions: is gone"),
        (lambda d: d["paths"]["/v1/decisions"]["get"]["parameters"].pop(0), "product: is gone"),
        (lambda d: d["paths"]["/v1/decisions"]["get"]["x-roles"].pop(), "fewer roles"),
        (lambda d: d["paths"]["/v1/measurements"]["post"]["responses"].pop("200"), "200: application/json is gone"),
        (lambda d: schema(d, "DecisionOut")["properties"].pop("alpha"), "decisions[].alpha: is gone"),
        (lambda d: schema(d, "DecisionOut")["properties"]["alpha"].update(type="string"), "the type changed"),
        (lambda d: schema(d, "MeasurementOut")["required"].remove("id"), "id: is now optional"),
        (lambda d: schema(d, "MeasurementOut")["properties"]["verdict"]["enum"].append("maybe"), "the values changed"),
        (lambda d: schema(d, "MeasurementIn")["required"].append("lot"), "lot: is now required"),
        (lambda d: schema(d, "LimitIn")["properties"]["kind"]["enum"].pop(), "the values changed"),
        (lambda d: schema(d, "LimitIn")["properties"]["alpha"].update(maximum=0.2), "maximum is now 0.2"),
        (lambda d: schema(d, "LimitIn")["properties"]["alpha"].update(default=0.01), "default changed"),
    ],
)
def test_check_notices_each_kind_of_break(change, words):
    changed = copy.deepcopy(RELEASED)
    change(changed)
    assert any(words in each for each in breaking_changes(RELEASED, changed))


def test_check_lets_additions_pass():
    changed = copy.deepcopy(RELEASED)
    for name in ("MeasurementIn", "MeasurementOut"):
        schema(changed, name)["properties"]["shift"] = {"type": "string"}
    schema(changed, "LimitIn")["properties"]["alpha"]["maximum"] = 0.9
    assert list(breaking_changes(RELEASED, changed)) == []
