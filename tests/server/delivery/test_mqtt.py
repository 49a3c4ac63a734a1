"""The MQTT bridge is tested against Mosquitto. The service connects with TLS and a password."""

import json
import subprocess
import time
from types import SimpleNamespace

import pytest

from assayline.client import pack_measurement
from assayline.core.settings import Settings
from assayline.server.delivery.mqtt.connection import BrokerConnection, topic_level
from tests.support.api import ok, unique
from tests.support.laboratory import Checked
from tests.support.manual import run_page
from tests.support.needs import program
from tests.support.oversized import keys, peak_growth, repeated
from tests.support.processes import broker_in, running
from tests.support.receivers import PASSWORD, Subscriber
from tests.support.servers import free_port, wait_for
from tests.support.simulated import scan


def secure_broker(folder, port):
    certificate, key, passwords = folder / "broker.crt", folder / "broker.key", folder / "passwords"
    names = ["-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", *names]
    subprocess.run(command, check=True, capture_output=True)
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", passwords, "plant", PASSWORD], check=True)
    tls = [f"listener {port} 127.0.0.1", f"certfile {certificate}", f"keyfile {key}"]
    return broker_in(folder, f"password_file {passwords}", *tls), certificate


@pytest.fixture(scope="module")
def plant(api, database_url, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("broker"), free_port()
    broker, certificate = secure_broker(folder, port)
    settings = {"database_url": database_url, "mqtt_url": f"mqtts://127.0.0.1:{port}", "mqtt_ca_file": certificate}
    settings |= {"mqtt_username": "plant", "mqtt_password": PASSWORD, "mqtt_key": api.new_key("gateway")["key"]}
    with (
        broker,
        Subscriber(broker, "scada", "assayline/#", username="plant") as scada,
        running("deliver", folder / "log", **settings) as process,
    ):
        wait_for(lambda: scada.under("status") == ["online"])
        yield SimpleNamespace(
            scada=scada, checked=Checked.new(api), process=process, settings=settings, folder=folder, broker=broker
        )


def of(plant, prefix, request_id):
    return [each for each in plant.scada.under(prefix) if each["request_id"] == request_id]


def test_message_is_stored_once_however_often_it_comes_and_its_decision_is_published(api, plant):
    body = plant.checked.body(79, request_id=unique("r"))
    for _ in range(2):
        plant.scada.post(body, f"assayline/measurements/{body['sensor']}/anything")
    wait_for(lambda: len(of(plant, "receipts/", body["request_id"])) == 2)
    [stored] = [each for each in api.whole_feed(sensor=body["sensor"]) if each["request_id"] == body["request_id"]]
    receipts = of(plant, f"receipts/{body['sensor']}", body["request_id"])
    assert {(each["status"], each["id"]) for each in receipts} == {(200, stored["id"]), (201, stored["id"])}
    assert wait_for(lambda: of(plant, f"decisions/{body['product']}/{body['sensor']}", body["request_id"])) == [stored]


def test_packed_message_is_stored_and_a_truncated_one_is_named_in_its_error(plant, line):
    whole, cut = (line.body(scan(79), request_id=unique("r")) for _ in range(2))
    plant.scada.post(pack_measurement(cut)[:-4])
    plant.scada.post(pack_measurement(whole))
    [receipt] = wait_for(lambda: of(plant, f"receipts/{whole['sensor']}", whole["request_id"]))
    [error] = of(plant, f"errors/{cut['sensor']}", cut["request_id"])
    assert (receipt["verdict"], error["error"]["code"]) == ("non_compliant", "wrong_packed_length")


def test_bad_messages_get_errors_and_block_nothing(plant):
    body = plant.checked.body(82, request_id=unique("r"))
    bad = [
        b"",
        b"{\xff",
        b"[" * 5000,
        body | {"request_id": None},
        body | {"sensor": "a/#\0"},
        body | {"product": "x", "request_id": "other"},
    ]
    earlier = len(plant.scada.under("errors"))
    for each in (*bad, body):
        plant.scada.post(each)
    wait_for(lambda: of(plant, "receipts/", body["request_id"]))
    codes = [each["error"]["code"] for each in plant.scada.under("errors")[earlier:]]
    assert codes == [*["invalid_request"] * 3, "missing_request_id", "invalid_request", "unknown_product"]
    assert of(plant, "errors/a%2F%23%00", body["request_id"])


def test_oversized_messages_get_errors_that_name_them_in_bounded_memory(plant):
    body = plant.checked.body(82, request_id=unique("r"))
    sensor, start = body["sensor"], b'{"request_id":"%s",' % body["request_id"].encode()
    with peak_growth(plant.process.pid) as growth:  # Newer brokers take at most 2 MB by default.
        plant.scada.post(start + b'"spectra":%s}' % repeated(b"[[0]]", 1_900_000), f"assayline/measurements/{sensor}")
        plant.scada.post(start + keys(1_900_000)[1:], f"assayline/state/{sensor}")
        plant.scada.post(body)
        wait_for(lambda: of(plant, "receipts/", body["request_id"]))
    measurement, state = (each["error"]["detail"] for each in of(plant, f"errors/{sensor}", body["request_id"]))
    assert "at most 200 items" in measurement
    assert "fields" in state
    assert growth.megabytes < 100


def test_topic_binds_the_sensor_and_errors_come_back_under_it(api, plant):
    body, topic = plant.checked.body(82, request_id=unique("r")), unique("Probe")
    plant.scada.post(body, f"assayline/measurements/{topic}")
    plant.scada.post(json.dumps(body).replace("82.0", "NaN").encode(), f"assayline/measurements/{topic}")
    wait_for(lambda: len(of(plant, f"errors/{topic}", body["request_id"])) == 2)
    codes = [each["error"]["code"] for each in of(plant, f"errors/{topic}", body["request_id"])]
    assert codes == ["wrong_sensor", "not_finite"]


def test_names_stay_one_level_of_a_topic_and_alarms_are_published(api, plant):
    assert topic_level("a/b+#$%é\u2028 x") == "a%2Fb%2B%23%24%25é%E2%80%A8 x"
    sensor, product = api.new_sensor(name=unique("hall/#")), plant.checked.line.product
    ok(api.post("/v1/line-alarms", json={"product": product, "raise_at": 1, "of_last": 1}))
    plant.checked.measure(79, sensor=sensor)
    [alarm] = wait_for(lambda: plant.scada.under(f"alarms/{product}/{topic_level(sensor)}"))
    assert (alarm["type"], alarm["sensor"]) == ("line_alarm.raised", sensor)


def test_example_for_gateway_authors_gets_its_receipt(service, plant, tmp_path):
    program("mosquitto_pub")
    broker = f"-h 127.0.0.1 -p {plant.broker.port} -u plant -P {PASSWORD}"
    output = run_page("docs/gateways.md", service, tmp_path, BROKER=broker)
    assert output.count("compliant") >= 4
    assert '"request_id":"probe-7/000124"' in output


def test_wrong_password_or_unknown_certificate_gives_no_connection(plant):
    for change, words in (
        ({"mqtt_password": "wrong"}, "Not authorized"),
        ({"mqtt_ca_file": None}, "CERTIFICATE_VERIFY"),
        ({"mqtt_certificate_file": plant.settings["mqtt_ca_file"]}, "CERTIFICATE_FILE cannot be used"),
    ):
        with (
            pytest.raises(OSError, match=words),
            BrokerConnection(Settings(**plant.settings | change, mqtt_client_id="other")),
        ):
            pass


def test_message_is_not_acknowledged_before_its_commit_and_the_will_tells_of_a_crash(api, plant, sql):
    body = plant.checked.body(82, request_id=unique("r"))
    waiting = "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE '%WITH live AS%'"
    with sql.transaction():
        sql.execute("SELECT FROM generation FOR UPDATE")
        plant.scada.post(body)
        [[pid]] = wait_for(lambda: sql.execute("SELECT pg_stat_clear_snapshot()") and sql.execute(waiting).fetchall())
        time.sleep(0.2)
        plant.process.kill()
        sql.execute("SELECT pg_terminate_backend(%s, 5000)", [pid])
    wait_for(lambda: plant.scada.under("status")[-1] == "offline")
    with running("deliver", plant.folder / "log", **plant.settings):
        [receipt] = wait_for(lambda: of(plant, "receipts/", body["request_id"]))
    assert receipt["status"] == 201
