"""Faults inside the service itself leave no job stuck."""

import multiprocessing.context
import threading
import time

import pytest

from service import Settings
from service.jobs.dispatcher import Dispatcher
from service.jobs.job import Priority, Task
from service.jobs.processes import ProcessPool
from service.problems import problem
from service.request.canonical import protocol_order
from service.schemas.request import ProtocolRequest
from service.store import journal
from service.store.store import Store
from tests.service.conftest import Api
from tests.support.lab import UNFILTERED
from tests.support.server import Server, until

ORDER = protocol_order(ProtocolRequest())


def fail_once(monkeypatch, owner, name, error):
    real, faults = getattr(owner, name), [error]

    def flaky(*args):
        if faults:
            raise faults.pop()
        return real(*args)

    monkeypatch.setattr(owner, name, flaky)
    return faults


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("dispatcher")


@pytest.fixture(scope="module")
def store(folder):
    return Store(folder)


@pytest.fixture(scope="module")
def running(store, folder):
    running = Dispatcher(store, Settings(folder, workers=1), lambda *_: None)
    running.start()
    yield running
    running.stop()


@pytest.fixture
def dispatcher(running, store):
    """Each test has to compute its order anew."""
    store.results.delete(ORDER.id, ORDER.kind)
    return running


def outcome(dispatcher):
    return dispatcher.submit([ORDER], Priority.SINGLE)[0].outcome.result(120)


def test_a_worker_that_cannot_be_started_is_tried_again(dispatcher, monkeypatch):
    faults = fail_once(
        monkeypatch, multiprocessing.context.SpawnProcess, "start", BlockingIOError()
    )
    for child in multiprocessing.active_children():
        child.kill()
        child.join()
    assert (outcome(dispatcher), faults) == (ORDER.id, [])


def test_an_unforeseen_error_fails_its_job_and_nothing_else(dispatcher, store, monkeypatch):
    fail_once(monkeypatch, store.results, "put", MemoryError())
    assert outcome(dispatcher).status == 500
    assert dispatcher.forget(ORDER.id, "protocol")
    assert dispatcher.failures([ORDER.id], "protocol") == {}
    assert outcome(dispatcher) == ORDER.id


def endless(progress):
    threading.Event().wait()


def test_an_abandoned_task_is_stopped_and_frees_its_worker(dispatcher):
    job = dispatcher.submit_task(Task(endless, ()))
    until(lambda: job.begun)
    dispatcher.abandon(job)
    assert job.outcome.result(120).status == 409
    assert outcome(dispatcher) == ORDER.id


def test_an_idle_worker_retires_and_the_next_task_starts_another(dispatcher, monkeypatch):
    first = dispatcher._pool._workers[0]
    monkeypatch.setattr(dispatcher._pool, "_keep_warm_s", 0.0)
    until(lambda: not first.alive)
    monkeypatch.undo()
    assert dispatcher.submit_task(Task(callable, ())).outcome.result(60) is True


def test_a_worker_stays_while_a_calibration_waits_for_its_measurements(tmp_path):
    with Server(tmp_path / "data", "--keep-warm", "1") as server, Api(server) as api:
        until(lambda: not server.workers())
        calibration = api.calibration(request=UNFILTERED)
        assert calibration["status"] == "measuring"
        warm = server.workers()
        time.sleep(2.5)
        assert server.workers() == warm != []
        assert api.post(f"/v1/calibrations/{calibration['id']}/cancel").status_code == 200
        until(lambda: not server.workers(), 60)


def test_the_first_worker_stays_while_another_one_works():
    pool = ProcessPool(1, keep_warm_s=0.0)
    pool.start()
    try:
        first, second = pool.acquire(True), pool.acquire(True)
        first.release()
        pool.tend()
        assert first.alive
        second.release()
        pool.tend()
        assert not first.alive
    finally:
        pool.close()


def test_a_refusal_is_final_only_within_its_release(tmp_path, monkeypatch):
    store = Store(tmp_path)
    store.journal.accept([ORDER], Priority.SINGLE)
    store.journal.fail([ORDER.id], problem(422, "no"))
    assert list(store.journal.refusals([ORDER.id])) == [ORDER.id]
    monkeypatch.setattr(journal, "VERSION", "99")
    assert store.journal.refusals([ORDER.id]) == {}
