"""One calibration from counts, which the ARTIQ example runs against a simulated lab."""

import csv
import io
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from electrodes import Hold, Play, Pulse, Result
from electrodes.calibration.log import Data
from electrodes.calibration.verification import Evidence
from service.client import Client
from tests.service.conftest import FASTINO_BENCH, copy_of, stored
from tests.support.artiq import Crate, example, run
from tests.support.lab import LASER, Bench
from tests.support.scan_files import ndscan_file

BODY = {"request": FASTINO_BENCH, "laser": LASER}


class Outputs(Crate):
    """Notes every row of codes that stands on the outputs outside DMA."""

    def __init__(self):
        super().__init__(16)
        self.rows = []

    def wait_until_mu(self, time):
        self.rows += codes_of(self.writes)
        self.writes = []


def codes_of(writes):
    return [np.array(words, "<i4").view("<u2").astype(int) for *_, words in writes]


def filled_in(kind, crate, lab, faults):
    """The lab sees only what the crate plays. It raises the `faults` of a method one by one."""

    def fail(method):
        if faults.get(method):
            raise faults[method].pop()

    class Lab(kind):
        left, tickled = (), 0.0

        def cool(self):
            self.tickled = 0.0

        def excite(self, quanta, turns):
            self.tickled = quanta

        def pulse(self, ion, sideband, duration):
            fail("pulse")
            if not self.left:  # One playback serves all the shots of a trial.
                asked = zip(self.ions, self.sidebands, self.durations, self.shots, strict=True)
                pulses = [Pulse(("hot", "coolant")[n], s, 1e6 * t, int(k)) for n, s, t, k in asked]
                codes, near = np.array(codes_of(crate.played)), self.near_um
                play = Play("", codes, 1176, self.tickled, near, pulses=tuple(pulses))
                counts = zip(pulses, lab.measure(play).excited, strict=True)
                self.left = [(p, n < count) for p, count in counts for n in range(p.shots)][::-1]
            made, self.outcome = self.left.pop()
            assert (made.sideband, made.duration_us) == (sideband, 1e6 * duration)

        def detect(self, ion):
            pass

        def is_excited(self, ion):
            return self.outcome

        def measure_static(self, near_um, expected):
            fail("static")
            result = lab.measure(Hold("", crate.rows[-1], None, 1176, tuple(near_um)))
            return {name: getattr(result, name) for name in expected}

        def measure(self, experiment):
            self.near_um = experiment.get("near_um")
            # Times of arrival would make the run depend on the machine's load.
            return {**super().measure(experiment), "measured_at": "2026-03-02T14:05:00Z"}

    return Lab


@pytest.fixture(scope="module")
def counted(server, tmp_path_factory):
    """It is interrupted three times, and the codes on the outputs are noted each time."""
    folder, client, crate = tmp_path_factory.mktemp("artiq"), Client(server.url), Outputs()
    (folder / "calibration.json").write_text(json.dumps(BODY))
    started = client.start_calibration(FASTINO_BENCH, laser=LASER, key="artiq")
    bench, stops = Bench(started, 1), []
    faults = {"static": [OSError("no camera")], "pulse": [KeyboardInterrupt()]}
    (folder / "artiq").mkdir()
    paths = {"settings": str(folder / "calibration.json"), "traces": str(folder)}
    with pytest.MonkeyPatch.context() as patch:
        arguments = {"url": server.url, "key": "artiq", **paths}
        kind = example(patch, "artiq_calibration", crate, arguments)["CalibrateCooling"]
        for expected in (FileNotFoundError, OSError, KeyboardInterrupt):
            with pytest.raises(expected) as error:
                run(filled_in(kind, crate, bench.lab, faults))
            asked = client.calibration(started["id"])["experiments"]
            stops.append((error.value, asked[0], crate.rows[-1:], crate.hold))
            for probe in (each for each in asked if each["kind"] == "probe"):
                trace = bench.measure(probe)
                columns = np.transpose([trace["time_us"], trace["response"]])
                np.savetxt(
                    folder / "artiq" / f"{probe['id']}.csv", columns, "%.7f", ",", header="t (us),V"
                )
        run(filled_in(kind, crate, bench.lab, faults))
    return SimpleNamespace(
        document=client.calibration(started["id"]), lab=bench.lab, crate=crate, stops=stops
    )


def test_the_artiq_experiment_ends_with_codes_that_cool(counted, api):
    document = counted.document
    assert (document["status"], counted.crate.dataset[1]) == ("done", document["waveform_id"])
    samples = api.status(document["waveform_id"])["samples"]
    truth = counted.lab.truth(np.array(samples["codes"]), samples["rest_positions_um"], 10)
    assert document["predicted_hot_quanta"] / 2 < truth.hot_total_quanta < 0.1
    assert counted.crate.rows[-1].tolist() == samples["codes"][0]


def test_after_any_error_the_ions_are_in_the_first_wells(counted):
    (missing, *_), (_, hold, after_static, _), (_, play, after_trial, held) = counted.stops
    assert "Q13 for" in str(missing)
    assert after_static[0].tolist() == hold["way_in"][0] != hold["codes"]
    assert (after_trial[0].tolist(), held) == (play["codes"][0], 0)


def test_the_outputs_never_jump_between_experiments(counted):
    assert np.abs(np.diff(counted.crate.rows, axis=0)).max() < 0.25 * 3276.8


def test_it_learns_the_laser_and_reports_every_shot(counted, api):
    document = counted.document
    found = {each["quantity"]: each for each in document["report"]["findings"]}
    rabi, false = (found[f"{e} of the hot ion"] for e in ("Rabi frequency", "false excitation"))
    assert abs(rabi["value"] - 100 * counted.lab.laser_scales[0, 0]) < 3 * rabi["rms"] < 4
    assert abs(false["value"] - counted.lab.detection_errors[0, 0]) < 3 * false["rms"] < 0.02
    trials = document["report"]["counts"]
    shots = np.array([pulse["shots"] for each in trials for pulse in each["pulses"]])
    excited, expected = (np.hstack([e[name] for e in trials]) for name in ("excited", "expected"))
    assert shots.sum() == document["shots"]
    assert np.mean((excited - expected) ** 2 / (1 + expected * (1 - expected / shots))) < 1.5
    assert document["report"]["readings"][-1]["hot_quanta"] < 0.15
    assert "shots" in api.get(f"/v1/calibrations/{document['id']}/plot?format=svg").text


def test_counts_go_through_a_spreadsheet_and_a_time_scan_may_stand_for_one(
    counted, server, api, tmp_path
):
    client, id = Client(server.url), copy_of(server, counted.document)
    line = client.log(id)[-1]
    name, pulses = line["experiment"]["id"], line["experiment"]["pulses"]
    sheet = api.get(f"/v1/calibrations/{id}/sheet?format=csv&experiment={name}").content
    (tmp_path / "round.csv").write_bytes(sheet)
    (result,) = client.read_results(tmp_path / "round.csv")["results"]
    assert (result["excited"], result["pulses"]) == (line["result"]["excited"], pulses)

    head, first, *others = csv.reader(io.StringIO(sheet.decode("utf-8-sig")))
    first[head.index("value")] = "C:\\results\\12-Flop.h5 shots=50"
    with (tmp_path / "round.csv").open("w") as file:
        csv.writer(file).writerows([head, *others[::-1], first])
    assert "did not come with" in client.read_results(tmp_path / "round.csv")["problems"][0]
    scan = ndscan_file(tmp_path / "12-Flop.h5", [2e-5, 4e-5], "us", {"p": [0.02, 0.04]})
    (result,) = client.read_results(tmp_path / "round.csv", scans=[scan])["results"]
    assert result["excited"][:2] == client.read_scan(scan, shots=50)["excited"] == [1, 2]
    assert result["pulses"][1:] == [pulses[0] | {"duration_us": 40, "shots": 50}, *pulses[1:]]
    refitted = client.replace_result(id, result)
    assert refitted["shots"] == counted.document["shots"] - pulses[0]["shots"] + 100
    assert len(refitted["report"]["residuals"][name]) == len(pulses) + 1


def test_the_shots_that_were_not_excited_are_named_at_once(counted, server, api):
    id = copy_of(server, counted.document)
    line = Client(server.url).log(id)[-1]
    asked, route = line["experiment"], f"/v1/calibrations/{id}"
    dark = [p["shots"] - n for p, n in zip(asked["pulses"], line["result"]["excited"], strict=True)]
    answer = api.put(f"{route}/results/{asked['id']}?wait=0", json={"excited": dark}).json()
    api.delete(route)
    assert "left the ion as it was" in answer["warnings"][0]


@pytest.mark.parametrize("share", [0.0, 1.0, 0.5])
def test_a_laser_or_a_detection_that_does_nothing_fails_at_its_check(counted, server, share):
    calibration = stored(server, counted.document)
    first = next(n for n, (each, _) in enumerate(calibration.log) if each.kind == "play")
    check, result = calibration.log[first]
    stuck = replace(result, excited=[round(share * each.shots) for each in check.pulses])
    ended = calibration.with_log([*calibration.log[:first], (check, stuck)])
    assert (ended.status, "laser or the detection" in ended.reason) == ("failed", True)


@pytest.mark.parametrize("lost", [False, True])
def test_a_check_of_the_laser_without_counts_is_asked_for_again(counted, server, lost):
    calibration = stored(server, counted.document)
    first = next(n for n, (each, _) in enumerate(calibration.log) if each.kind == "play")
    check = calibration.log[first][0]
    (again,) = calibration.with_log(
        [*calibration.log[:first], (check, Result(check.id, lost))]
    ).experiments
    assert (again.checks_laser, again.id != check.id) == (True, True)


def test_counts_that_say_nothing_are_no_evidence_of_heat(counted, server):
    calibration, blind = stored(server, counted.document), [Pulse("hot", 0, 0.0, 100)]
    lab, plays = calibration._model.at(calibration._state.posterior.mean), calibration.log[-4:]
    vague = [(e, Result(e.id, excited=np.array([1]), pulses=blind)) for e, _ in plays]
    for log, shown in ((plays, True), (vague, False)):
        assert Evidence(calibration._model, Data.of(log, lab), {}).has_control == shown


@pytest.mark.parametrize(
    ("settings", "field"),
    [
        ({"laser": LASER | {"angle_deg": 90}}, "laser.angle_deg"),
        ({"laser": LASER | {"wavelength_nm": 0.729}}, "laser.wavelength_nm"),
        ({"coolant_laser": LASER}, "laser"),
        ({"laser": LASER, "request": {"protocol": {"coolant_ion": "24Mg+"}}}, "coolant_laser"),
    ],
)
def test_a_laser_that_cannot_read_the_ions_is_refused(api, settings, field):
    assert api.refusal(settings, "/v1/calibrations")["errors"][0]["field"] == field
