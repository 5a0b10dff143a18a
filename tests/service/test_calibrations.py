"""Calibrations on a real server, through the client and through files."""

import json

import numpy as np
import pytest

from service.cli import main
from service.client import Client
from service.jobs.kinds import JOB_KINDS
from service.request.canonical import calibration_order
from service.schemas.calibration import CalibrationRequest, Measured
from service.store.store import Store
from tests.service.conftest import Api
from tests.support.lab import LAB, Bench
from tests.support.server import Server

ROUTE = "/v1/calibrations"


def start(api, **settings):
    response = api.post(f"{ROUTE}?wait=600", json={"request": LAB, **settings})
    assert response.status_code in (200, 201), response.text
    return response.json()


def send(api, calibration, results, wait=600):
    return api.post(f"{ROUTE}/{calibration['id']}/results?wait={wait}", json={"results": results})


def truly_left(bench, document):
    samples, initial = document["samples"], document["request"]["protocol"]["initial_quanta"]
    verdict = bench.lab.truth(np.array(samples["codes"]), samples["rest_positions_um"], initial)
    return verdict.hot_total_quanta


@pytest.fixture(scope="module")
def opened(server):
    with Api(server) as api:
        return start(api)


@pytest.fixture(scope="module")
def done(server, opened):
    bench, made = Bench(opened, 1), []

    def measure(experiment):
        made.append(experiment["kind"])
        return bench.measure(experiment)

    calibration = Client(server.url).calibrate(LAB, measure)
    assert calibration["measurements"] == len(made) - made.count("probe")
    return bench, calibration


def test_the_waveform_of_a_finished_calibration_cools_in_that_lab(api, done):
    bench, calibration = done
    assert (calibration["status"], calibration["experiments"]) == ("done", [])
    document = api.status(calibration["waveform_id"])
    assert document["samples"]["electrodes"] == calibration["electrodes"]
    assert document["calibration"]["confirmed"]
    assert truly_left(bench, document) < 0.1
    assert calibration["predicted_hot_quanta"] < 0.1
    # On the lab as it was described, these codes would leave thousands.
    assert api.post(f"/v1/waveforms/{document['id']}/simulate").json()["meets_target"]


def test_an_interim_waveform_is_listed_with_what_the_calibration_expects(api, done):
    entries = api.get("/v1/waveforms?asked=true&limit=500").json()["items"]
    first, *_, last = [e for e in entries[::-1] if e["asked"].get("calibration") == done[1]["id"]]
    predicted = api.status(first["id"])["calibration"]["predicted_hot_quanta"]
    assert first["summary"]["expected_hot_quanta"] == pytest.approx(predicted)
    assert first["summary"]["contributions"]["uncertainty"] > 0.1
    assert (first["summary"]["meets_target"], last["summary"]["meets_target"]) == (False, True)


def test_the_report_the_plot_and_the_export(api, done):
    bench, calibration = done
    report, route = calibration["report"], f"{ROUTE}/{calibration['id']}"
    rf = next(each for each in report["findings"] if each["quantity"] == "rf amplitude")
    assert rf["value"] == pytest.approx(
        100 * (1 + bench.lab.errors["rf_amplitude_error"]), abs=4 * rf["rms"]
    )
    assert report["history"][0]["predicted_hot_quanta"] > 100
    assert report["readings"][-1]["measurements"] == calibration["measurements"]
    assert b"Residuals" in api.get(f"{route}/plot?format=svg").content
    log = api.get(f"{route}/export").json()["log"]
    assert len(log) == 16 + calibration["measurements"] == 16 + len(report["residuals"])
    assert all(line["result"]["experiment"] == line["experiment"]["id"] for line in log)
    assert calibration["id"] in [each["id"] for each in api.get(ROUTE).json()["items"]]
    assert api.post(f"{route}/cancel").status_code == 409


def test_other_waveforms_for_the_measured_lab_say_how_sure_they_are(api, done, opened):
    bench, calibration = done
    request = {**LAB, "protocol": {"initial_quanta": 5}, "calibration": calibration["id"]}
    document = api.design(request)
    assert "not measured" in document["warnings"][0]
    assert truly_left(bench, document) < min(
        10, 5 * document["calibration"]["predicted_hot_quanta"]
    )
    assert "another lab" in api.refusal({**request, "stray_field_v_per_m": 1})["detail"]
    assert "still measuring" in api.refusal({**request, "calibration": opened["id"]})["detail"]
    following = start(api, start_from=calibration["id"])
    assert "probe" not in [each["kind"] for each in following["experiments"]]
    assert following["predicted_hot_quanta"] < opened["predicted_hot_quanta"] / 10


@pytest.mark.parametrize(
    ("bad", "field"),
    [
        ({"experiment": "hold-99"}, "results.1.experiment"),
        ({"experiment": "hold-1", "lost": True}, "results.1.experiment"),
        ({"experiment": "hold-2", "axial_modes_mhz": [450, 460]}, "results.1.axial_modes_mhz"),
        ({"experiment": "hold-2", "x_um": ["1", 2]}, "results.1.x_um.0"),
        ({"experiment": "hold-2", "x_mm": [1, 2]}, "results.1.x_mm"),
    ],
)
def test_a_bad_result_changes_nothing(api, opened, bad, field):
    response = send(api, opened, [{"experiment": "hold-1", "x_um": [-25, 25]}, bad])
    assert (response.status_code, response.json()["errors"][0]["field"]) == (422, field)
    assert api.get(f"{ROUTE}/{opened['id']}").json() == opened


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"max_measurements": 0}, "max_measurements"),
        ({"priors": {"gremlins": 1}}, "priors.gremlins"),
        ({"precisions": {"x_um": 0}}, "precisions.x_um"),
        ({"without": ["ions"]}, "without"),
        ({"start_from": "nothing"}, "start_from"),
        ({"request": {"trap": "nowhere"}}, "request.trap"),
    ],
)
def test_bad_settings_are_refused(api, body, field):
    assert api.refusal(body, ROUTE)["errors"][0]["field"] == field


def test_a_request_that_cannot_be_met_fails_before_any_measurement(api):
    failed = start(api, request={"protocol": {"duration_us": 5}})
    assert (failed["status"], failed["error"]["status"], failed["experiments"]) == (
        "failed",
        422,
        [],
    )
    assert "duration_us" in failed["reason"]


def test_no_measurement_is_lost_or_counted_twice_when_the_service_is_killed(tmp_path):
    with Server(tmp_path / "data") as server:
        api = Api(server)
        first = start(api, key="monday")
        results = Bench(first, 6).results(first)
        assert len(send(api, first, results[:-2]).json()["experiments"]) == 2
        assert send(api, first, results[-3:], wait=0).json()["status"] == "computing"
        server.kill()
    with Server(tmp_path / "data") as server:
        api, route = Api(server), f"{ROUTE}/{first['id']}"
        second = api.get(f"{route}?wait=600").json()
        assert (second["status"], second["measurements"]) == ("measuring", len(results) - 16)
        assert send(api, first, results).json() == second == start(api, key="monday")
        cancelled = api.post(f"{route}/cancel").json()
        assert (cancelled["status"], cancelled["experiments"]) == ("failed", [])
        following = {"request": LAB, "start_from": first["id"]}
        assert "before it had found the lab" in api.refusal(following, ROUTE)["detail"]
        late = {"experiment": second["experiments"][0]["id"], "lost": True}
        assert send(api, first, [late]).json() == cancelled
        kept = [line["result"] for line in api.get(f"{route}/export").json()["log"]]
        assert kept[: len(results)] == results
        assert kept[len(results)]["lost"]
        assert [api.delete(route).status_code for _ in range(2)] == [204, 404]
        anew = api.post(f"{ROUTE}?wait=0", json={"request": LAB, "key": "monday"})
        assert (anew.status_code, anew.json()["id"] == first["id"]) == (202, False)


def test_a_lab_that_measures_by_hand_works_through_files(tmp_path, capsys):
    folder, request = tmp_path / "run", tmp_path / "request.json"
    request.write_text(json.dumps(LAB))
    command = ["calibrate", str(folder), "--data-dir", str(tmp_path / "data")]
    settings = ["--request", str(request), "--max-measurements", "4", "--without", "probes"]
    (tmp_path / "settings.toml").write_text("precisions.axial_mhz = 2e-4")
    settings += ["--settings", str(tmp_path / "settings.toml")]
    assert main([*command, *settings]) == 0
    assert main([*command, *settings]) == 1
    assert "0.0002" in (folder / "calibration.json").read_text()
    bench = Bench(json.loads((folder / "calibration.json").read_text()), 7)
    form, result = (
        folder / "hold-1.result.json",
        bench.measure(json.loads((folder / "hold-1.json").read_text())),
    )
    form.write_text(json.dumps({**result, "x_um": [-2e-5, 2e-5]}))
    assert main(command) == 1
    assert "Are these in um" in capsys.readouterr().err
    form.write_text(json.dumps(result))
    assert main(command) == 0
    assert "Make hold-2." in capsys.readouterr().err
    (folder / "hold-2.result.json").write_text('{"skip": true}')
    assert main(command) == 0
    assert "after 1 measurements" in capsys.readouterr().err
    for form in folder.glob("play-*.result.json"):
        form.write_text('{"hot_quanta": 1000}')
    assert main(command) == 1
    assert "4 measurements are used up" in capsys.readouterr().err
    assert not json.loads((folder / "unconfirmed.json").read_text())["calibration"]["confirmed"]
    (folder / "hold-1.result.json").write_text('{"lost": true}')
    assert main(command) == 1
    assert "already has another result" in capsys.readouterr().err
    (folder / "calibration.json").unlink()
    assert main([*command, *settings]) == 1
    assert "results of another calibration" in capsys.readouterr().err


def test_the_loop_can_be_rehearsed(server, api, tmp_path, done, capsys):
    (tmp_path / "request.json").write_text(json.dumps(LAB))
    command = ["calibrate", str(tmp_path / "run"), "--url", server.url, "--simulated", "1"]
    settings = ["--request", str(tmp_path / "request.json"), "--start-from", done[1]["id"][:8]]
    assert main([*command, *settings]) == 0
    assert "rf amplitude" in capsys.readouterr().out
    waveform = json.loads((tmp_path / "run" / "waveform.json").read_text())
    assert not waveform["calibration"]["confirmed"]
    assert "Do not play them" in waveform["warnings"][0]

    id = waveform["calibration"]["id"]
    real = {"request": LAB, "start_from": id}
    assert "dry run" in api.refusal(real, "/v1/calibrations")["detail"]
    measured = {"results": [{"experiment": "play-1", "hot_quanta": 1}]}
    assert api.post(f"/v1/calibrations/{id}/results", json=measured).status_code == 409
    assert api.post(f"/v1/calibrations/{done[1]['id']}/rehearse").status_code == 409
    (listed,) = api.get(f"/v1/calibrations?id={id[:8]}").json()["items"]
    assert (listed["id"], listed["simulated"]) == (id, True)


def test_a_round_that_another_process_has_stored_meanwhile_changes_nothing(tmp_path):
    store = Store(tmp_path)
    id, _ = store.begin_calibration(CalibrationRequest(request=LAB, without=["probes"]))
    kind, order = JOB_KINDS["calibration"], calibration_order(id, "hoa2")
    task = kind.task(store, order)
    first = task.function(*task.args, lambda *_: None)
    kind.record(store, order, first)
    store.calibrations.add_results(id, [Measured(experiment=e.id) for e in first.experiments])
    log = store.calibrations.log(id)
    kind.record(store, order, first)
    assert (store.calibrations.document(id).status, store.calibrations.log(id)) == (
        "computing",
        log,
    )
