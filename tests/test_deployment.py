"""The compose file, the broker's settings, the systemd units and the manual's nginx example, with the real programs."""

import os
import re
import shlex
import shutil
import socket
import ssl
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pytest
import yaml

from assayline.core.settings import Settings
from tests.support.api import ADMIN_KEY, Api, ok
from tests.support.manual import ROOT
from tests.support.needs import program
from tests.support.servers import Service, clean_environment, free_port, wait_for
from tests.support.simulated import as_csv, butter

MANUAL = (ROOT / "docs/running.md").read_text()
SETTINGS = {f"ASSAYLINE_{name.upper()}" for name in Settings.model_fields}
FIXED = {"ASSAYLINE_DATABASE_URL", "ASSAYLINE_DATA_DIR", "ASSAYLINE_POSTGRES_BIN"}


def block(language):
    return re.search(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


@contextmanager
def running(command, port=None, **options):
    """Run a program, and wait until it listens on `port` of loopback."""

    def listens():
        assert process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            if port:
                wait_for(listens)
            yield process
        finally:
            process.terminate()


def composed(folder, **variables):
    """Return the services as docker-compose resolves them from a .env file."""
    shutil.copy(ROOT / "docker-compose.yml", folder)
    lines = [f"{name}={value}\n" for name, value in {"POSTGRES_PASSWORD": "secret", **variables}.items()]
    (folder / ".env").write_text("".join(lines))
    command = [program("docker-compose"), "--profile", "mqtt", "config"]
    return yaml.safe_load(subprocess.check_output(command, cwd=folder, env={"PATH": os.environ["PATH"]}))["services"]


def test_compose_passes_every_setting_and_keeps_the_certificate(tmp_path):
    given = {name: f"value-of-{name}" for name in {*SETTINGS - FIXED, "SSL_CERT_FILE"}}
    service = composed(tmp_path, **given)["service"]
    assert given.items() <= service["environment"].items()
    assert "4840" in str(service["ports"])
    assert re.search(r"ASSAYLINE_DATA_DIR=(\S+)", (ROOT / "Dockerfile").read_text())[1] in str(service["volumes"])


def test_compose_without_settings_gives_the_defaults_on_loopback(tmp_path, monkeypatch):
    services, defaults = composed(tmp_path), Settings().model_dump()
    for name, value in services["service"]["environment"].items():
        monkeypatch.setenv(name, value) if name in SETTINGS else None
    changed = {name for name, value in Settings().model_dump().items() if value != defaults[name]}
    assert changed == {"database_url", "mqtt_username"}
    assert services["service"]["environment"].get("SSL_CERT_FILE") is None
    assert all("127.0.0.1" in str(port) for each in services.values() for port in each.get("ports", []))


def test_broker_takes_its_settings_and_keeps_a_large_message_for_an_absent_subscriber(tmp_path):
    port, settings = free_port(), (ROOT / "mosquitto.conf").read_text()
    settings = settings.replace("listener 1883", f"listener {port} 127.0.0.1").replace("/mosquitto/data", str(tmp_path))
    (tmp_path / "mosquitto.conf").write_text(f"{settings}user {psutil.Process().username()}\n")
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", tmp_path / "passwords", "user", "secret"], check=True)
    common = ["-h", "127.0.0.1", "-p", str(port), "-u", "user", "-P", "secret", "-t", "large", "-q", "1"]
    subscribe, message = [program("mosquitto_sub"), *common, "-c", "-i", "absent", "-N"], b"x" * 3_000_000
    with running([program("mosquitto", "/usr/sbin/mosquitto"), "-c", tmp_path / "mosquitto.conf"], port):
        subprocess.run([*subscribe, "-E"], check=True, timeout=30)
        subprocess.run([program("mosquitto_pub"), *common, "-s"], input=message, check=True, timeout=30)
        assert subprocess.check_output([*subscribe, "-C", "1"], timeout=30) == message


def test_nginx_example_carries_uploads_and_the_console_over_tls(service, tmp_path):
    port, certificate = free_port(), tmp_path / "assayline.crt"
    command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=127.0.0.1"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", tmp_path / "assayline.key"]
    subprocess.run(command, check=True, capture_output=True)
    server = block("nginx").replace("listen 443", f"listen 127.0.0.1:{port}").replace("/etc/ssl", str(tmp_path))
    folders = "".join(f"{name}_temp_path {name};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {} "
        f"http {{ access_log off; {folders} {server.replace('http://127.0.0.1:8000', service.url)} }}"
    )
    url, trusted = f"https://127.0.0.1:{port}", ssl.create_default_context(cafile=certificate)
    nginx = [program("nginx", "/usr/sbin/nginx"), "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
    with running(nginx, port), httpx.Client(base_url=url, verify=trusted, trust_env=False, timeout=120) as client:
        files, key = {"file": ("large.csv", as_csv(butter(500)))}, {"Authorization": f"Bearer {ADMIN_KEY}"}
        assert len(files["file"][1]) > 2**20, "nginx's own limit"
        assert ok(client.post("/v1/files/preview", files=files, headers=key))["samples"] == 500
        form = {"key": ADMIN_KEY, "_form": "sign-in"}
        signed_in = client.post("/console/sign-in", data=form, headers={"Origin": url}, follow_redirects=True)
        assert ("Sign out" in signed_in.text, str(signed_in.url)) == (True, f"{url}/console")
        assert "Secure" in signed_in.history[0].headers["set-cookie"]


def unit(name, folder):
    """Return a unit with this installation's program, and with its data in `folder`."""
    text = (ROOT / "systemd" / name).read_text().replace("/opt/assayline/bin", str(Path(sys.executable).parent))
    return re.sub(r"/var/lib/[\w-]+", str(folder), text)


def command_of(text, variables):
    """Return a unit's command as systemd expands it: ${NAME} is one word, and $NAME is split into words."""
    line = re.search(r"^ExecStart=(.*)", text, re.MULTILINE)[1].replace("%i", "intake")
    line = re.sub(r"\$\{(\w+)\}", lambda found: shlex.quote(variables[found[1]]), line)
    return shlex.split(re.sub(r"\$(\w+)", lambda found: variables[found[1]], line))


@pytest.mark.parametrize("name", ["assayline.service", "assayline-gateway@.service"])
def test_systemd_finds_no_fault_in_a_unit(tmp_path, name):
    (tmp_path / name).write_text(unit(name, tmp_path))
    done = subprocess.run([program("systemd-analyze"), "verify", tmp_path / name], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "assayline" in line]) == (0, [])


@pytest.mark.slow
def test_commands_of_the_units_post_a_file_and_stop_cleanly(tmp_path):
    *serve, subcommand = command_of(unit("assayline.service", tmp_path), {})
    assert subcommand == "serve"
    with Service(command=serve, data_dir=tmp_path / "data", admin_key=ADMIN_KEY) as service, Api(service.url) as api:
        variables = dict(line.split("=", 1) for line in block("ini").splitlines())
        (folder := tmp_path / Path(variables["FOLDER"]).name).mkdir()
        variables |= {
            "ASSAYLINE_URL": service.url,
            "ASSAYLINE_KEY": api.new_key("gateway")["key"],
            "FOLDER": str(folder),
        }
        api.new_sensor(name=variables["SENSOR"])
        ok(api.post(f"/v1/sensors/{variables['SENSOR']}/state", json={"product": api.new_line().product}))
        (folder / "scan.csv").write_text(as_csv(butter(1)))
        command = command_of(unit("assayline-gateway@.service", tmp_path), variables)
        with running(command, env=clean_environment() | variables) as gateway:
            wait_for(lambda: api.items("/v1/decisions", sensor=variables["SENSOR"]))
        service.process.terminate()
        assert (gateway.returncode, service.process.wait(60), service.descendants()) == (0, 0, [])
