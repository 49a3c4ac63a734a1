import json
import re
import socket

from tests.support.api import ADMIN_KEY, ok, problem, unique
from tests.support.servers import wait_for


def test_log_is_json_with_the_request_id_and_users_text_cannot_forge_a_line(api, service):
    identifier, key = unique("trace"), ok(api.post("/v1/keys", json={"name": 'x", "level": "error', "role": "reader"}))
    headers = {"X-Request-ID": identifier, "Authorization": f"Bearer {key['key']}"}
    response = api.post("/v1/limits/%0A%7B%22forged%22%7D/retire", headers=headers)
    assert response.headers["x-request-id"] == identifier
    wait_for(lambda: identifier in service.output)
    entries = [json.loads(line) for line in service.output.splitlines() if not line.startswith("Serving")]
    [entry] = [each for each in entries if each.get("request_id") == identifier]
    assert (
        entry.items()
        >= {"level": "info", "route": "/v1/limits/{limit_id}/retire", "status": 403, "caller": key["name"]}.items()
    )
    assert "forged" not in service.output


def test_every_answer_has_an_id_and_unknown_routes_are_problems_too(api):
    response = api.get("/v2/nothing", headers={"X-Request-ID": "no spaces allowed"})
    problem(response, 404, "not_found")
    assert response.headers["x-request-id"].isalnum()
    problem(api.delete("/v1/decisions"), 405)
    problem(api.get("/v1/measurements"), 405)


def test_metrics_count_requests_by_route_and_measurements_by_verdict(api, line):
    ok(api.measure(line))
    text = api.get("/metrics").text
    assert f'assayline_measurements_total{{product="{line.product}",verdict="compliant"}} 1.0' in text
    assert 'assayline_request_seconds_count{method="POST",route="/v1/measurements",status="201"}' in text


def test_answers_without_a_body_interim_ones_and_pipelined_ones_all_arrive(service, fixed_line):
    body, key = json.dumps(fixed_line.body()).encode(), f"Authorization: Bearer {ADMIN_KEY}"
    head = f"POST /v1/measurements HTTP/1.1\r\nHost: x\r\n{key}\r\nContent-Length: {len(body)}\r\nExpect: 100-continue"
    with socket.create_connection(("127.0.0.1", service.port), timeout=20) as connection:
        connection.sendall(f"{head}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        later = b"HEAD /docs HTTP/1.1\r\nHost: x\r\n\r\nHEAD /nothing HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n"
        connection.sendall(body + later)
        answers = connection.makefile("rb").read()
    assert re.findall(rb"HTTP/1.1 (\d+)", answers) == [b"201", b"405", b"404"]
