"""Assayline, set up for a benchmark: one server process, a live calibration, a limit and a gateway's key."""

import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import httpx
import psycopg

from assayline.auth.keys import new_secret
from assayline.client import pack_batch
from assayline.core.database_server import database_server
from assayline.core.settings import Settings
from benchmarks.peer_model import COMPONENTS, RECIPE, simulated_csv, three_spectra
from benchmarks.serving.wrk import Target
from tests.support.servers import Service

BODY = {"sensor": "line-1", "product": "butter", "spectra": three_spectra().tolist()}


def bodies(count):
    """Measurements that differ in one digit. Identical ones would be taken for those of a stuck sensor."""
    first, *others = BODY["spectra"]
    return [BODY | {"spectra": [[round(first[0] + 1e-5 * (n % 16), 5), *first[1:]], *others]} for n in range(count)]


@dataclass(frozen=True)
class Ours:
    service: Service
    admin: httpx.Client
    single: Target
    database_url: str

    def batch(self, size):
        return replace(
            self.single,
            path="/v1/measurements/batch",
            body={"measurements": bodies(size)},
            measurements=size,
            others=(),
        )

    def packed_batch(self, size):
        headers = self.single.headers | {"Content-Type": "application/octet-stream"}
        return replace(self.batch(size), body=pack_batch(bodies(size), "float32"), headers=headers)

    def sql(self, statement, parameters=None):
        with psycopg.connect(self.database_url, autocommit=True) as connection:
            cursor = connection.execute(statement, parameters)
            return cursor.fetchall() if cursor.description else None


@contextmanager
def postgres():
    """The embedded server as it comes, with fsync and synchronous_commit on."""
    with (
        tempfile.TemporaryDirectory() as folder,
        database_server(Settings(data_dir=Path(folder), database_url=None)) as server,
    ):
        yield server.url


@contextmanager
def running(**settings):
    key = new_secret()
    with (
        postgres() as url,
        Service(database_url=url, admin_key=key, **settings) as service,
        httpx.Client(
            base_url=service.url, headers={"Authorization": f"Bearer {key}"}, timeout=120, trust_env=False
        ) as admin,
    ):

        def post(path, **request):
            return admin.post(path, **request).raise_for_status().json()

        subject = {"product": "butter", "analyte": "fat"}
        options = {"preprocessing": RECIPE, "components": COMPONENTS, "outlier_rounds": 0}
        calibration = post("/v1/calibrations", data=subject | options, files={"file": simulated_csv()})
        post(f"/v1/calibrations/{calibration['id']}/activate")
        post("/v1/limits", json={**subject, "kind": "minimum", "value": 80, "replicates": 3})
        post("/v1/sensors", json={"name": "line-1"})
        gateway = post("/v1/keys", json={"name": "gateway", "role": "gateway", "sensor": "line-1"})["key"]
        assert post("/v1/measurements", json=BODY)["verdict"] == "compliant"
        yield Ours(
            service,
            admin,
            Target(
                service.port,
                "/v1/measurements",
                BODY,
                {"Authorization": f"Bearer {gateway}"},
                others=tuple(bodies(16)[1:]),
            ),
            url,
        )
