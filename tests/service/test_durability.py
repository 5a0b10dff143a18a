"""Nothing is lost: real processes are killed, frozen and starved."""

import resource
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from service.cli.local import LocalClient
from tests.service.conftest import FASTINO, SLOW, Api
from tests.support.server import Server, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")

MEDIUM = {"protocol": {"method": "fastest"}}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "data"


def database(folder):
    return closing(sqlite3.connect(folder / "dxwave.sqlite3", isolation_level=None))


def under_way(api, request):
    id = api.start(request)
    until(lambda: api.status(id)["progress"]["stage"] not in ("queued", "starting"))
    return id


def test_after_kill_9_a_restart_finishes_every_accepted_job(folder):
    with Server(folder) as server:
        api = Api(server)
        kept = api.post("/v1/waveforms", json=FASTINO)
        sweep = api.post(
            "/v1/sweeps?wait=0", json={"axes": {"stray_field_v_per_m": list(range(12))}}
        ).json()["id"]
        until(lambda: api.get(f"/v1/sweeps/{sweep}").json()["progress"]["done"] > 1)
        ids = [api.start(MEDIUM), api.start({"protocol": {"initial_quanta": 7}})]
        workers = server.workers()
        server.kill()
        until(
            lambda: all(not w.is_running() or w.status() == psutil.STATUS_ZOMBIE for w in workers)
        )
    with Server(folder) as server:
        api = Api(server)
        assert api.get(kept.headers["location"]).content == kept.content
        assert [api.status(id, 600)["status"] for id in ids] == ["done", "done"]
        assert api.get(f"/v1/sweeps/{sweep}?wait=600").json()["progress"]["done"] == 12
        with database(folder) as connection:
            assert connection.execute("SELECT count(*) FROM jobs").fetchone() == (0,)
            assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_a_graceful_stop_answers_those_who_wait_and_keeps_their_jobs(folder):
    with ThreadPoolExecutor() as pool, Server(folder) as server:
        api = Api(server)
        waiting = pool.submit(api.post, "/v1/waveforms?wait=600", json=SLOW)
        until(lambda: "optimising" in api.get("/v1/jobs").text)
        server.process.terminate()
        assert waiting.result().status_code == 202
        server.process.wait(30)
        assert "Traceback" not in server.log
    with Server(folder) as server:
        assert Api(server).status(waiting.result().json()["id"])["status"] in ("queued", "running")


def test_a_dead_worker_costs_only_its_own_job_an_attempt(folder):
    with Server(folder) as server:
        api = Api(server)
        doomed = under_way(api, SLOW)
        (first,) = server.workers()
        first.suspend()  # its job then lasts for as long as is needed, at no cost
        other = under_way(api, MEDIUM)
        (bystander,) = set(server.workers()) - {first}
        first.kill()
        (second,) = until(lambda: set(server.workers()) - {first, bystander})
        second.suspend()
        assert api.status(other, 600)["status"] == "done"
        assert api.status(doomed)["status"] == "running"
        second.kill()
        assert "died twice" in api.status(doomed, 600)["error"]["detail"]
        assert api.start(SLOW) == doomed  # a passing failure is not final
        assert bystander.is_running()


def test_a_frozen_worker_meets_the_time_limit_and_a_full_queue_says_so(folder):
    with Server(
        folder, "--job-timeout", "5", "--workers", "1", env={"DXWAVE_MAX_QUEUE": "1"}
    ) as server:
        api = Api(server)
        id = under_way(api, SLOW)
        server.workers()[0].suspend()
        queued = api.start({})
        full = api.post("/v1/waveforms", json=FASTINO)
        assert (full.status_code, full.headers["retry-after"]) == (429, "5")
        assert api.start({}) == queued
        assert "time limit of 5 s" in api.status(id, 600)["error"]["detail"]
        assert api.status(queued, 600)["status"] == "done"


def test_identical_requests_at_once_compute_once(api, server):
    body = {"protocol": {"initial_quanta": 14}}
    with ThreadPoolExecutor(8) as pool:
        (id,) = {document["id"] for document in pool.map(api.design, [body] * 8)}
    assert server.log.count(f"job {id}: done") == 1


def test_a_locked_database_or_a_full_disk_stops_writes_only(folder):
    with Server(folder) as server:
        api = Api(server)
        route = f"/v1/waveforms/{api.design(FASTINO)['id']}"
        with database(folder) as connection:
            connection.execute("BEGIN EXCLUSIVE")
            locked = api.post("/v1/waveforms", json={})
            assert (
                locked.status_code,
                "locked" in locked.text,
                "retry-after" in locked.headers,
            ) == (503, True, True)
            assert (api.get(route).status_code, api.get("/v1/waveforms").status_code) == (200, 200)

        # A result that meets a lock waits for it.
        id = under_way(api, MEDIUM)
        with database(folder) as connection:
            connection.execute("BEGIN EXCLUSIVE")
            until(lambda: "locked" in api.status(id)["progress"]["stage"])
        assert api.status(id, 600)["status"] == "done"

        # No file may grow much further: the job is accepted, but its result does not fit.
        room = (folder / "dxwave.sqlite3-wal").stat().st_size + 60_000
        _, hard = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (room, hard))
        full = api.post("/v1/waveforms?wait=600", json={})
        assert (full.status_code, "disk" in full.text) == (507, True)
        assert (api.get(route).status_code, api.get("/v1/waveforms").json()["total"]) == (200, 2)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (hard, hard))
        assert api.design({})["status"] == "done"


def test_a_damaged_document_is_not_served_and_a_folder_has_one_service(folder):
    id = LocalClient(folder).design(FASTINO)["id"]
    with database(folder) as connection:
        (body,) = connection.execute("SELECT body FROM documents").fetchone()
        connection.execute(
            "UPDATE documents SET body = ?", [body.replace(b'"codes":[[3', b'"codes":[[4')]
        )
    with Server(folder) as server:
        second = subprocess.run(
            [sys.executable, "-m", "service", "serve", "--port", "0", "--data-dir", folder],
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert (second.returncode, "Another dxwave" in second.stderr) == (1, True)
        api = Api(server)
        response = api.get(f"/v1/waveforms/{id}")
        assert (response.status_code, "checksum" in response.text) == (500, True)
        assert api.delete(f"/v1/waveforms/{id}").status_code == 204
        assert api.design(FASTINO)["id"] == id
