"""The demo, and the examples of /docs, which are written for it."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from assayline.server.demo.butter import example_measurement
from tests.support.api import Api, ok
from tests.support.browser import chromium, outside_requests
from tests.support.laboratory import Checked
from tests.support.servers import Server, clean_environment, free_port, wait_for


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    port = free_port()
    command = [sys.executable, "-m", "assayline", "demo", "--port", port, "--pace", 0]
    environment = clean_environment(database_url="postgresql://127.0.0.1:1/must-not-be-used") | {"COLUMNS": "200"}
    with Server(command, port, "/health/ready", env=environment, cwd=tmp_path_factory.mktemp("demo")) as server:
        found = wait_for(lambda: re.search(r"API: +(\S+)\n.*key: +(\S+)\n.*file: +(.+)\n", server.output), 400)
        with Api(server.url, found[2]) as api:
            [console] = re.findall(r"Console: +(\S+)", server.output)
            yield SimpleNamespace(
                output=server.output, console=console, docs=found[1], key=found[2], file=Path(found[3]), api=api
            )
        assert (server.interrupt(), server.descendants()) == (0, [])
        assert "Traceback" not in server.output


def test_demo_says_it_is_simulated_and_shows_every_verdict(demo):
    assert "simulated" in demo.output.splitlines()[0]
    verdicts = [each["verdict"] for each in demo.api.items("/v1/decisions", lot="simulated")]
    assert (
        verdicts
        == ["compliant"] * 7 + ["non_compliant"] * 3 + ["compliant"] * 2 + ["indeterminate"] + ["compliant"] * 2
    )
    assert (
        re.findall(r"S-\d+ .* (\S+)$", demo.output.lower().replace("s-", "S-").replace("non-", "non_"), re.M)
        == verdicts
    )
    assert "unlike the product" in demo.output
    assert re.findall(r"Status: (\w+)", demo.output) == ["ok", "action", "ok"]
    [lot] = demo.api.items("/v1/lots", lot="simulated-3")
    assert (lot["verdict"], lot["disposition"], lot["measurements"], lot["voided"]) == ("compliant", "released", 12, 1)
    assert "are unassessed, and join no lot" in demo.output


def example_body(operation, schemas, files):
    """Return the form values that Swagger UI fills in, with a file wherever one is required."""
    media_type, content = next(iter(operation["requestBody"]["content"].items()))
    schema = schemas[content["schema"].get("anyOf", [content["schema"]])[0]["$ref"].rpartition("/")[2]]
    if media_type == "application/json":
        return {"json": schema["examples"][0]}
    fields = {name: field["examples"][0] for name, field in schema["properties"].items() if "format" not in field}
    return {"data": fields, "files": {name: files[name] for name in schema.get("required", []) if name in files}}


def first_samples(file):
    """Keep only thirty samples, so that the fit is quick."""
    return b"".join(file.read_bytes().splitlines(keepends=True)[:91])


def prepare(api, method, path, ids, examples, spare):
    """Make what a route needs just before it is called, and put its id into `ids` or `examples`."""
    if "{lab_result_id}" in path:  # A value can be withdrawn or confirmed only once.
        mistyped = {"product": "butter", "sample": "L-028", "analyte": "moisture", "value": 51.2}
        ids["lab_result_id"] = ok(api.post("/v1/lab-results", json=mistyped))["id"]
    if "{derived_id}" in path:
        ids["derived_id"] = api.items("/v1/derived-analytes")[0]["id"]
    if path.endswith(("/rename", "/retire", "/reinstate")) and "{name}" in path:  # Later examples need the demo's own.
        examples["name"] = spare.product if "/products/" in path else spare.sensor
    if (method, path) == ("post", "/v1/grab-samples"):  # A sample needs a scan since the last changeover.
        ok(api.post("/v1/measurements", json=example_measurement()))


@pytest.mark.slow
def test_every_route_has_a_summary_and_an_example_that_runs(demo):
    api = demo.api
    document, calibration = ok(api.get("/openapi.json")), api.items("/v1/calibrations")[0]
    design = ok(api.post("/v1/studies/acquisition-design", json={"factors": [{"name": "scans", "low": 1, "high": 9}]}))
    ok(api.post("/v1/measurements", json=example_measurement() | {"sensor": api.new_sensor()}))
    sheet = "run,response\n" + "\n".join(f"{run['run']},{run['inner']}" for run in design["runs"])
    Checked.new(api).analyse([0.8])
    ids = {
        "calibration_id": calibration["id"],
        "limit_id": ok(api.set_limit("butter"))["id"],
        "measurement_id": api.items("/v1/decisions")[0]["id"],
        "key_id": api.new_key("reader")["id"],
        "refit_id": api.items("/v1/refits")[0]["id"],
        "correction_id": api.items("/v1/corrections")[0]["id"],
        "replay_id": ok(api.post("/v1/replays", json={"product": "butter", "analyte": "fat"}))["id"],
        "user": "night shift lead",
        "design_id": design["id"],
        "study_id": design["id"],
        "alarm_id": api.items("/v1/alarms", open=True)[0]["id"],
    }
    files = {"file": first_samples(demo.file), "model": api.get(f"/v1/calibrations/{calibration['id']}/model").content}
    failures, spare = [], api.new_line()
    for path, operations in document["paths"].items():
        # The demo allows no webhook, and has no second admin. The tests of those features run such requests.
        if path.startswith(("/v1/webhooks", "/v1/approvals/")):
            continue
        for method, operation in operations.items():
            assert operation["summary"] != operation["operationId"].replace("_", " ").title(), "a generated summary"
            examples = {
                each["name"]: each["schema"]["examples"][0]
                for each in operation.get("parameters", [])
                if "examples" in each["schema"]
            }
            prepare(api, method, path, ids, examples, spare)
            url = path.format(**ids, **examples)
            query = {name: value for name, value in examples.items() if f"{{{name}}}" not in path}
            body = (
                example_body(operation, document["components"]["schemas"], files) if "requestBody" in operation else {}
            )
            if path.endswith("/analysis"):
                body["files"] = {"responses": sheet}
            if path.endswith("/capability/samples"):
                body["json"] |= {"calibration_id": calibration["id"]}
            if path.endswith("/cancel"):
                url = path.format(calibration_id=ok(api.upload(files["file"], preprocessing="auto", wait=0))["id"])
            response = api.request(method, url, params=query, **body)
            if not response.is_success or str(response.status_code) not in operation["responses"]:
                failures.append(f"{method} {path}: {response.status_code} {response.text}")
    assert not failures, "\n".join(failures)


@pytest.mark.slow
def test_printed_link_opens_the_console_and_an_upload_in_swagger_calibrates_with_no_outside_request(demo):
    with chromium() as page:
        page.goto(demo.console)
        expect(page.locator(".tile", has_text="line-1")).to_contain_text("butter", timeout=30_000)
        assert demo.key not in page.url
        page.goto(demo.docs)
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".modal-ux input").fill(demo.key)
        page.locator(".modal-ux button.authorize").click()
        page.locator(".modal-ux .btn-done").click()

        operation = page.locator("#operations-Calibrations-create_calibration")
        operation.locator(".opblock-summary-control").click()
        operation.locator('tr[data-property-name="file"] input[type=file]').set_input_files(
            {"name": "butter.csv", "mimeType": "text/csv", "buffer": first_samples(demo.file)}
        )
        operation.locator('tr[data-property-name="product"] input[type=text]').fill("from the browser")
        operation.get_by_role("button", name="Execute").click()
        expect(operation.locator(".live-responses-table tbody .response-col_status")).to_have_text(
            "201", timeout=90_000
        )

    [calibration] = demo.api.items("/v1/calibrations", product="from the browser")
    assert (calibration["status"], calibration["analyte"], calibration["data"]["samples"]) == ("ready", "fat", 30)
    assert calibration["options"] == demo.api.items("/v1/calibrations")[0]["options"], "the page changed a default"
    assert outside_requests(page, demo.docs.removesuffix("/docs")) == []
