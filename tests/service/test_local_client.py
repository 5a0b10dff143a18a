"""Without a URL, the client's requests reach the service's routes in the same process."""

import multiprocessing
import signal
import tracemalloc

import pytest
from filelock import FileLock

from service import DxwaveError
from service.cli.local import LocalClient
from service.jobs.job import Priority
from service.problems import refuse
from service.schemas.request import WaveformRequest
from service.store.store import Store

QUICK = {"dac": {"period_ns": 200}}
IMPOSSIBLE = {"protocol": {"beta_max_n_per_m3": 1}}


@pytest.fixture
def client(tmp_path):
    return LocalClient(tmp_path)


def test_a_services_lock_jobs_and_scratch_are_left_alone(tmp_path):
    store, children = Store(tmp_path), multiprocessing.active_children()
    orders = [store.order(WaveformRequest(**each)) for each in ({}, IMPOSSIBLE)]
    store.journal.accept(orders, Priority.SINGLE)
    with FileLock(tmp_path / "service.lock"), store.traps.scratch() as scratch:
        client = LocalClient(tmp_path)
        id = client.design(QUICK)["id"]
        with pytest.raises(DxwaveError, match="out of reach"):
            client.design(IMPOSSIBLE)
        sweep = client.sweep({}, {"protocol.beta_max_n_per_m3": [1]})
        assert "out of reach" in sweep["points"][0]["error"]["detail"]
        assert scratch.is_dir()
    assert [order for order, _ in store.journal.pending()] == orders
    assert [entry["id"] for entry in client.waveforms()] == [id]
    assert multiprocessing.active_children() == children


def test_a_failed_point_is_remembered_for_whoever_opens_the_sweep_next(client, tmp_path):
    sweep = client.sweep({}, {"protocol.beta_max_n_per_m3": [1]})
    assert "out of reach" in LocalClient(tmp_path).export_sweep(sweep["id"], "csv").decode()
    assert Store(tmp_path).journal.pending() == []


def test_progress_is_reported_while_the_work_is_done(client):
    reports = []
    assert client.protocol({}, lambda *report: reports.append(report))["status"] == "done"
    client.design(QUICK, lambda *report: reports.append(report))
    assert len(reports) > 1
    reports.clear()
    client.sweep(QUICK, {"stray_field_v_per_m": [0, 1]}, lambda *report: reports.append(report))
    assert reports == [("point 2 of 2", 0.5)]


def test_ctrl_c_stops_a_job_at_once_and_leaves_nothing(client, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        client.design(QUICK, lambda *_: signal.raise_signal(signal.SIGINT))
    assert (list(client.waveforms()), Store(tmp_path).journal.pending()) == ([], [])


def test_a_large_upload_is_not_held_in_memory(client, tmp_path, monkeypatch):
    def stop(name, sha256, files, *_):
        raise refuse(422, f"{files[0][1].stat().st_size} bytes arrived.")

    monkeypatch.setattr("service.work.tasks.import_trap", stop)
    with (tmp_path / "basis.bin").open("wb") as file:
        file.truncate(2**26)
    client.traps()
    tracemalloc.start()
    try:
        with pytest.raises(DxwaveError, match=str(2**26)):
            client.import_trap("large", [tmp_path / "basis.bin"])
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
    assert not list(tmp_path.glob("scratch/*"))
