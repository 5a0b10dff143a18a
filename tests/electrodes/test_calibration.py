"""The whole loop on the simulated lab, its evidence, and the calibrations that follow it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import electrodes
from dxcore import CoolingRequest, DesignError, TargetMissedError, Tolerance
from dxcore.progress import silent
from electrodes import (
    Calibration,
    CalibrationOptions,
    CalibrationSetup,
    Play,
    Precisions,
    Probe,
    Result,
    SimulatedLab,
    hoa2,
)
from electrodes.calibration import waveform_trials
from electrodes.calibration.correction import Correction
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import Data
from electrodes.calibration.prediction import predict
from electrodes.calibration.rounds import Round
from electrodes.calibration.state import CalibrationFailedError
from electrodes.calibration.tolerance import NOT_WIDENED, less_tolerant, with_tolerance
from electrodes.calibration.verification import Evidence
from tests.support.calibration import HARDWARE, RIG, SETUP, with_hardware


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


@pytest.mark.parametrize("small_one_works", [True, False])
def test_a_full_correction_is_made_only_where_a_small_one_leaves_motion(
    run, monkeypatch, small_one_works
):
    state, real, made = run[1]._state, Correction.cooling, []
    about = Correction(
        run[1]._model, state.posterior, state.candidate.program, 0.0, np.random.default_rng(0)
    )
    kicked = replace(state.candidate, program=about.offset(kick=0.6))

    def cooling(self, sparingly):
        made.append(sparingly)
        return real(self, sparingly) if small_one_works or not sparingly else self.program

    monkeypatch.setattr(Correction, "cooling", cooling)
    best = waveform_trials._best_program(Round(SETUP, replace(state, candidate=kicked), silent))
    assert made == ([True] if small_one_works else [True, False])
    assert best.total < 0.2


def test_only_an_untried_waveform_that_is_far_off_is_designed_anew(first, run):
    state = run[1]._state
    untried = tuple(entry for entry in state.log if not isinstance(entry[0], Play))
    tried = (*untried, (Play("1", first.codes, 200, 0, (-35, 35)), Result("1", hot_quanta=999)))

    def is_redesigned(candidate, log):
        now = Round(SETUP, replace(state, candidate=candidate, log=log), silent)
        return waveform_trials._is_untried_and_outdated(now)

    assert is_redesigned(first._state.candidate, untried)
    assert not is_redesigned(first._state.candidate, tried)
    assert not is_redesigned(state.candidate, untried)


@pytest.mark.parametrize(
    ("is_better", "left", "widens"), [(True, 99, True), (False, 99, False), (True, 2, False)]
)
def test_a_stalled_run_reconsiders_a_wider_tolerance_before_it_gives_up(
    run, monkeypatch, is_better, left, widens
):
    ruled_out = {"is_most_tolerant": True, "remarks": (NOT_WIDENED,)}
    now = Round(SETUP, replace(run[1]._state, status="measuring", **ruled_out), silent)
    monkeypatch.setattr(Round, "left", left)
    monkeypatch.setattr(Round, "has_stalled", lambda self, _: not self.state.resumed)
    monkeypatch.setattr(Round, "redesign", lambda _: None)
    monkeypatch.setattr(waveform_trials, "_is_ready", lambda *_: False)
    monkeypatch.setattr(waveform_trials, "more_tolerant", lambda *_: (Tolerance(0.4), "Wider."))
    monkeypatch.setattr(waveform_trials, "is_better_in_the_field", lambda *_: is_better)
    if widens:
        waveform_trials.ask_or_end(now)
        assert (now.state.tolerance, now.state.remarks) == (Tolerance(0.4), ("Wider.",))
        assert now.state.experiments
    else:
        with pytest.raises(CalibrationFailedError, match="made no progress"):
            waveform_trials.ask_or_end(now)
        assert (now.state.tolerance, now.state.remarks) == (None, (NOT_WIDENED,))


@pytest.mark.parametrize(
    ("asked", "chosen", "total", "kept", "narrowed"),
    [
        (None, 0.7, 0.08, 0.6, 0.49),
        (None, 0.7, 0.08, 0.3, 0.24),
        (None, 0.7, 0.08, 0.035, 0.03),  # This is the field's jitter.
        (None, 0.7, 0.08, 0.02, None),
        (0.6, 1.0, 0.08, 0.9, 0.7),
        (0.6, 0.7, 0.08, 0.65, 0.6),
        (0.6, 0.7, 0.08, 0.5, None),
        (0.6, 0.6, 0.08, 0.5, None),
        (0.6, None, 0.08, 0.5, None),
        (None, 0.7, 0.08, 0.8, None),
        (None, 0.7, 0.12, 0.6, None),
    ],
)
def test_only_a_tolerance_of_its_own_choice_is_narrowed(asked, chosen, total, kept, narrowed):
    def quanta_under(tolerance):
        return 0.1 * tolerance.stray_field_v_per_m / kept

    setup = with_tolerance(SETUP, asked and Tolerance(asked))
    prediction = SimpleNamespace(total=total, tolerated=quanta_under(Tolerance(chosen or asked)))
    found = less_tolerant(setup, chosen and Tolerance(chosen), prediction, quanta_under)
    assert (found and found[0].stray_field_v_per_m) == narrowed


@pytest.mark.parametrize("jitter", [0.03, 0.0])
def test_the_field_is_not_narrowed_for_a_miss_that_other_errors_cause(jitter):
    options = CalibrationOptions(precisions=Precisions(field_jitter_v_per_m=jitter))
    asked = Tolerance(0.0, gain_error=5e-4)
    setup = with_tolerance(replace(SETUP, options=options), asked)
    chosen, prediction = Tolerance(0.7, 5e-4), SimpleNamespace(total=0.08, tolerated=0.11)
    assert less_tolerant(setup, chosen, prediction, lambda _: 0.11) is None


@pytest.mark.parametrize("obstacle", ["no trial helps", "no measurement is left", "no design"])
def test_cold_codes_are_not_given_up_for_a_tolerance_that_nobody_asked_for(
    run, monkeypatch, obstacle
):
    state = replace(run[1]._state, status="measuring", tolerance=Tolerance(0.7))
    now = Round(SETUP, state, silent)

    def uncorrected(now):
        return predict(now.model, state.posterior, state.candidate.program)

    def redesign(_):
        if obstacle == "no design":
            raise CalibrationFailedError("The lab as it was measured cannot meet the request.")

    monkeypatch.setattr(Round, "redesign", redesign)
    monkeypatch.setattr(waveform_trials, "_best_program", uncorrected)
    monkeypatch.setattr(waveform_trials, "_at_the_bounds", lambda *_: [])
    monkeypatch.setattr(waveform_trials, "_is_stuck", lambda *_: obstacle == "no trial helps")
    if obstacle == "no measurement is left":
        monkeypatch.setattr(Round, "left", 0)
        monkeypatch.setattr(waveform_trials, "_with_offsets", lambda _, best: [(best.program, 0.0)])
    waveform_trials.ask_or_end(now)
    assert now.state.status == "done"
    assert now.state.tolerance.stray_field_v_per_m < 0.3
    assert sum("was reduced to" in each for each in now.state.remarks) == 1


def test_one_reading_cannot_be_in_the_log_twice(run):
    with pytest.raises(DesignError, match="twice"):
        run[1].with_log([*run[1].log, run[1].log[-1]])


def test_a_successor_is_refused_if_its_lab_has_become_too_hot(run):
    hotter = replace(SETUP, rig=replace(RIG, heating_quanta_per_s=4500))
    with pytest.raises(TargetMissedError, match="heating"):
        Calibration.start(hotter, start_from=run[1])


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


def test_a_design_for_the_measured_lab_is_not_refused_for_what_no_thermometer_could_show(run):
    setup = replace(SETUP, options=CalibrationOptions(precisions=Precisions(quanta=1)))
    waveform, predicted = run[1].design(setup)
    assert waveform.verdict.hot_total_quanta < min(0.1, predicted)


def test_a_run_whose_trials_tell_nothing_stops_early(run):
    random, lab = np.random.default_rng(0), SimulatedLab(RIG, 1)

    def measure(asked):
        if isinstance(asked, Play) and np.ptp(asked.codes, axis=0).any():
            return Result(asked.id, hot_quanta=1000.0, coolant_quanta=random.uniform(900, 1000))
        return lab.measure(asked)

    failed = electrodes.calibrate(SETUP, measure, start_from=run[1])
    assert (failed.status, failed.measurements < 30) == ("failed", True)
    assert "top of the thermometer's scale" in failed.reason


def test_a_result_of_an_earlier_round_can_be_replaced_after_the_end(run):
    lab, calibration, _ = run
    mended = [
        (e, lab.measure(e) if e.id in calibration.outliers else r) for e, r in calibration.log
    ]
    again = calibration.with_log(mended)
    assert (again.outliers, again.measurements) == ((), calibration.measurements)
    assert again.history[-1].predicted_hot_quanta < 0.1


def test_a_posterior_from_before_a_kind_of_error_existed_gets_its_prior(run):
    model, posterior = run[1]._model, run[1]._state.posterior
    layout = model.layout
    del layout["stray_field_v_per_m"]
    opened = model.laid_out(Gaussian(posterior.mean[1:], posterior.root[1:]), layout)
    assert opened.mean == pytest.approx([0, *posterior.mean[1:]])
    assert opened.rms == pytest.approx([5, *posterior.rms[1:]])
