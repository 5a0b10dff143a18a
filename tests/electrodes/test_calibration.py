"""The whole loop on the simulated lab, and what it says of labs that are not as described."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import electrodes
from dxcore import CoolingRequest, DesignError, TargetMissedError
from dxcore.progress import silent
from electrodes import (
    Calibration,
    CalibrationOptions,
    CalibrationSetup,
    Hardware,
    Hold,
    Play,
    Precisions,
    Probe,
    Result,
    Rf,
    Rig,
    SimulatedLab,
    check_result,
    hoa2,
)
from electrodes.calibration import candidates
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import Data
from electrodes.calibration.rounds import Round
from electrodes.calibration.verification import Evidence

DAC = electrodes.dac(period_ns=200, noise_nv_per_rthz=8)
HARDWARE = Hardware.plain(DAC, hoa2().driven, electrodes.rc([150, 400]))
RIG = Rig(hoa2(), HARDWARE, Rf(), CoolingRequest().ions, heating_quanta_per_s=300)
SETUP = CalibrationSetup(RIG, park=True)


def truly_left(lab, calibration, wait_us=1.0):
    waveform = calibration.waveform()
    return lab.truth(waveform.codes, waveform.rest_positions_um, 10, wait_us)


def evidence_of(calibration, log=None, **residuals):
    model = calibration._model
    data = Data.of(log or calibration.log, model.at(calibration._state.posterior.mean))
    return Evidence(model, data, {**calibration.residuals, **residuals})


def finish(calibration, measure):
    while calibration.status == "measuring":
        calibration = calibration.after(map(measure, calibration.experiments))
    return calibration


@pytest.fixture(scope="module")
def first():
    return Calibration.start(SETUP)


@pytest.fixture(scope="module")
def run(first):
    """In a lab whose camera is off centre and mirrored, and that also gives one wild frequency,
    loses the ions once and saturates once.
    """
    lab, log = SimulatedLab(RIG, 1), {}
    lab.camera_origin_um, lab.camera_scale = 40.0, -1.03
    slips = {
        "hold-2": lambda r: replace(r, radial_modes_mhz=np.add(r.radial_modes_mhz, [0, 0, 0, 0.1])),
        "hold-4": lambda r: Result(r.experiment, lost=True),
        "play-9": lambda r: replace(r, hot_quanta=1000),
    }

    def measure(experiment):
        result = slips.get(experiment.id, lambda r: r)(lab.measure(experiment))
        log[experiment.id] = experiment, result
        return result

    return lab, finish(first, measure), log


def test_the_ion_ends_cold_and_stays_cold_in_a_lab_where_the_first_design_fails(first, run):
    lab, calibration, _ = run
    assert truly_left(lab, first).hot_quanta > 1000
    assert (calibration.status, calibration.reason) == ("done", None)
    assert calibration.measurements <= 50
    now, later = truly_left(lab, calibration), truly_left(lab, calibration, 40)
    assert now.hot_total_quanta < 0.1
    assert later.hot_quanta < 0.1
    assert calibration.history[-1].predicted_hot_quanta == pytest.approx(
        now.hot_total_quanta, abs=0.04
    )


def test_done_rests_on_readings_of_the_final_codes(run):
    _, calibration, log = run
    readings = [
        result.hot_quanta
        for asked, result in log.values()
        if isinstance(asked, Play) and np.array_equal(asked.codes, calibration.codes)
    ]
    assert len(readings) >= 2
    assert np.mean(readings) < 0.1


def test_wild_readings_are_named(run):
    assert {"hold-2", "play-9"} <= set(run[1].outliers)


def test_every_experiment_keeps_the_limits_and_a_hold_is_reached_gently(run):
    lab, _, log = run
    for asked, _ in log.values():
        if not isinstance(asked, Probe):
            assert HARDWARE.allows(HARDWARE.volts(getattr(asked, "way_in", asked.codes)))
    hold = log["hold-7"][0]
    assert np.array_equal(hold.way_in[-1], hold.codes)
    there_and_back = np.vstack([hold.way_in, hold.way_in[::-1]])
    assert lab.truth(there_and_back, log["play-1"][0].near_um, 0).hot_quanta < 100


def test_the_findings_hold_the_truth_within_their_error_bars(run):
    lab, calibration, _ = run
    found = {(each.quantity, each.electrode): each for each in calibration.findings()}
    errors = lab.errors
    true = {("rf amplitude", None): 100 * (1 + errors["rf_amplitude_error"])}
    for n, name in enumerate(hoa2().driven):
        gain = (1 + errors["gain_error"]) * (1 + errors["channel_gain_errors"][n])
        speed = (1 + errors["cutoff_error"]) * (1 + errors["channel_cutoff_errors"][n])
        true["gain over the described one", name] = gain
        true["corner 1", name] = 150 * speed * (1 + errors["pole_errors"][n, 0])
    scores = [(found[key].value - value) / found[key].rms for key, value in true.items()]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.8
    assert found["rf amplitude", None].rms < 0.05
    assert found["camera scale", None].value == pytest.approx(-1.03, abs=0.01)
    assert found["camera reading where the ions meet", None].value == pytest.approx(40, abs=1)
    assert found["corner 1", "Q17"].rms < 0.5


def test_a_drift_is_followed_within_twenty_measurements(run):
    _, calibration, _ = run
    lab = SimulatedLab(RIG, 1)
    lab.errors["stray_field_v_per_m"] += 0.5
    assert truly_left(lab, calibration).hot_total_quanta > 0.1
    lose_once = iter([True])

    def measure(asked):
        confirms = isinstance(asked, Play) and asked.initial_quanta == 10
        lost = confirms and next(lose_once, False)
        return Result(asked.id, lost=True) if lost else lab.measure(asked)

    again = electrodes.calibrate(SETUP, measure, start_from=calibration)
    assert (again.status, again.measurements <= 20) == ("done", True)
    assert truly_left(lab, again).hot_total_quanta < 0.1
    before, after = (each.findings()[0] for each in (calibration, again))
    assert (after.quantity, after.value - before.value) == (
        "stray field along x",
        pytest.approx(0.5, abs=0.25),
    )


def test_in_another_zone_and_from_the_other_side_all_is_in_the_traps_own_axes():
    basis = electrodes.seen_from(hoa2(), 140)
    rig = replace(
        RIG, basis=basis, hardware=Hardware.plain(DAC, basis.driven, electrodes.rc([150]))
    )
    setup = CalibrationSetup(rig, CoolingRequest(hot_side="right"))
    lab, calibration = SimulatedLab(setup.rig), Calibration.start(setup)
    lab.errors = {"stray_field_v_per_m": 12.0}
    hold = calibration.experiments[-1]
    assert lab.measure(hold).x_um[0] > hold.near_um[0] > 140 > hold.near_um[1]
    calibration = calibration.after(map(lab.measure, calibration.experiments))
    assert calibration.outliers == ()
    assert calibration.findings()[0].value > 5


def with_hardware(dac=DAC, line=(150, 400), **more):
    return replace(RIG, hardware=Hardware.plain(dac, hoa2().driven, electrodes.rc(line)), **more)


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (with_hardware(line=(150, 500)), "filters"),
        (with_hardware(electrodes.dac(period_ns=200, bits=18)), "DAC"),
        (with_hardware(electrodes.dac(period_ns=200, limit_v=5)), "DAC"),
        (with_hardware(stray_field_v_per_m=(3, 0, 0)), "known fields"),
    ],
)
def test_only_the_same_lab_can_be_followed(run, other, difference):
    with pytest.raises(DesignError, match=f"another lab.*{difference}"):
        Calibration.start(CalibrationSetup(other), start_from=run[1])


def test_the_same_lab_can_be_followed_with_the_hot_ion_on_the_other_side(run):
    setup = replace(SETUP, rig=RIG, request=CoolingRequest(hot_side="right"))
    mirrored = Calibration.start(setup, start_from=run[1])
    assert mirrored.findings()[0].value == pytest.approx(run[1].findings()[0].value, abs=1e-3)
    # The first design knows the lab's statics, so it is far better than a design for no errors.
    assert mirrored.history[-1].predicted_hot_quanta < 100


BROKEN = {
    "a thermometer that is stuck at zero": (
        lambda lab, play: Result(play.id, hot_quanta=0.0, coolant_quanta=0.0),
        "initial excitation",
    ),
    "an excitation that does nothing": (
        lambda lab, play: lab.measure(replace(play, initial_quanta=0.0)),
        "initial excitation",
    ),
    "a coolant that always reads cold": (
        lambda lab, play: replace(lab.measure(play), coolant_quanta=0.02),
        "Energy is missing",
    ),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_instrument_confirms_nothing(run, fault):
    lab, (read, reason) = SimulatedLab(RIG, 1), BROKEN[fault]

    def measure(asked):
        return read(lab, asked) if isinstance(asked, Play) else lab.measure(asked)

    failed = electrodes.calibrate(SETUP, measure, start_from=run[1])
    assert (failed.status, failed.measurements < 25) == ("failed", True)
    assert reason in failed.reason


def test_a_thermometer_that_sticks_after_its_control_confirms_nothing(run):
    lab, from_ten_quanta = SimulatedLab(RIG, 1), []

    def measure(asked):
        result = lab.measure(asked)
        if not isinstance(asked, Play):
            return result
        if asked.initial_quanta == 10:
            from_ten_quanta.append(asked.id)
        is_stuck = len(from_ten_quanta) > 1  # From the first confirmation on.
        return Result(asked.id, hot_quanta=0.0 if is_stuck else result.hot_quanta)

    options = CalibrationOptions(without=["coolant_quanta"])
    failed = electrodes.calibrate(replace(SETUP, options=options), measure, start_from=run[1])
    assert failed.status == "failed"
    assert "does not work" in failed.reason


def test_wide_error_bars_excuse_no_dead_excitation_and_make_no_reading_sure(run):
    lab = SimulatedLab(RIG, 1)

    def measure(asked):
        if not isinstance(asked, Play):
            return lab.measure(asked)
        cold = lab.measure(replace(asked, initial_quanta=0.0))
        return Result(asked.id, hot_quanta=cold.hot_quanta, rms={"hot_quanta": 0.3})

    failed = electrodes.calibrate(SETUP, measure, start_from=run[1])
    assert "does not work" in failed.reason

    final = run[1]
    vague = [
        (e, replace(r, rms={"hot_quanta": 2} if e.kind == "play" else None)) for e, r in final.log
    ]
    assert evidence_of(final, vague).measured_quanta(final._state.candidate.program)[1] > 0.5


@pytest.mark.parametrize(("rms", "passes"), [(0.6, True), (20, False)])
def test_a_control_with_a_wide_error_bar_shows_no_energy(run, rms, passes):
    still, quanta = evidence_of(run[1]).control(run[1]._state.candidate.program)
    control = Play("control", still.codes, 200, quanta, (-35, 35))
    log = [(control, Result("control", hot_quanta=6, rms={"hot_quanta": rms}))]
    assert evidence_of(run[1], log, control=[0.0, None]).has_control == passes


@pytest.mark.parametrize(("factor", "foretold"), [(1.3, True), (10, False)])
def test_only_a_surprising_trial_lets_the_fit_restart(run, factor, foretold):
    state = run[1]._state
    play, result = next((e, r) for e, r in reversed(state.log) if 0.2 < (r.hot_quanta or 0) < 2)
    new = replace(result, experiment="new", hot_quanta=factor * result.hot_quanta)
    log = (*state.log, (replace(play, id="new"), new))
    assert Round(SETUP, replace(state, log=log), silent)._foretold() == foretold


def test_one_reading_cannot_be_in_the_log_twice(run):
    with pytest.raises(DesignError, match="twice"):
        run[1].with_log([*run[1].log, run[1].log[-1]])


def test_a_successor_is_refused_if_its_lab_has_become_too_hot(run):
    hotter = replace(SETUP, rig=replace(RIG, heating_quanta_per_s=4500))
    with pytest.raises(TargetMissedError, match="heating"):
        Calibration.start(hotter, start_from=run[1])


def test_a_lab_that_gives_no_readings_is_not_asked_for_long():
    failed = electrodes.calibrate(SETUP, lambda asked: Result(asked.id))
    assert ("no readings" in failed.reason, failed.has_waveform) == (True, False)
    assert len(failed.log) < 50


def test_a_lifetime_that_is_assumed_or_short_has_a_remark(run):
    assumed, remedy = run[1].remarks
    assert "the lifetime assumes" in assumed
    assert run[1].lifetime_minutes < 15
    assert "'tolerant'" in remedy


def test_a_thermometer_that_hides_small_temperatures_confirms_nothing(run):
    lab, options = SimulatedLab(RIG, 1), CalibrationOptions(max_measurements=22)

    def measure(asked):
        result = lab.measure(asked)
        return replace(result, hot_quanta=0.0) if (result.hot_quanta or 9) < 6 else result

    failed = electrodes.calibrate(replace(SETUP, options=options), measure, start_from=run[1])
    assert failed.status == "failed"
    assert not evidence_of(failed).has_warm_reading(failed._state.candidate.program)


def test_trials_beside_a_failed_control_confirm_nothing_after_a_repair(run):
    final, program = run[1], run[1]._state.candidate.program
    before = evidence_of(final)
    still, quanta = before.control(program)
    log = [(each, replace(result, coolant_quanta=None)) for each, result in final.log]
    for id, reading in (("dead", 0.03), ("repaired", quanta)):
        log.append((Play(id, still.codes, 200, quanta, (-35, 35)), Result(id, hot_quanta=reading)))
    after = evidence_of(final, log, dead=[0.0, None], repaired=[0.0, None])
    assert (before.shows_excitation(program), after.has_control) == (True, True)
    assert (after.shows_excitation(program), after.confirmations(program)) == (False, (0, 0))


def test_a_coolant_beyond_the_thermometers_scale_is_no_missing_energy(run):
    final = run[1]
    play = next(
        each for each, _ in final.log if np.array_equal(getattr(each, "codes", 0), final.codes)
    )
    hotter = [replace(play, id=id, initial_quanta=5000) for id in "abc"]
    log = [(each, Result(each.id, hot_quanta=2, coolant_quanta=1000)) for each in hotter]
    assert evidence_of(final, log).fault() is None


@pytest.mark.parametrize("response", [[], [None, None]])
def test_an_empty_trace_skips_its_probe(first, response):
    probe = first.experiments[0]
    log = [(probe, Result(probe.id, response=response))]
    assert Data.of(log, first._model.at(first._state.prior.mean)).measurements == []


def test_withdrawing_every_result_returns_to_the_prior(first):
    hold = first.experiments[-1]
    result = SimulatedLab(RIG, 1).measure(hold)
    one = first.with_log([(hold, replace(result, x_um=np.array([None, result.x_um[1]])))])
    reopened = Calibration.from_bytes(SETUP, one.to_bytes())
    assert reopened.log[0][1].x_um[0] is None
    none = reopened.with_log([])
    assert (none.residuals, none._state.posterior.mean.any()) == ({}, False)


@pytest.mark.parametrize(
    ("setup", "field"),
    [
        (replace(SETUP, rig=replace(RIG, heating_quanta_per_s=4500)), "heating_quanta_per_s"),
        (replace(SETUP, options=CalibrationOptions(precisions=Precisions(quanta=1))), "target"),
        (
            replace(
                SETUP, options=CalibrationOptions(precisions=Precisions(field_jitter_v_per_m=0.3))
            ),
            "method",
        ),
    ],
)
def test_a_hopeless_request_is_refused_with_its_limiting_term(setup, field):
    with pytest.raises(TargetMissedError) as refusal:
        Calibration.start(setup)
    assert field in refusal.value.field


def test_a_scale_that_is_too_short_for_the_evidence_is_refused():
    request, options = CoolingRequest(target_quanta=5), CalibrationOptions(hottest_quanta=8)
    with pytest.raises(DesignError, match="hottest_quanta: readings end at 8"):
        Calibration.start(replace(SETUP, request=request, options=options))


def test_a_design_for_the_measured_lab_is_not_refused_for_what_no_thermometer_could_show(run):
    setup = replace(SETUP, options=CalibrationOptions(precisions=Precisions(quanta=1)))
    waveform, predicted = run[1].design(setup)
    assert waveform.verdict.hot_total_quanta < min(0.1, predicted)


def test_a_field_that_jitters_gets_a_tolerant_protocol_if_the_method_is_free():
    precisions = Precisions(field_jitter_v_per_m=0.15)
    options = CalibrationOptions(precisions=precisions, method_is_free=True)
    calibration = Calibration.start(replace(SETUP, options=options))
    assert calibration.request.tolerance.stray_field_v_per_m == pytest.approx(0.6)
    assert "tolerate 0.6 V/m" in calibration.remarks[0]


def test_a_free_method_stays_if_no_more_tolerant_protocol_can_be_had(monkeypatch):
    def too_hot(setup, *others):
        if setup.request.tolerance:
            raise TargetMissedError("heating_quanta_per_s", "it would last too long.")
        return first_candidate(setup, *others)

    first_candidate = candidates.first_candidate
    monkeypatch.setattr(candidates, "first_candidate", too_hot)
    precisions = Precisions(field_jitter_v_per_m=0.125)
    options = CalibrationOptions(precisions=precisions, method_is_free=True)
    calibration = Calibration.start(replace(SETUP, options=options))
    assert (calibration.status, calibration.request.tolerance) == ("measuring", None)
    assert "no more tolerant protocol" in calibration.remarks[0]


def test_a_run_whose_trials_tell_nothing_stops_early(run):
    random, lab = np.random.default_rng(0), SimulatedLab(RIG, 1)

    def measure(asked):
        if isinstance(asked, Play) and np.ptp(asked.codes, axis=0).any():
            return Result(asked.id, hot_quanta=1000.0, coolant_quanta=random.uniform(900, 1000))
        return lab.measure(asked)

    failed = electrodes.calibrate(SETUP, measure, start_from=run[1])
    assert (failed.status, failed.measurements < 30) == ("failed", True)
    assert "top of the thermometer's scale" in failed.reason


def test_the_measurements_of_a_cancelled_run_stay_usable(first):
    lab = SimulatedLab(RIG, 4)
    log = [(each, lab.measure(each)) for each in first.experiments[:-1]]
    again = Calibration.start(SETUP, start_from=first.cancelled(log))
    assert {each.kind for each in again.experiments} == {"hold"}
    assert again.history[0].predicted_hot_quanta < first.history[0].predicted_hot_quanta / 20


@pytest.mark.parametrize("seed", range(6))
def test_no_static_reading_crashes_a_round(first, seed):
    random, lab = np.random.default_rng(seed), SimulatedLab(RIG, 5)
    spoilers = {
        "x_um": lambda x: x * random.choice([1, 0.1, 30]) + random.choice([0, 40, -900], 2),
        "z_um": lambda z: z + random.uniform(-19, 19, 2),
        "axial_modes_mhz": lambda f: f * random.uniform(0.05, 20, 2),
        "radial_modes_mhz": lambda f: f * random.uniform(0.01, 4, 4),
    }
    field = list(spoilers)[seed % 4]
    results = [
        Result(each.id)
        if isinstance(each, Probe)
        else changed(lab, each, field, spoilers[field] if seed < 4 or n % 2 else np.array)
        for n, each in enumerate(first.experiments)
    ]
    after = first.after(results)
    assert after.outliers or "do not fit" in after.reason
    assert after.findings()


def test_a_probe_that_shows_fewer_poles_names_the_vacuum(first):
    lab = SimulatedLab(with_hardware(line=[150]), 2)
    probed = [lab.measure(e) if isinstance(e, Probe) else Result(e.id) for e in first.experiments]
    assert "fewer poles than were declared" in first.after(probed).reason


def swapped(lab, hold, one="Q13", other="Q15"):
    order, places = np.arange(16), [hoa2().driven.index(name) for name in (one, other)]
    order[places] = places[::-1]
    return lab.measure(replace(hold, codes=hold.codes[order]))


def changed(lab, experiment, field, change):
    result = lab.measure(experiment)
    return replace(result, **{field: change(np.array(getattr(result, field)))})


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (swapped, "Q13 and Q15 are swapped"),
        (
            partial(changed, field="axial_modes_mhz", change=lambda f: 2 * np.pi * f),
            "angular",
        ),
        (partial(changed, field="x_um", change=np.flip), "wrong order"),
        (lambda _, hold: Result(hold.id, lost=True), "The ions were lost"),
    ],
)
def test_a_slip_is_named_and_not_fitted(first, slip, cause):
    lab = SimulatedLab(RIG, 2)
    results = [slip(lab, e) if isinstance(e, Hold) else lab.measure(e) for e in first.experiments]
    failed = first.after(results)
    assert (failed.status, failed.experiments) == ("failed", ())
    assert cause in failed.reason


def test_a_bad_trace_is_asked_for_again_and_a_second_one_is_named(first):
    lab = SimulatedLab(RIG, 2)

    def measure(experiment):
        if getattr(experiment, "electrode", "") == "Q17":
            return changed(lab, experiment, "time_us", lambda time: 1000 * time)
        return lab.measure(experiment)

    second = first.after(map(measure, first.experiments))
    assert (second.outliers, second.experiments[0].electrode) == (("probe-5",), "Q17")
    failed = second.after(map(measure, second.experiments))
    assert (failed.status, failed.has_waveform) == ("failed", False)
    assert "Q17 was not that of its filter" in failed.reason


def test_too_few_measurements_fail_with_the_limiting_term(first):
    options = CalibrationOptions(max_measurements=4, without=["probes", "transverse_positions"])
    lab, asked = SimulatedLab(RIG, 3, options), []

    def measure(experiment):
        asked.append(experiment.kind)
        return lab.measure(experiment)

    failed = electrodes.calibrate(replace(SETUP, options=options), measure)
    assert (failed.status, "probe" in asked, len(asked) <= 4) == ("failed", False, True)
    assert "still unknown" in failed.reason
    assert failed.waveform().codes.shape[1] == 16


def test_a_round_needs_one_result_for_each_experiment(first):
    skipped = [Result(each.id) for each in first.experiments]
    for results in (skipped[1:], [*skipped, skipped[0]]):
        with pytest.raises(DesignError, match="one for each"):
            first.after(results)
    after = first.after(skipped)
    assert (after.status, after.measurements, after.experiments[0].kind) == ("measuring", 0, "hold")


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        ("hold", {"axial_modes_mhz": [450, 470]}, "Are they in MHz"),
        ("hold", {"x_um": [-3e-5, 3e-5]}, "Are these in um"),
        ("hold", {"z_um": [68, 68]}, "from the rf null"),
        ("hold", {"radial_modes_mhz": [4, 4]}, "give 4 numbers"),
        ("hold", {"hot_quanta": 1}, "'hold' has"),
        ("hold", {"x_um": [-9, 9], "rms": {"x_um": [1, 1, 1]}}, "name and shape"),
        ("hold", {"x_um": [-9, 9], "rms": {"y_um": [1, 1]}}, "name and shape"),
        ("play", {"hot_quanta": 1, "rms": {"hot_quanta": 0}}, "positive"),
        ("play", {"hot_quanta": -3}, "from 0 on"),
        ("play", {"hot_quanta": np.nan}, "finite"),
        ("play", {"hot_quanta": 1, "lost": True}, "no readings"),
        ("probe", {"time_us": range(99)}, "Give both"),
        ("probe", {"time_us": range(99), "response": [1] * 99}, "never changes"),
        ("probe", {"time_us": range(99, 0, -1), "response": range(99)}, "must rise"),
    ],
)
def test_an_impossible_result_is_refused(kind, fields, message):
    with pytest.raises(DesignError, match=message):
        check_result(kind, Result("any", **fields), 45)


def test_any_reading_may_be_missing_or_have_its_own_error_bar(first):
    lab = SimulatedLab(RIG, 4)
    results = {each.id: lab.measure(each) for each in first.experiments}
    whole, other = results["hold-2"], results["hold-3"]
    results["hold-2"] = replace(
        whole,
        x_um=[None, whole.x_um[1]],
        axial_modes_mhz=[max(whole.axial_modes_mhz), None],
        radial_modes_mhz=[None, *whole.radial_modes_mhz[:0:-1]],
    )
    # The hot ion's position is 30 of the default error bars off, and one and a half of its own.
    results["hold-3"] = replace(other, x_um=np.add(other.x_um, [3, 0]), rms={"x_um": [2, None]})
    after = first.after(results.values())
    assert (after.status, after.outliers) == ("measuring", ())
    missing = [n for n, value in enumerate(after.residuals["hold-2"]) if value is None]
    assert missing == [0, 7, 11]
    assert np.nanmax(np.abs(np.array(after.residuals["hold-2"], float))) < 4
    assert after.residuals["hold-3"][0] == pytest.approx(1.5, abs=0.3)


def test_an_error_bar_finer_than_the_model_does_not_fail_a_round(first):
    results = list(map(SimulatedLab(RIG, 1).measure, first.experiments))
    fine = {"x_um": [1e-9, 1e-9], "axial_modes_mhz": [1e-9, 1e-9]}
    results[-1] = replace(results[-1], rms=fine)
    assert first.after(results).status == "measuring"


def test_a_result_of_an_earlier_round_can_be_replaced_after_the_end(run):
    lab, calibration, _ = run
    mended = [
        (e, lab.measure(e) if e.id in calibration.outliers else r) for e, r in calibration.log
    ]
    again = calibration.with_log(mended)
    assert (again.outliers, again.measurements) == ((), calibration.measurements)
    assert again.history[-1].predicted_hot_quanta < 0.1


def test_the_posterior_can_be_rebuilt_from_the_log_alone(first):
    lab = SimulatedLab(RIG, 4)
    second = first.after(map(lab.measure, first.experiments))
    third = second.after(map(lab.measure, second.experiments))
    for kept, rebuilt in zip(third.findings(), first.with_log(third.log).findings(), strict=True):
        assert rebuilt.value == pytest.approx(kept.value, abs=0.3 * kept.rms)


def test_a_calibration_goes_on_from_its_bytes_as_if_it_had_not_stopped(first):
    results = list(map(SimulatedLab(RIG, 4).measure, first.experiments))
    direct, reopened = (
        first.after(results),
        Calibration.from_bytes(SETUP, first.to_bytes()).after(results),
    )
    assert direct.history == reopened.history
    assert [e.codes.tolist() for e in direct.experiments] == [
        e.codes.tolist() for e in reopened.experiments
    ]


def test_a_posterior_from_before_a_kind_of_error_existed_gets_its_prior(run):
    model, posterior = run[1]._model, run[1]._state.posterior
    layout = model.layout
    del layout["stray_field_v_per_m"]
    opened = model.laid_out(Gaussian(posterior.mean[1:], posterior.root[1:]), layout)
    assert opened.mean == pytest.approx([0, *posterior.mean[1:]])
    assert opened.rms == pytest.approx([5, *posterior.rms[1:]])
