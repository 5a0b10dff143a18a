"""Make the fixture of a new store format: python -m tests.support.store_fixture vN.zip"""

import hashlib
import json
import sys
import tempfile
import zipfile
from pathlib import Path

from service.store.store import back_up
from tests.service.conftest import FASTINO, Api
from tests.service.test_traps import upload
from tests.support.lab import Bench
from tests.support.server import Server
from tests.support.trap_files import table_text


def fill(api):
    """One of everything that is stored, and what must come back."""
    trap = upload(api, "line", table_text(), {"names": {"Q13": "left"}}).json()
    plain = api.design(FASTINO)["id"]
    on_trap = api.design({**FASTINO, "trap": "line"})["id"]
    alias = api.start({**FASTINO, "protocol": {"inner_distance_dc": 1.05, "initial_quanta": 5}})
    failed = api.start({"protocol": {"duration_us": 5}})
    protocol = api.post("/v1/protocols", json={}).json()["id"]
    sweep = {"base": FASTINO, "axes": {"protocol.inner_distance_dc": [0.9, 1.05]}}
    sweep = api.post("/v1/sweeps", json=sweep).json()
    notes = {"labels": ["kept"], "note": "für immer"}
    api.patch(f"/v1/waveforms/{plain}/notes", json=notes)
    calibration = api.calibration(key="kept", hottest_quanta=900)
    route, bench = f"/v1/calibrations/{calibration['id']}", Bench(calibration, 0)
    for kept in (None, -1):  # one whole round, and all but one result of the next
        results = bench.results(calibration)
        calibration = api.hand_in(calibration, results[:kept]).json()
    api.put(f"{route}/results/{results[0]['experiment']}", json={**results[0], "y_um": None})
    calibration, log = api.get(route).json(), api.get(f"{route}/export").json()["log"]
    assert [api.status(id, 600)["status"] for id in (alias, failed)] == ["done", "failed"]
    paths = [f"/v1/waveforms/{id}" for id in (plain, on_trap, alias, f"{plain}?format=raw")]
    return {
        "unchanged": {
            path: hashlib.sha256(api.get(path).content).hexdigest()
            for path in [*paths, f"/v1/protocols/{protocol}"]
        },
        "fields": {
            f"/v1/waveforms/{plain}/notes": notes,
            f"/v1/waveforms/{failed}": {"status": "failed"},
            "/v1/traps/line": {key: trap[key] for key in ("id", "electrodes", "centre_um")},
            f"/v1/sweeps/{sweep['id']}": {"progress": sweep["progress"]},
            f"{route}/export": {"log": [{"replaced": line["replaced"]} for line in log]},
            route: {
                key: calibration[key]
                for key in ("status", "experiments", "report", "settings", "method_is_free")
            },
        },
        "waveforms": [plain, on_trap],
        "played": {
            id: api.post(f"/v1/waveforms/{id}/simulate").json()["hot_quanta"]
            for id in (plain, on_trap)
        },
        "last results": {route: results[-1:]},
        "pending": api.start({**FASTINO, "protocol": {"method": "fastest"}}),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(sys.argv[1], "x", 8) as archive:
        data, copy = Path(scratch, "data"), Path(scratch, "copy")
        with Server(data) as server:
            archive.writestr("expected.json", json.dumps(fill(Api(server)), indent=1))
        back_up(data, copy)
        for path in filter(Path.is_file, copy.rglob("*")):
            archive.write(path, path.relative_to(copy))
