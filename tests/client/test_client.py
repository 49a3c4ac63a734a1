import json
import ssl
import subprocess
import sys
from datetime import UTC, datetime

import pytest
from typer.testing import CliRunner

from assayline.cli import app
from assayline.client import ApiError, Client
from assayline.client.transport import trusted_authorities
from tests.support.api import ADMIN_KEY, unique
from tests.support.needs import program
from tests.support.servers import clean_environment, free_port
from tests.support.simulated import RECIPE, as_csv, butter, fresh_scan, scan


@pytest.fixture
def run(service):
    def command(*arguments, status=0, columns="200"):
        environment = {"ASSAYLINE_URL": service.url, "ASSAYLINE_KEY": ADMIN_KEY, "COLUMNS": columns}
        done = CliRunner().invoke(app, list(map(str, arguments)), env=environment, catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done.output

    return command


def test_commands_do_the_whole_job_readably_and_as_json(run, api, tmp_path):
    product, sensor, file = unique("[bold]butter"), unique("probe"), tmp_path / "butter.csv"
    file.write_text(as_csv(butter()))
    subject = ["--product", product, "--analyte", "fat"]
    assert "no version" in run("activate", *subject, status=1)
    assert "fit to decide" in run("calibrate", file, *subject, "-o", f"preprocessing={RECIPE}")
    assert "Error" in run("calibrate", file, *subject, "-o", "preprocessing=range(1,2)", status=1)
    assert f"fat in {product}" in run("activate", *subject)
    assert "is being fitted" in run("cancel", *subject, status=1)
    assert "is ready" in run("cancel", *subject, "--version", 1, status=1)
    assert "Send these 12 of 40 samples" in run("choose", file, "--count", 12)
    assert "in the calibration already" in run("choose", file, "--count", 12, *subject, status=1)
    assert "CDα" in run("limit", *subject, "--minimum", 79, "--replicates", 3)
    revised = json.loads(run("limit", *subject, "--minimum", 80, "--json"))
    assert api.items("/v1/limits", product=product) == [revised]
    assert (revised["revision"], revised["replicates"]) == (2, 3)
    run("limit", *subject, "--minimum", 80, "--maximum", 85, status=2)
    run("sensor", sensor)
    run("measure", file, "--sensor", sensor, "--product", product, "--lot", "L1")
    lines = run("decisions", "--product", product, "--json").splitlines()
    assert list(map(json.loads, lines)) == api.whole_feed(product=product) != []
    assert len(run("decisions", "--product", product).splitlines()) == 40
    assert run("decisions", "--product", product, "--json", "--skip-archived").splitlines() == lines
    assert "Separate that part of the lot" in run("lots", "--product", product)
    assert product in run("lots", "--product", product, columns=None)


def test_follower_gets_what_is_posted_later(service, api, fixed_line):
    sensor, now = api.new_sensor(), datetime.now(UTC)
    with Client(service.url, ADMIN_KEY) as client:
        pages = client.decision_pages(sensor=sensor, follow=True, since=now)
        for _ in range(2):
            posted = client.measure(sensor, fixed_line.product, scan(), measured_at=now)
            assert next(pages)["items"] == [posted]
        with pytest.raises(ApiError, match="NaN"):
            client.measure(sensor, fixed_line.product, predicted={"fat": [float("nan")]})
    with Client(f"http://127.0.0.1:{free_port()}", "key") as client, pytest.raises(ApiError, match="running"):
        client.measure(sensor, "butter", scan(), attempts=2)


def test_client_and_its_commands_load_neither_the_server_nor_scipy():
    heavy = {"scipy", "numpy", "fastapi", "sqlalchemy", "psycopg"}
    script = f"import sys, assayline.client, assayline.cli; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_commands_and_methods_run_the_daily_routine(run, service, api, fixed_line):
    sensor, lot = api.new_sensor(name=unique("hall/1 #")), unique("L")
    at, subject = ["--sensor", sensor], ["--product", fixed_line.product, "--lot", lot]
    assert "none" in run("state", *at)
    assert "Error" in run("state", *at, "--mode", "washing", status=1)
    assert lot in run("state", *at, *subject)
    with Client(service.url, ADMIN_KEY) as client:
        good, wrong = (client.measure(sensor, spectra=fresh_scan()) for _ in range(2))
        assert (good["product"], good["lot"]) == (fixed_line.product, lot)
        with pytest.raises(TypeError, match="spectra="):
            client.measure(sensor, scan())
        assert "voided" in run("void", wrong["id"], "--reason", "The pipe was empty")
        assert f"Write {client.grab_sample(sensor)['sample']} on" in run("grab", *at)
        assert client.set_state(sensor, "cleaning")["lot"] == lot
        client.measure(sensor, spectra=fresh_scan())
        assert client.set_state(sensor, lot="")["lot"] is None
    assert [line.split()[-1] for line in run("decisions", *at).splitlines()[1:]] == ["voided", "cleaning"]
    listed = run("lots", *subject)
    assert ("open" in listed, "1 voided" in listed) == (True, True)
    assert "verdict has changed" in run("close", *subject, "--verdict", "non_compliant", status=1)
    assert "closed" in run("close", *subject)
    assert "closed, released" in run("disposition", "released", *subject, "--verdict", "compliant")


@pytest.mark.parametrize("encoding", ["cp1252", pytest.param("cp437", marks=pytest.mark.slow)])
def test_commands_finish_where_the_output_has_a_windows_code_page(service, tmp_path, encoding):
    def run(*arguments):
        environment = clean_environment(url=service.url, key=ADMIN_KEY) | {
            "PYTHONIOENCODING": encoding,
            "COLUMNS": "200",
        }
        command = [sys.executable, "-m", "assayline", *map(str, arguments)]
        return subprocess.check_output(command, env=environment, encoding=encoding)

    (tmp_path / "butter.csv").write_text(as_csv(butter()))
    subject = ["--product", unique("Käse 乳"), "--analyte", "fat"]
    options = ["-o", f"preprocessing={RECIPE}", "-o", "method=pls"]
    assert "beta = 5" in run("calibrate", tmp_path / "butter.csv", *subject, *options)
    assert "Käse \\u4e73" in run("activate", *subject)
    assert "CDbeta" in run("limit", *subject, "--minimum", 80)
    assert "--minimum" in run("limit", "--help")


def test_client_trusts_the_systems_authorities_unless_a_file_replaces_them(monkeypatch, tmp_path):
    """The system's store cannot be changed here, so a call that adds an authority stands in for it."""
    command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=The plant"]
    subprocess.run([*command, "-out", tmp_path / "plant.pem", "-keyout", tmp_path / "key"], check=True)
    monkeypatch.setattr(
        ssl.SSLContext, "load_default_certs", lambda own: own.load_verify_locations(tmp_path / "plant.pem")
    )
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    authorities = trusted_authorities().get_ca_certs()
    assert (len(authorities) > 50, "The plant" in str(authorities)) == (True, True)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "plant.pem"))
    assert len(trusted_authorities().get_ca_certs()) == 1
