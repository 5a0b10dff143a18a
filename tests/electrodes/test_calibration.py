"""The whole loop on the simulated lab, and the calibrations that follow it."""

from dataclasses import replace

import numpy as np
import pytest

import electrodes
from dxcore import CoolingRequest, DesignError, TargetMissedError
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
from electrodes.calibration.gaussian import Gaussian
from tests.support.calibration import HARDWARE, RIG, SETUP, with_hardware


def truly_left(lab, calibration, wait_us=1.0):
    waveform = calibration.waveform()
    return lab.truth(waveform.codes, waveform.rest_positions_um, 10, wait_us)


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


def test_a_design_for_the_measured_lab_is_not_refused_for_what_no_thermometer_could_show(run):
    setup = replace(SETUP, options=CalibrationOptions(precisions=Precisions(quanta=1)))
    waveform, predicted = run[1].design(setup)
    assert waveform.verdict.hot_total_quanta < min(0.1, predicted)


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
