import csv
import io
import zipfile

import pytest

from tests.service.conftest import FASTINO, Api
from tests.service.test_traps import upload
from tests.support.server import Server, dask_cluster, until

SWEEP = {
    "base": FASTINO,
    "axes": {"filter.cutoffs_khz.0": [400, 600], "protocol.inner_distance_dc": [0.9, 1.1, "=x"]},
}


def test_a_sweep_with_failing_points(api):
    response = api.post("/v1/sweeps?wait=600", json=SWEEP)
    sweep = response.json()
    assert (response.status_code, sweep["status"]) == (201, "done")
    assert [point["status"] for point in sweep["points"]] == ["failed", "done", "failed"] * 2
    assert "critical distance" in sweep["points"][0]["error"]["detail"]
    point = sweep["points"][4]
    assert point["values"] == {"filter.cutoffs_khz.0": 600, "protocol.inner_distance_dc": 1.1}
    single = {
        **FASTINO,
        "filter": {"type": "rc", "cutoffs_khz": [600]},
        "protocol": {"inner_distance_dc": 1.1},
    }
    cached = api.post("/v1/waveforms", json=single)
    assert (cached.status_code, cached.json()["id"], cached.json()["summary"]) == (
        200,
        point["waveform_id"],
        point["summary"],
    )
    assert api.post("/v1/sweeps", json=SWEEP).status_code == 200

    route = response.headers["location"]
    rows = list(csv.DictReader(io.StringIO(api.get(f"{route}?format=csv").text)))
    assert float(rows[4]["hot_quanta"]) == point["summary"]["hot_quanta"]
    assert rows[2]["protocol.inner_distance_dc"] == "'=x"
    archive = zipfile.ZipFile(io.BytesIO(api.get(f"{route}?format=zip").content))
    assert archive.read(f"waveforms/{point['waveform_id']}.json") == cached.content
    assert api.get(f"{route}/plot").content.startswith(b"\x89PNG")
    assert (api.delete(route).status_code, api.get(route).status_code) == (204, 404)
    assert api.status(point["waveform_id"])["status"] == "done"


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"protocol.iner_distance_dc": [1.1]}, "Did you mean protocol.inner_distance_dc"),
        ({"trap.x": [1]}, "no such place"),
        (
            {"stray_field_v_per_m": list(range(40)), "rf.amplitude_v": list(range(40))},
            "1600 points",
        ),
        ({}, "at least 1"),
        ({"dac.period_ns": [20], "dac": [{}]}, "would undo"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(api, axes, words):
    assert words in api.refusal({"axes": axes}, "/v1/sweeps")["detail"]


def test_a_single_request_does_not_wait_behind_a_sweep(api):
    slow = {
        "base": {"protocol": {"method": "tolerant"}},
        "axes": {"protocol.tolerate.stray_field_v_per_m": [12, 13, 14]},
    }
    route = api.post("/v1/sweeps?wait=0", json=slow).headers["location"]
    until(lambda: api.get(route).text.count('"status":"running"') == 3)
    api.design({"protocol": {"initial_quanta": 13}})
    assert [point["status"] for point in api.get(route).json()["points"]] == [
        "running",
        "running",
        "queued",
    ]
    assert api.get(f"{route}?format=csv").status_code == 409
    assert api.post(f"{route}/cancel").json()["progress"]["failed"] == 3


def test_a_sweep_on_a_dask_cluster_survives_the_death_of_a_worker(tmp_path):
    with (
        dask_cluster(tmp_path) as (address, workers),
        Server(tmp_path / "data", "--scheduler", address) as server,
    ):
        api = Api(server)
        assert upload(api, "line").status_code == 201
        body = {"base": {"trap": "line"}, "axes": {"stray_field_v_per_m": list(range(16))}}
        route = api.post("/v1/sweeps?wait=0", json=body).headers["location"]
        until(lambda: api.get(route).json()["progress"]["done"] >= 3)
        workers[0].kill()
        assert api.get(route).json()["status"] == "running"
        sweep = api.get(f"{route}?wait=300").json()
        assert sweep["progress"] == {"total": 16, "done": 16, "failed": 0, "fraction": 1}
        assert max(point["summary"]["hot_quanta"] for point in sweep["points"]) < 0.01
        assert "swap in" in api.refusal({"protocol": {"duration_us": 5}})["detail"]
        id = api.start({"protocol": {"method": "tolerant"}})
        until(lambda: "optimising" in api.status(id)["progress"]["stage"])
