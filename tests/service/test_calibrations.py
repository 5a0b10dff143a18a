"""Calibrations on a real server, through the client and through files."""

import json
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from service.cli import main
from service.client import Client
from service.jobs.kinds import JOB_KINDS
from service.request.canonical import calibration_order
from service.schemas.calibration import CalibrationRequest, Measured
from service.store.store import Store
from service.work.calibrations import _of_a_wrong_clock
from tests.service.conftest import Api, copy_of, stored
from tests.support.lab import LAB, UNFILTERED, Bench
from tests.support.server import Server

ROUTE = "/v1/calibrations"


def truly_left(bench, document):
    samples, initial = document["samples"], document["request"]["protocol"]["initial_quanta"]
    verdict = bench.lab.truth(np.array(samples["codes"]), samples["rest_positions_um"], initial)
    return verdict.hot_total_quanta


@pytest.fixture(scope="module")
def opened(server):
    with Api(server) as api:
        return api.calibration(key="opened", hottest_quanta=500)


def test_the_waveform_of_a_finished_calibration_cools_in_that_lab(api, done):
    bench, calibration = done
    assert (calibration["status"], calibration["experiments"]) == ("done", [])
    document = api.status(calibration["waveform_id"])
    assert document["samples"]["electrodes"] == calibration["electrodes"]
    assert document["calibration"]["confirmed"]
    assert truly_left(bench, document) < 0.1
    assert calibration["predicted_hot_quanta"] < 0.1
    assert (calibration["lifetime_minutes"] > 0, calibration["tolerated_quanta"]) == (True, None)
    assert document["request"]["protocol"]["method"] == "exact"
    # On the lab as it was described, these codes would leave thousands.
    assert api.post(f"/v1/waveforms/{document['id']}/simulate").json()["meets_target"]


def test_an_interim_waveform_is_listed_with_what_the_calibration_expects(api, done):
    entries = api.get("/v1/waveforms?asked=true&limit=500").json()["items"]
    first, *_, last = [e for e in entries[::-1] if e["asked"].get("calibration") == done[1]["id"]]
    predicted = api.status(first["id"])["calibration"]["predicted_hot_quanta"]
    assert first["summary"]["expected_hot_quanta"] == pytest.approx(predicted)
    assert first["summary"]["contributions"]["uncertainty"] > 0.1
    assert (first["summary"]["meets_target"], last["summary"]["meets_target"]) == (False, True)


def test_right_results_get_no_warning_and_are_near_the_expected_ones(server, done):
    assert done[1]["warnings"] == []
    log = Client(server.url).log(done[1]["id"])
    *_, hold = (line for line in log if line["experiment"]["kind"] == "hold")
    for name, expected in hold["experiment"]["expected"].items():
        assert hold["result"][name] == pytest.approx(expected, rel=0.05, abs=0.3 * ("um" in name))


def test_a_trial_exports_with_its_codes_and_its_initial_energy(server, api, done):
    trial = Client(server.url).log(done[1]["id"])[-1]["experiment"]
    route = f"{ROUTE}/{done[1]['id']}/experiments/{trial['id']}"
    answer = api.get(route)
    assert answer.json()["samples"]["codes"] == trial["codes"]
    assert float(answer.headers["X-Dxwave-Initial-Quanta"]) == trial["initial_quanta"]
    assert api.get(f"{route}?part=return").status_code == 422


def test_a_success_and_the_cached_designs_go_with_a_replaced_confirmation(server, api, done):
    client, id = Client(server.url), copy_of(server, done[1])

    def id_of_a_design():
        found = api.post("/v1/waveforms?wait=0", json={**LAB, "calibration": id}).json()["id"]
        api.delete(f"/v1/waveforms/{found}")
        return found

    before = id_of_a_design()
    *_, last = (e for e in client.log(id) if e["experiment"].get("initial_quanta") == 10)
    hot = client.replace_result(id, {**last["result"], "hot_quanta": 3.0})
    assert (hot["status"], hot["lifetime_minutes"]) == ("measuring", None)
    assert not api.status(hot["waveform_id"])["calibration"]["confirmed"]
    api.post(f"{ROUTE}/{id}/cancel")
    assert id_of_a_design() != before
    api.delete(f"{ROUTE}/{id}")
    with closing(Store(server.data_dir)) as store:
        assert store.calibrations.revision(id) == 1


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
    from_ten = [e["result"] for e in log if e["experiment"].get("initial_quanta") == 10]
    cooled = [each["hot_quanta"] for each in from_ten if each["coolant_quanta"] > 5]
    assert [each["hot_quanta"] for each in report["readings"]] == cooled
    assert all(line["result"]["experiment"] == line["experiment"]["id"] for line in log)
    assert calibration["id"] in [each["id"] for each in api.get(ROUTE).json()["items"]]
    assert api.post(f"{route}/cancel").status_code == 409


def test_other_waveforms_for_the_measured_lab_say_how_sure_they_are(api, done, opened):
    bench, calibration = done
    request = {**LAB, "protocol": {"initial_quanta": 5}, "calibration": calibration["id"]}
    document = api.design(request)
    assert "not measured" in document["warnings"][0]
    predicted = document["calibration"]["predicted_hot_quanta"]
    assert truly_left(bench, document) < min(0.1, 5 * predicted)
    assert "known fields" in api.refusal({**request, "stray_field_v_per_m": 1})["detail"]
    assert "still measuring" in api.refusal({**request, "calibration": opened["id"]})["detail"]


def test_the_same_lab_may_have_the_other_hot_side_but_no_other_dac(api, done, opened):
    id, mirrored = done[1]["id"], {**LAB, "protocol": {"hot_side": "right"}}
    document = api.design({**mirrored, "calibration": id})
    played = api.post(f"/v1/waveforms/{document['id']}/simulate").json()
    # The bench's hot ion is on the left, so this waveform's hot ion is the bench's coolant. Equal
    # ions leave the same share of the energy unswapped in either direction.
    codes, near = np.array(document["samples"]["codes"]), document["samples"]["rest_positions_um"]
    cold, excited = (done[0].lab.truth(codes, near[::-1], quanta) for quanta in (0, 10))
    left = cold.coolant_quanta + abs(excited.hot_quanta - cold.hot_quanta)
    assert left < 3 * document["calibration"]["predicted_hot_quanta"]
    assert played["meets_target"]
    following = api.calibration(request=mirrored, start_from=id)
    assert {each["kind"] for each in following["experiments"]} <= {"hold", "play"}
    assert following["predicted_hot_quanta"] < opened["predicted_hot_quanta"] / 10
    other = api.calibration(request={**LAB, "dac": {**LAB["dac"], "bits": 18}}, start_from=id)
    assert other["status"] == "failed"
    assert other["reason"].startswith("start_from: it measured another lab: the DAC")


def test_a_jittery_field_changes_the_method_only_if_none_was_named(api):
    jitter = {"precisions": {"field_jitter_v_per_m": 0.6}}
    protocol = {"target_quanta": 1, "inner_distance_dc": 1.2}
    free = api.calibration(request={**LAB, "park": False, "protocol": protocol}, **jitter)
    assert (free["status"], free["method_is_free"]) == ("measuring", True)
    assert "tolerate 2 V/m" in free["report"]["remarks"][0]
    protocol["method"] = "exact"
    named = api.calibration(request={**LAB, "park": False, "protocol": protocol}, **jitter)
    assert (named["status"], named["method_is_free"]) == ("failed", False)
    assert "jitter alone" in named["reason"]


def test_a_waveform_shows_the_method_that_its_calibration_has_moved_to(api, tolerant):
    protocol = api.status(tolerant["waveform_id"])["request"]["protocol"]
    assert (protocol["method"], protocol["tolerate"]["stray_field_v_per_m"]) == ("tolerant", 0.01)
    assert tolerant["settings"]["request"]["protocol"]["method"] == "exact"
    assert (tolerant["status"], tolerant["report"]["remarks"][0]) == ("done", "It has moved.")
    assert 0 < tolerant["tolerated_quanta"] < 0.1


def test_the_options_are_stored_and_naming_the_default_method_finds_the_same(server, api, opened):
    calibration = stored(server, opened)
    options = calibration.setup.options
    assert (options.hottest_quanta, options.method_is_free) == (500, True)
    request = {**LAB, "protocol": {"method": "exact"}}
    assert api.calibration(request=request, key="opened", hottest_quanta=500) == opened
    assert opened["experiments"][0]["duration_us"] == calibration.experiments[0].duration_us > 0


def test_results_have_times_and_a_wrong_clock_is_left_out(server, api, done):
    first = api.calibration(without=["probes"])
    results, now = done[0].results(first), datetime.now(UTC)
    ids, earlier = [each["experiment"] for each in results], now - timedelta(days=3)
    results[0]["measured_at"] = earlier
    results[1]["measured_at"] = "1970-01-01T00:00:00Z"
    results[2]["measured_at"] = "9999-12-31T23:59:59-12:00"
    second = Client(server.url).send_results(first["id"], results)
    assert (second["status"], second["measurements"]) == ("measuring", len(results))
    assert f"The times of {ids[1]}, {ids[2]} were left out" in second["report"]["remarks"][0]

    log = api.get(f"{ROUTE}/{first['id']}/export").json()["log"][: len(results)]
    times = [earlier, None, None, *(datetime.fromisoformat(e["received"]) for e in log[3:])]
    kept = [result.measured_at for _, result in stored(server, first).log]
    assert [time and datetime.fromisoformat(time) for time in kept] == times
    results[0]["measured_at"] = earlier.astimezone(timezone(timedelta(hours=2))).isoformat()
    assert api.hand_in(first, results).json() == second
    results[0]["measured_at"] = now.isoformat()
    assert "already has another result" in api.hand_in(first, results).json()["detail"]


@pytest.mark.parametrize(
    ("hours", "wrong"),
    [([0, -720, 0.1, 0.2], ["1"]), ([0, 0.1, 15, 15.1], []), ([0, 24, 48, 72], [])],
)
def test_one_time_far_out_of_its_turn_is_a_wrong_clocks_and_a_pause_is_not(hours, wrong):
    now = datetime.now(UTC)
    assert (
        _of_a_wrong_clock({str(n): now + timedelta(hours=h) for n, h in enumerate(hours)}) == wrong
    )


def test_a_cancelled_calibration_hands_on_the_results_of_its_open_round(api, done):
    first = api.calibration()
    api.hand_in(first, done[0].results(first)[:-1])
    api.post(f"{ROUTE}/{first['id']}/cancel")
    following = api.calibration(start_from=first["id"])
    assert {each["kind"] for each in following["experiments"]} == {"hold"}
    assert following["predicted_hot_quanta"] < first["predicted_hot_quanta"] / 10
    request = {**LAB, "calibration": first["id"]}
    assert "before it had measured enough" in api.refusal(request)["detail"]


@pytest.mark.parametrize(
    ("bad", "field"),
    [
        ({"experiment": "hold-99"}, "results.1.experiment"),
        ({"experiment": "hold-1", "lost": True}, "results.1.experiment"),
        ({"experiment": "hold-2", "axial_modes_mhz": [450, 460]}, "results.1.axial_modes_mhz"),
        ({"experiment": "hold-2", "x_um": ["1", 2]}, "results.1.x_um.0"),
        ({"experiment": "hold-2", "measured_at": "2026-03-01T14:05"}, "results.1.measured_at"),
        ({"experiment": "hold-2", "x_mm": [1, 2]}, "results.1.x_mm"),
    ],
)
def test_a_bad_result_changes_nothing(api, opened, bad, field):
    response = api.hand_in(opened, [{"experiment": "hold-1", "x_um": [-25, 25]}, bad])
    assert (response.status_code, response.json()["errors"][0]["field"]) == (422, field)
    assert api.get(f"{ROUTE}/{opened['id']}").json() == opened


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"max_measurements": 0}, "max_measurements"),
        ({"hottest_quanta": 1}, "hottest_quanta"),
        ({"priors": {"gremlins": 1}}, "priors.gremlins"),
        ({"precisions": {"x_um": 0}}, "precisions.x_um"),
        ({"without": ["ions"]}, "without"),
        ({"start_from": "nothing"}, "start_from"),
        ({"request": {"trap": "nowhere"}}, "request.trap"),
    ],
)
def test_bad_settings_are_refused(api, body, field):
    assert api.refusal(body, ROUTE)["errors"][0]["field"] == field


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ({"request": {"protocol": {"duration_us": 5}}}, "duration_us"),
        ({"precisions": {"quanta": 8}}, "no calibration could show"),
    ],
)
def test_a_request_that_cannot_be_met_fails_before_any_measurement(api, body, reason):
    failed = api.calibration(**body)
    assert (failed["error"]["status"], failed["experiments"]) == (422, [])
    for each in (failed, *api.get(f"{ROUTE}?id={failed['id']}").json()["items"]):
        assert (each["status"], each["measurements"]) == ("failed", 0)
        assert reason in each["reason"]
    following = {"request": LAB, "start_from": failed["id"]}
    assert "before its first experiment" in api.refusal(following, ROUTE)["detail"]


def test_no_measurement_is_lost_or_counted_twice_when_the_service_is_killed(tmp_path):
    with Server(tmp_path / "data", "--workers", "1") as server:
        api = Api(server)
        first = api.calibration(key="monday")
        results = Bench(first, 6).results(first)
        assert len(api.hand_in(first, results[:-2]).json()["experiments"]) == 2
        assert api.hand_in(first, results[-3:], wait=0).json()["status"] == "computing"
        server.kill()
    with Server(tmp_path / "data", "--workers", "1") as server:
        api, route = Api(server), f"{ROUTE}/{first['id']}"
        second = api.get(f"{route}?wait=600").json()
        assert (second["status"], second["measurements"]) == ("measuring", len(results) - 16)
        assert api.hand_in(first, results).json() == second == api.calibration(key="monday")
        cancelled = api.post(f"{route}/cancel").json()
        assert (cancelled["status"], cancelled["experiments"]) == ("failed", [])
        late = {"experiment": second["experiments"][0]["id"], "lost": True}
        assert api.hand_in(first, [late]).json() == cancelled
        kept = [line["result"] for line in api.get(f"{route}/export").json()["log"]]
        assert kept[: len(results)] == results
        assert kept[len(results)]["lost"]
        assert [api.delete(route).status_code for _ in range(2)] == [204, 404]
        anew = api.post(f"{ROUTE}?wait=0", json={"request": LAB, "key": "monday"})
        assert (anew.status_code, anew.json()["id"] == first["id"]) == (202, False)


def test_a_lab_that_measures_by_hand_works_through_files(tmp_path, capsys):
    folder, request = tmp_path / "run", tmp_path / "request.json"
    request.write_text(json.dumps(UNFILTERED))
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
    form.write_text(json.dumps({**result, "measured_at": datetime.now(UTC).isoformat()}))
    assert main(command) == 0
    assert "Measure hold-2." in capsys.readouterr().err
    (folder / "hold-2.result.json").write_text('{"skip": true}')
    assert main(command) == 0
    assert "after 1 measurements" in capsys.readouterr().err
    for form in folder.glob("play-*.result.json"):
        form.write_text('{"hot_quanta": 1000}')
    assert main(command) == 1
    assert "Too few of the 4 measurements are left" in capsys.readouterr().err
    assert not json.loads((folder / "unconfirmed.json").read_text())["calibration"]["confirmed"]
    (folder / "hold-1.result.json").write_text('{"lost": true}')
    assert main(command) == 1
    assert "Replacing hold-1 from hold-1.result.json" in capsys.readouterr().err
    (folder / "calibration.json").unlink()
    assert main([*command, *settings]) == 1
    assert "results of another calibration" in capsys.readouterr().err


def test_a_dry_run_goes_through_the_loop_without_a_clock(server, api, tmp_path, done, capsys):
    (tmp_path / "request.json").write_text(json.dumps(LAB))
    command = ["calibrate", str(tmp_path / "run"), "--url", server.url, "--simulated", "1"]
    settings = ["--request", str(tmp_path / "request.json"), "--start-from", done[1]["id"][:8]]
    assert main([*command, *settings]) == 0
    assert "rf amplitude" in capsys.readouterr().out
    assert main([*command[:4], "--withdraw", "hold-1"]) == 1
    assert "cannot be withdrawn" in capsys.readouterr().err
    waveform = json.loads((tmp_path / "run" / "waveform.json").read_text())
    assert not waveform["calibration"]["confirmed"]
    assert "Do not play them" in waveform["warnings"][0]

    id = waveform["calibration"]["id"]
    assert {result.measured_at for _, result in stored(server, {"id": id}).log} == {None}
    real = {"request": LAB, "start_from": id}
    assert "dry run" in api.refusal(real, "/v1/calibrations")["detail"]
    measured = {"results": [{"experiment": "play-1", "hot_quanta": 1}]}
    assert api.post(f"/v1/calibrations/{id}/results", json=measured).status_code == 409
    assert api.post(f"/v1/calibrations/{done[1]['id']}/rehearse").status_code == 409
    (listed,) = api.get(f"/v1/calibrations?id={id[:8]}").json()["items"]
    assert (listed["id"], listed["simulated"]) == (id, True)


def test_the_command_says_what_to_expect_of_the_codes(server, tolerant, tmp_path, capsys):
    (tmp_path / "calibration.json").write_text(json.dumps(tolerant))
    assert main(["calibrate", str(tmp_path), "--url", server.url]) == 0
    printed = capsys.readouterr().err
    assert "It has moved." in printed
    assert f"tolerated, {tolerant['tolerated_quanta']:.2g} quanta" in printed
    minutes = tolerant["lifetime_minutes"]
    span = f"about {minutes:g} minutes" if minutes >= 1 else "less than a minute"
    assert f"meet the target for {span}" in printed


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
