import sqlite3
import uuid
from contextlib import closing
from dataclasses import replace

import httpx
import pytest

from dxcore import Tolerance
from service.client import Client
from service.schemas.document import WaveformDocument
from service.store.database import FILE_NAME
from service.store.store import Store
from service.work import calibrations
from service.work.tasks import waveform_result
from service.work.traps import built_in
from tests.support.lab import LAB, Bench
from tests.support.server import Server

FASTINO = {"dac": {"preset": "fastino"}, "filter": {"type": "rc", "cutoffs_khz": [500]}}
_LAB = {"heating_quanta_per_s": 500, "park": True}
FASTINO_BENCH = {
    "dac": {"preset": "fastino", "period_ns": 1176, "output_stage": "published"},
    "filter": {"type": "rc", "cutoffs_khz": [79.6, 26.8]},
    **_LAB,
}
AWG_BENCH = {
    "dac": {"period_ns": 100, "noise_nv_per_rthz": 20},
    "filter": {"type": "butterworth", "order": 3, "cutoff_khz": 200},
    **_LAB,
}
SHUTTLER_BENCH = {
    "dac": {"preset": "shuttler", "noise_nv_per_rthz": 20, "event_spreading": True},
    "filter": {"type": "rc", "cutoffs_khz": [100, 330, 6000]},
    **_LAB,
}
SLOW = {"protocol": {"method": "tolerant", "tolerate": {"stray_field_v_per_m": 4.9}}}


class Api(httpx.Client):
    def __init__(self, server, **settings):
        # The server speaks plain HTTP, so loading the certificates would only cost time.
        super().__init__(
            base_url=server.url, timeout=600, trust_env=False, verify=False, **settings
        )

    def design(self, request):
        response = self.post("/v1/waveforms?wait=600", json=request)
        assert response.status_code in (200, 201), response.text
        return response.json()

    def refusal(self, request, route="/v1/waveforms?wait=600"):
        response = self.post(
            route, **{"content" if isinstance(request, str | bytes) else "json": request}
        )
        assert response.status_code == 422, response.text[:500]
        assert response.headers["content-type"] == "application/problem+json"
        return response.json()

    def start(self, request):
        response = self.post("/v1/waveforms?wait=0", json=request)
        assert response.status_code == 202, response.text[:500]
        return response.json()["id"]

    def calibration(self, **body):
        response = self.post("/v1/calibrations?wait=600", json={"request": LAB, **body})
        assert response.status_code in (200, 201), response.text
        return response.json()

    def hand_in(self, calibration, results, wait=600):
        route = f"/v1/calibrations/{calibration['id']}/results?wait={wait}"
        return self.post(route, json={"results": results})

    def status(self, id, wait=0):
        return self.get(f"/v1/waveforms/{id}?wait={wait}").json()


def stored(server, calibration):
    """The calibration as its next round would open it."""
    with closing(Store(server.data_dir)) as store:
        return store.calibrations.saved(calibration["id"]).opened(built_in())


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("service") / "data") as running:
        yield running


@pytest.fixture(scope="session")
def server_with_key(tmp_path_factory):
    folder = tmp_path_factory.mktemp("with_key") / "data"
    with Server(folder, env={"DXWAVE_API_KEY": "s3cret"}) as running:
        yield running


@pytest.fixture
def api(server):
    with Api(server) as client:
        yield client


@pytest.fixture
def fastino(api):
    return api.design(FASTINO)


@pytest.fixture
def dry_run(api, server):
    """A stored waveform that is marked as a dry run's are. A real dry run would take a minute."""
    document = WaveformDocument.model_validate(api.design(FASTINO_BENCH) | {"id": "d" * 32})
    document.warnings.insert(0, calibrations._DRY_RUN)
    with closing(Store(server.data_dir)) as store:
        store.results.put(document.id, waveform_result(document, as_asked=False))
    yield api.status(document.id)
    api.delete(f"/v1/waveforms/{document.id}")


@pytest.fixture(scope="session")
def done(server):
    """A simulated lab, and the calibration that the client has finished in it."""
    client, made = Client(server.url), []
    bench = Bench(client.start_calibration(LAB, key="done"), 1)

    def measure(experiment):
        made.append(experiment["kind"])
        # Times of arrival would make the run depend on the machine's load.
        return bench.measure(experiment) | {"measured_at": "2026-03-02T14:05:00Z"}

    calibration = client.calibrate(LAB, measure, key="done")
    assert calibration["measurements"] == len(made) - made.count("probe")
    return bench, calibration


@pytest.fixture(scope="session")
def tolerant(server, done):
    """A copy of `done` that has moved to a tolerance so small that its codes already meet it.

    Its last round is computed again. A real move would cost more than the whole calibration.
    """
    calibration = stored(server, done[1])
    state = replace(calibration._state, tolerance=Tolerance(0.01), remarks=("It has moved.",))
    id = copy_of(server, done[1], "computing", replace(calibration, _state=state).to_bytes())
    return Client(server.url).calibration(id)


def copy_of(server, calibration, status=None, state=None):
    """The ID of a copy in the same store."""
    names = {"old": calibration["id"], "new": uuid.uuid4().hex, "status": status, "state": state}
    with closing(sqlite3.connect(server.data_dir / FILE_NAME, 60)) as connection, connection:
        for rows in (
            "calibrations SELECT :new, created, trap, settings, coalesce(:status, status), "
            "outcome, NULL, coalesce(:state, state) FROM calibrations WHERE id = :old",
            "experiments SELECT NULL, :new, id, kind, body, result, received, closed, replaced, "
            "warning FROM experiments WHERE calibration_id = :old ORDER BY number",
        ):
            connection.execute(f"INSERT INTO {rows}", names)
    return names["new"]
