"""Stores of every format open, whole. No file in `stores` changes once it is released."""

import hashlib
import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from service.cli import main
from service.problems import ProblemError
from service.schemas.calibration import CalibrationRequest
from service.store.database import Database
from service.store.store import Store
from service.store.tables import metadata
from tests.service.conftest import Api
from tests.service.test_traps import upload
from tests.support.lab import Bench
from tests.support.server import Server, until

STORES = Path(__file__).parent / "stores"
_ON_THE_REAL_CLOCK = [0.76, 0.0102]


def has(found, expected):
    """Whether all that is expected is there, beside any fields that were added since."""
    if isinstance(expected, dict):
        return all(name in found and has(found[name], each) for name, each in expected.items())
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(has, found, expected))
    return found == expected


def go_on(api, calibration, results):
    """Hand in results as of the day of the stored ones, or the lab would have drifted since."""
    log = api.get(f"/v1/calibrations/{calibration['id']}/export").json()["log"]
    then = max(line["received"] for line in log if line["received"])
    return api.hand_in(calibration, [{**each, "measured_at": then} for each in results]).json()


def test_the_migrations_make_the_tables_that_the_code_uses_and_have_a_fixture(tmp_path):
    with Database(tmp_path).reading() as connection:
        context = MigrationContext.configure(connection)
        assert compare_metadata(context, metadata) == []
        assert (STORES / f"v{context.get_current_revision()}.zip").exists()


@pytest.mark.parametrize("fixture", sorted(STORES.glob("v*.zip")), ids=lambda path: path.stem)
def test_a_store_of_each_format_opens_whole(tmp_path, fixture):
    zipfile.ZipFile(fixture).extractall(tmp_path / "data")
    expected = json.loads((tmp_path / "data" / "expected.json").read_text())
    with Server(tmp_path / "data") as server:
        api = Api(server)
        for path, sha256 in expected["unchanged"].items():
            assert hashlib.sha256(api.get(path).content).hexdigest() == sha256, path
        for path, fields in expected["fields"].items():
            assert has(api.get(path).json(), fields), path
        assert api.status(expected["pending"], 600)["status"] == "done"
        for id in expected["waveforms"]:
            played = api.post(f"/v1/waveforms/{id}/simulate").json()
            # The first release judged its codes on an even clock, and a real Fastino has none.
            true = (
                expected.get("played", {}).get(id)
                or _ON_THE_REAL_CLOCK[expected["waveforms"].index(id)]
            )
            assert played["hot_quanta"] == pytest.approx(true, rel=0.02, abs=1e-4)
            assert api.get(f"/v1/waveforms/{id}?format=npz").status_code == 200
        for route, results in expected.get("last results", {}).items():
            before = api.get(route).json()
            after = go_on(api, before, results)
            assert after["status"] == "measuring"
            assert after["measurements"] > before["measurements"]
            assert after["predicted_hot_quanta"] < before["predicted_hot_quanta"]


def test_the_calibrations_of_a_release_go_on_and_serve_as_a_start(tmp_path):
    """That release stored one in the middle of its waveform trials, and one that is done."""
    zipfile.ZipFile(STORES / "calibrations-8cac658.zip").extractall(tmp_path / "data")
    expected = json.loads((tmp_path / "data" / "expected.json").read_text())
    with Server(tmp_path / "data", "--workers", "1") as server:
        api = Api(server)
        half, whole = (api.calibration(key=key) for key in ("half", "whole"))
        assert (half["id"], whole["id"]) == (expected["half"]["id"], expected["whole"]["id"])
        assert has(half["experiments"], expected["half"]["experiments"])
        assert (half["status"], whole["status"]) == ("measuring", "done")
        bench = Bench(half, 0)
        bench.lab.errors = expected["half"]["errors"]
        after = go_on(api, half, bench.results(half))
        assert (after["status"], after["method_is_free"]) == ("measuring", False)
        assert after["predicted_hot_quanta"] < half["predicted_hot_quanta"]
        assert after["report"]["outliers"] == []
        following = api.calibration(start_from=whole["id"])
        assert {each["kind"] for each in following["experiments"]} <= {"hold", "play"}
        assert following["predicted_hot_quanta"] < 100


def test_format_3_drops_the_hashed_keys(tmp_path):
    zipfile.ZipFile(STORES / "calibrations-8cac658.zip").extractall(tmp_path)
    with Database(tmp_path).reading() as connection:
        assert connection.exec_driver_sql("SELECT key FROM calibrations").all() == [(None,)] * 2


def test_a_store_from_a_newer_release_is_refused_untouched(tmp_path):
    Database(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "dxwave.sqlite3")) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '999'")
    before = (tmp_path / "dxwave.sqlite3").read_bytes()
    with pytest.raises(ProblemError, match="format 999, from a newer release"):
        Database(tmp_path)
    assert (tmp_path / "dxwave.sqlite3").read_bytes() == before


def test_a_file_that_is_no_database_is_refused(tmp_path):
    (tmp_path / "dxwave.sqlite3").write_text("not a database, but long enough to have a header")
    with pytest.raises(ProblemError, match="not a database"):
        Database(tmp_path)


def test_a_backup_of_a_live_store_can_be_served(api, server, tmp_path):
    upload(api, "backed-up")
    document = api.design({"trap": "backed-up"})
    api.post("/v1/sweeps?wait=0", json={"axes": {"stray_field_v_per_m": [21, 22, 23]}})
    command = ["backup", str(tmp_path / "copy"), "--data-dir", str(server.data_dir)]
    assert (main(command), main(command)) == (0, 1)
    with Server(tmp_path / "copy", "--workers", "1") as restored:
        until(lambda: not Api(restored).get("/v1/jobs").json()["items"])
        assert Api(restored).status(document["id"]) == document
        assert Api(restored).post(f"/v1/waveforms/{document['id']}/simulate").json()["meets_target"]


def test_a_calibration_is_found_by_its_key_whatever_fields_were_added_since(tmp_path):
    body = CalibrationRequest(key="monday")
    store = Store(tmp_path)
    id, _ = store.begin_calibration(body)
    with closing(sqlite3.connect(tmp_path / "dxwave.sqlite3")) as connection, connection:
        connection.execute(
            "UPDATE calibrations SET "
            "settings = json_remove(settings, '$.simulated', '$.request.centre_um')"
        )
    assert store.begin_calibration(body) == (id, False)
    assert store.begin_calibration(CalibrationRequest(key="monday", max_measurements=99))[1]
    assert store.begin_calibration(CalibrationRequest(key="tuesday"))[1]
