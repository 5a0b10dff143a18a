from dataclasses import replace

import numpy as np
import pytest

from dxcore import CoolingRequest, DesignError, TargetMissedError, Tolerance
from electrodes import (
    Channel,
    Hardware,
    Ramps,
    Rf,
    Rig,
    Scenario,
    dac,
    design_on,
    design_waveform,
    hoa2,
    rc,
)
from electrodes.design import diagnosis, optimisation
from electrodes.design.diagnosis import PlaybackMissedError
from electrodes.errors.budget import error_budget

SLOW = Hardware.plain(dac("fastino"), hoa2().driven, rc([26.8, 79.6]))


def test_slow_hardware_gets_a_weaker_well_and_a_given_value_is_kept():
    free = design_waveform(None, None, SLOW)
    assert free.protocol.constraints.beta_max_n_per_m3 < 0.85e-3
    assert not free.as_asked
    *failed, last = free.attempts
    assert [each.constraints.beta_max_n_per_m3 for each in failed[:2]] == [0.85e-3, 0.68e-3]
    assert all("undoing the hold" in each.obstacle.message for each in failed)
    assert (last.obstacle, last.quanta) == (None, free.verdict.hot_total_quanta)
    pinned = design_waveform(CoolingRequest(beta_max_n_per_m3=0.7e-3), None, SLOW)
    assert pinned.protocol.constraints.beta_max_n_per_m3 == 0.7e-3
    assert pinned.protocol.constraints.inner_distance_dc > 1.05
    assert free.duration_us < pinned.duration_us
    assert any(
        "cutoff frequencies must be right within 0.0" in warning for warning in free.warnings
    )


def test_steps_do_not_drive_radial_modes_whose_frequency_is_a_little_off():
    coarse = Hardware.plain(dac(period_ns=392), hoa2().driven, rc([500]))
    waveform = design_waveform(CoolingRequest(method="fastest"), None, coarse)
    detuned = [Scenario(rf_error=error) for error in np.linspace(-0.025, 0.025, 21)]
    assert max(waveform.replay.verdict(each).hot_radial_quanta for each in detuned) < 0.1


def test_a_cutoff_error_that_a_slow_filter_cannot_tolerate_is_named():
    request = CoolingRequest(
        method="tolerant",
        tolerate=Tolerance(0.1, cutoff_error=0.2),
        beta_max_n_per_m3=1e-4,
        inner_distance_dc=1.05,
    )
    with pytest.raises(
        TargetMissedError, match=r"tolerate: .* It can tolerate .*cutoff_error = 0\.0"
    ):
        design_waveform(request, None, SLOW)


def test_with_nothing_left_open_the_limiting_term_is_named():
    with pytest.raises(DesignError, match=r"filter: undoing .* takes 22.* V on Q"):
        design_waveform(
            CoolingRequest(beta_max_n_per_m3=0.85e-3, inner_distance_dc=1.05), None, SLOW
        )


def test_a_period_too_long_gives_the_best_figure():
    request = CoolingRequest(beta_max_n_per_m3=0.85e-3, inner_distance_dc=1.05)
    with pytest.raises(
        TargetMissedError, match=r"dac.period_ns: .* Use a shorter period"
    ) as refusal:
        design_waveform(request, None, Hardware.plain(dac(period_ns=3000), hoa2().driven))
    assert refusal.value.best_quanta > 0.1


def test_a_beta_out_of_reach_names_what_is_in_reach():
    with pytest.raises(DesignError, match=r"at most 0\.00143") as refusal:
        design_waveform(CoolingRequest(beta_max_n_per_m3=5e-3))
    assert refusal.value.field == "beta_max_n_per_m3"


def test_voltage_and_slew_limits_hold_for_the_final_codes():
    channels = tuple(
        Channel(n, (name,), rc([800]), max_v=4 if name == "Q15" else 10, slew_v_per_us=1.0)
        for n, name in enumerate(hoa2().driven)
    )
    waveform = design_waveform(None, None, Hardware(dac(period_ns=100), channels))
    assert waveform.volts[:, 2].max() <= 4
    assert np.abs(np.diff(waveform.volts, axis=0)).max() <= 0.1
    assert waveform.verdict.hot_quanta < 0.01


def test_a_rig_gives_the_same_codes_as_its_parts_but_only_for_its_own_ions():
    request = CoolingRequest(coolant_ion="24Mg+", hot_side="right")
    rig = Rig(hoa2(), Hardware.plain(dac(), hoa2().driven), Rf(), request.ions)
    waveform = design_on(rig, request)
    assert waveform.rest_positions_um[0] > 0
    assert np.array_equal(waveform.codes, design_waveform(request).codes)
    with pytest.raises(DesignError, match=r"holds 40Ca\+ and 24Mg\+"):
        design_on(rig, CoolingRequest())


def test_the_same_request_gives_the_same_codes():
    request = CoolingRequest(method="fastest")
    assert np.array_equal(design_waveform(request).codes, design_waveform(request).codes)


def test_a_doubtful_pseudopotential_is_warned_of():
    warnings = design_waveform(CoolingRequest(coolant_ion="24Mg+")).warnings
    assert any("Mathieu q of 24Mg+ is 0.46" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda volts: {**dict.fromkeys(volts, 0.0), "Q19": 1, "Q20": 1},
            "do not hold two ions",
        ),
        (lambda volts: {**dict.fromkeys(volts, 0.0), "Q19": -1, "Q20": -1}, "keep swapping"),
        (lambda volts: {**volts, "Q13": 10.0}, "out of range"),
        (lambda volts: {**volts, "Q13": -10.0}, "use -9.999"),
        (lambda volts: {**volts, "Q1": 1}, "not driven"),
        (lambda volts: dict(list(volts.items())[1:]), "Q13 is driven but is missing"),
    ],
)
def test_static_voltages_that_cannot_be_ramped_from_are_refused(change, message):
    volts = dict(zip(hoa2().driven, design_waveform().volts[0], strict=True))
    with pytest.raises(DesignError, match=message):
        design_waveform(ramps=Ramps(change(volts)))


def test_a_rejected_candidate_gets_no_error_budget(monkeypatch):
    budgeted, faults = [], iter([PlaybackMissedError("park", "the first candidate is rejected.")])

    def check_parked(margin, verdict):
        if fault := next(faults, None):
            raise fault

    def counted(margin):
        budgeted.append(margin.codes)
        return error_budget(margin)

    monkeypatch.setattr(diagnosis, "check_parked", check_parked)
    monkeypatch.setattr(optimisation, "error_budget", counted)
    waveform = design_waveform(park=True)
    assert [each.obstacle and each.obstacle.field for each in waveform.attempts] == ["park", None]
    assert len(budgeted) == 1
    assert np.array_equal(budgeted[0], waveform.codes)


def test_a_distance_in_um_is_checked_against_the_traps_own_default():
    stronger = replace(hoa2(), beta_max_n_per_m3=1.2e-3)
    waveform = design_waveform(CoolingRequest(inner_distance_um=13.9), stronger)
    assert waveform.protocol.constraints.inner_distance_um == pytest.approx(13.9)
