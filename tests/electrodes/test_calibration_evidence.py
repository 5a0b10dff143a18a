"""What counts as evidence that the codes cool, with working and with broken instruments."""

from dataclasses import replace

import numpy as np
import pytest

import electrodes
from electrodes import (
    CalibrationOptions,
    Play,
    Result,
    SimulatedLab,
)
from electrodes.calibration.log import Data
from electrodes.calibration.verification import Evidence
from tests.support.calibration import RIG, SETUP


def evidence_of(calibration, log=None, **residuals):
    model = calibration._model
    data = Data.of(log or calibration.log, model.at(calibration._state.posterior.mean))
    return Evidence(model, data, {**calibration.residuals, **residuals})


def test_done_rests_on_readings_of_the_final_codes(run):
    _, calibration, log = run
    readings = [
        result.hot_quanta
        for asked, result in log.values()
        if isinstance(asked, Play) and np.array_equal(asked.codes, calibration.codes)
    ]
    assert len(readings) >= 2
    assert np.mean(readings) < 0.1


@pytest.mark.parametrize(
    ("made", "reading", "more"),
    [(0, 0, 2), (11, 0.11, 1), (12, 0.11, 0), (12, 0.09, 6), (27, 0.09, 3), (30, 0.09, 0)],
)
def test_many_confirmations_are_made_only_while_their_mean_is_cold(run, made, reading, more):
    final = run[1]
    own = [e for e, _ in final.log if e.kind == "play" and np.array_equal(e.codes, final.codes)]
    log = [entry for entry in final.log if entry[0] not in own]
    ids = [f"again-{number}" for number in range(made)]
    log += [
        (replace(own[0], id=id), Result(id, hot_quanta=reading, coolant_quanta=10)) for id in ids
    ]
    evidence = evidence_of(final, log, **{id: [0.0, 0.0] for id in ids})
    assert evidence.more_confirmations(final._state.candidate.program, 0.1) == more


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
