"""How a round decides to correct, to design anew, to change its tolerance or to give up."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import electrodes
from dxcore import Tolerance
from dxcore.progress import silent
from electrodes import (
    CalibrationOptions,
    Play,
    Precisions,
    Result,
    SimulatedLab,
)
from electrodes.calibration import selection, succession, waveform_trials
from electrodes.calibration.correction import Correction
from electrodes.calibration.prediction import LATE_MOTION, MOTION, predict
from electrodes.calibration.rounds import Round
from electrodes.calibration.state import CalibrationFailedError
from electrodes.calibration.tolerance import NOT_WIDENED, less_tolerant, with_tolerance
from tests.support.calibration import RIG, SETUP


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
    best = selection.best_program(Round(SETUP, replace(state, candidate=kicked), silent))
    assert made == ([True] if small_one_works else [True, False])
    assert best.total < 0.2


@pytest.mark.parametrize("is_late", [True, False])
def test_the_last_sample_is_held_longer_only_for_motion_that_comes_after_it(
    run, monkeypatch, is_late
):
    state, real, cycles = run[1]._state, Correction.cooling, len(run[1].codes)
    about = Correction(
        run[1]._model, state.posterior, state.candidate.program, 0.0, np.random.default_rng(0)
    )
    kicked = replace(state.candidate, program=about.offset(kick=0.6))

    def cooling(self, *given, **named):
        return real(self, *given, **named) if self.program.cycles > cycles else self.program

    def predicted(*given):
        found = predict(*given)
        if not is_late or found.program.cycles > cycles:
            return found
        return replace(found, parts=found.parts | {MOTION: 0, LATE_MOTION: found.parts[MOTION]})

    monkeypatch.setattr(Correction, "cooling", cooling)
    monkeypatch.setattr(selection, "predict", predicted)
    best = selection.best_program(Round(SETUP, replace(state, candidate=kicked), silent))
    assert (best.program.cycles > cycles) == is_late
    assert (best.parts[MOTION] + best.parts[LATE_MOTION] < 0.02) == is_late


def test_only_an_untried_waveform_that_is_far_off_is_designed_anew(first, run):
    state = run[1]._state
    untried = tuple(entry for entry in state.log if not isinstance(entry[0], Play))
    play = Play("1", first.codes, 200, 0, (-35, 35))
    tried, saturated = ((*untried, (play, Result("1", hot_quanta=each))) for each in (999, 1000))

    def is_redesigned(candidate, log):
        now = Round(SETUP, replace(state, candidate=candidate, log=log), silent)
        return waveform_trials._is_untried_and_outdated(now)

    assert is_redesigned(first._state.candidate, untried)
    assert not is_redesigned(first._state.candidate, tried)
    assert is_redesigned(first._state.candidate, saturated)
    assert not is_redesigned(state.candidate, untried)


@pytest.mark.parametrize("chance", [0.4, 0.6])
def test_a_stalled_run_confirms_codes_that_probably_meet_the_target(run, monkeypatch, chance):
    final = run[1]
    log = tuple(e for e in final.log if not np.array_equal(getattr(e[0], "codes", 0), final.codes))
    now = Round(SETUP, replace(final._state, status="measuring", log=log), silent)
    present = predict(now.model, now.state.posterior, now.state.candidate.program)
    quanta = np.where(np.arange(100) < 100 * chance, 0.05, 0.2)
    monkeypatch.setattr(Round, "has_stalled", lambda *_: True)
    monkeypatch.setattr(waveform_trials, "best_program", lambda _: replace(present, quanta=quanta))
    if chance < 0.5:
        with pytest.raises(CalibrationFailedError, match="made no progress"):
            waveform_trials.ask_or_end(now)
    else:
        waveform_trials.ask_or_end(now)
        assert np.array_equal(now.state.experiments[0].codes, final.codes)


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
    for module in (selection, waveform_trials):
        monkeypatch.setattr(module, "is_ready", lambda *_: False)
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
    monkeypatch.setattr(waveform_trials, "best_program", uncorrected)
    monkeypatch.setattr(waveform_trials, "_at_the_bounds", lambda *_: [])
    monkeypatch.setattr(waveform_trials, "_is_stuck", lambda *_: obstacle == "no trial helps")
    if obstacle == "no measurement is left":
        monkeypatch.setattr(Round, "left", 0)
        monkeypatch.setattr(waveform_trials, "_with_offsets", lambda _, best: [(best.program, 0.0)])
    waveform_trials.ask_or_end(now)
    assert now.state.status == "done"
    assert now.state.tolerance.stray_field_v_per_m < 0.3
    assert sum("was reduced to" in each for each in now.state.remarks) == 1


def after_trials(calibration, readings, setup=SETUP):
    """Its round after more trials of its final codes. A reading of None is a lost ion."""
    state, (play, _) = calibration._state, calibration.log[-1]
    more = [
        (replace(play, id=f"new-{n}"), Result(f"new-{n}", hot_quanta=each, lost=each is None))
        for n, each in enumerate(readings)
    ]
    residuals = state.residuals | {each.id: [6.0, None] for each, _ in more}
    state = replace(state, status="measuring", log=(*state.log, *more), residuals=residuals)
    return Round(setup, state, silent)


@pytest.mark.parametrize(
    ("readings", "bursts"),
    [([1000, None, 5000], True), ([1000, 1000], False), ([1000, 1000, 1000, 999], False)],
)
def test_bursts_measure_the_lines_after_three_saturated_trials(run, readings, bursts):
    now = after_trials(run[1], readings)
    waveform_trials.ask_or_end(now)
    asked = [e for e in now.state.experiments if np.ptp(e.codes, axis=0).any()]  # No controls.
    assert {len(each.codes) < len(run[1].codes) for each in asked} == {bursts}
    lab = SimulatedLab(RIG, 1)
    assert max(lab.measure(each).hot_quanta for each in asked) < 1000


@pytest.mark.parametrize(
    ("readings", "ends"),
    [  # The run itself has saturated once.
        ([1000] * 11, False),
        ([1000] * 12, True),
        ([*[None] * 8, 20, *[None] * 8], False),
        ([*[None] * 8, 20, *[None] * 9], True),
        ([*[None] * 8, 20, *[None] * 9, 20], False),
        ([*[None] * 8, 20, *[None] * 9, 20, None], False),
    ],
)
def test_saturation_that_bursts_do_not_cure_ends_the_run(run, readings, ends):
    fault = after_trials(run[1], readings).evidence.fault()
    assert "top of the thermometer's scale" in fault if ends else fault is None


@pytest.mark.parametrize(("without", "advice"), [([], "probe loads"), (["probes"], "probe the")])
def test_only_a_lab_without_probes_is_told_to_probe_after_saturation(run, without, advice):
    setup = replace(SETUP, options=CalibrationOptions(without=without))
    assert advice in after_trials(run[1], [1000] * 12, setup).evidence.fault()


@pytest.mark.parametrize(("saturated", "confirmed"), [(2, True), (3, False)])
def test_confirmations_before_a_series_of_saturated_trials_do_not_count(run, saturated, confirmed):
    state = after_trials(run[1], [*[1000] * saturated, 20]).state
    old, new = state.log[: len(run[1].log)], state.log[len(run[1].log) :]
    of_other_codes = ((replace(play, codes=play.codes + 1), result) for play, result in new)
    evidence = Round(SETUP, replace(state, log=(*old, *of_other_codes)), silent).evidence
    assert (evidence.measured_quanta(state.candidate.program)[0] < 0.1) == confirmed


def test_a_successor_keeps_the_trials_that_were_on_the_scale(run):
    failed = replace(after_trials(run[1], [1000] * 12).state, status="failed")
    _, refitted, remarks = succession._refitted(SETUP, failed, RIG)
    assert {each.id for each, _ in refitted.log} == set(run[2]) - {"play-9"}
    assert ["saturated trials were left out" in each for each in remarks] == [True]


def test_a_run_whose_trials_tell_nothing_stops_early(run):
    random, lab = np.random.default_rng(0), SimulatedLab(RIG, 1)

    def measure(asked):
        if isinstance(asked, Play) and np.ptp(asked.codes, axis=0).any():
            return Result(asked.id, hot_quanta=1000.0, coolant_quanta=random.uniform(900, 1000))
        return lab.measure(asked)

    failed = electrodes.calibrate(SETUP, measure, start_from=run[1])
    assert (failed.status, failed.measurements < 30) == ("failed", True)
    assert "top of the thermometer's scale" in failed.reason
