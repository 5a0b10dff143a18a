from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dxcore import CoolingRequest, DesignError
from electrodes import (
    Channel,
    Hardware,
    Replay,
    Rf,
    Scenario,
    butterworth,
    dac,
    design_waveform,
    hoa2,
    poles_and_zeros,
    rc,
)
from electrodes.design.objective import Objective
from electrodes.design.refinement import Effort, refine
from electrodes.design.rounding import choose_integers
from electrodes.errors.kinds import conditions_with
from electrodes.hardware.programs import SampleProgram
from electrodes.motion.playback import Player, Trial
from electrodes.motion.verdict import Start, judge
from electrodes.rig import Rig
from electrodes.voltages.mapping import pose, solve
from electrodes.voltages.sampling import sample


@pytest.fixture(scope="module")
def mixed():
    """Two species, and fifteen channels with filters of different orders."""
    filters = [rc([500]), butterworth(3, 900), poles_and_zeros([-400], [-2000])]
    groups = [*((name,) for name in hoa2().driven[:14]), ("Q39", "Q40")]
    channels = tuple(Channel(n, group, filters[n % 3]) for n, group in enumerate(groups))
    return design_waveform(
        CoolingRequest(coolant_ion="24Mg+"), None, Hardware(dac("fastino"), channels)
    )


@pytest.fixture(scope="module")
def fastino():
    return design_waveform(None, None, Hardware.plain(dac("fastino"), hoa2().driven, rc([500])))


def player(waveform):
    return Player(
        waveform.rig, np.array(waveform.rest_positions_um), waveform.protocol.constraints.omega
    )


def hot(waveform, **errors):
    return Trial(conditions_with(waveform.rig, errors), 10**0.5)


def test_the_adjoint_matches_finite_differences(mixed):
    errors = hot(
        mixed,
        stray_field_v_per_m=0.3,
        transverse_field_y_v_per_m=2,
        channel_gain_errors=np.linspace(-1e-4, 1e-4, 15),
        cutoff_error=0.02,
    )
    objective = Objective(player(mixed), [hot(mixed), errors, Trial(mixed.rig.conditions, 0, 1)])
    change = 3e-4 * np.random.default_rng(0).normal(size=mixed.codes.shape)
    change[[0, -1]] = 0
    measured = (
        objective.residuals(SampleProgram(mixed.codes + change))
        - objective.residuals(SampleProgram(mixed.codes - change))
    ) / 2
    predicted = np.einsum("src,sc->r", objective.jacobian(SampleProgram(mixed.codes))[0], change)
    assert predicted == pytest.approx(measured, rel=2e-3, abs=1e-4 * np.abs(measured).max())


def test_constant_voltages_leave_the_ions_as_they_are(fastino):
    quanta = player(fastino).play(np.tile(fastino.codes[0], (3, 1)), [hot(fastino)]).quanta[0]
    assert quanta[0, 0] == pytest.approx(10, abs=2e-3)
    assert quanta[:, 1:].max() < 1e-6


def test_a_lost_ion_counts_as_infinitely_hot(fastino):
    kicked = fastino.codes.copy()
    kicked[1:-1, 4] = 65535
    assert player(fastino).play(kicked, [hot(fastino)]).quanta[0, 0, 0] > 1e5
    assert player(fastino).play(65536 - fastino.codes, [hot(fastino)]).quanta[0, 0, 0] == np.inf


def test_the_choice_of_codes_beats_plain_rounding(fastino):
    samples, objective = (
        sample(fastino.rig, fastino.protocol),
        Objective(player(fastino), [hot(fastino)]),
    )
    exact = refine(objective, samples.compensator, samples.program, Effort(1e-4, 25))
    chosen, rounded = (
        player(fastino).play(codes, [hot(fastino)]).quanta[0, 0, 0]
        for codes in (choose_integers(objective, exact, 1e-4).codes, exact.codes)
    )
    assert chosen < 0.002 < 0.1 < rounded


def test_a_warm_coolant_has_a_phase_of_its_own():
    """With its phase locked to the hot ion's, these would be 1.62 and 0.53."""
    replay = design_waveform().replay
    for field in (0.2, -0.2):
        both = Scenario(10, (field, 0, 0), coolant_quanta=1)
        assert replay.verdict(both).hot_quanta == pytest.approx(1.075, abs=0.015)
        assert replay.hot_quanta([both]) == pytest.approx([1.075], abs=0.015)


def test_an_unstable_rf_loses_the_ions_wherever_they_are_played():
    waveform = design_waveform(rf=Rf(240))
    unstable = Scenario(rf_error=0.45)
    assert waveform.replay.verdict(unstable).unstable
    assert waveform.replay.verdict(unstable).hot_total_quanta == np.inf
    assert waveform.replay.hot_quanta([unstable]) == [np.inf]
    assert waveform.rig.mathieu_q[0] * (1 + waveform.budget.rf_amplitude[1]) < 0.908


@pytest.mark.parametrize(
    "play", [Replay.verdict, Replay.trajectory, lambda replay, one: replay.hot_quanta([one])]
)
def test_every_way_to_replay_refuses_an_error_that_would_be_ignored(fastino, play):
    bare = replace(fastino.rig, hardware=Hardware.plain(dac("fastino"), hoa2().driven))
    with pytest.raises(DesignError, match="cutoff_error: there is no filter"):
        play(replace(fastino.replay, rig=bare), Scenario(cutoff_error=0.1))
    flat = replace(fastino.rig, basis=replace(hoa2(), axial_only=True))
    with pytest.raises(DesignError, match="on its axis only"):
        play(replace(fastino.replay, rig=flat), Scenario(rf_error=0.1))


def test_every_figure_of_the_budget_is_where_playback_meets_the_target(fastino):
    budget, each = fastino.budget, np.eye(16)
    scenarios = [
        Scenario(budget.max_initial_quanta),
        *(Scenario(field_v_per_m=(size, 0, 0)) for size in budget.stray_field_v_per_m),
        *(Scenario(field_v_per_m=(0, 0, size)) for size in budget.field_z_v_per_m),
        *(Scenario(gain_error=size) for size in budget.common_gain),
        *(Scenario(cutoff_error=size) for size in budget.filter_cutoff),
        *(Scenario(rf_error=size) for size in budget.rf_amplitude),
    ]
    assert [fastino.replay.verdict(s).hot_total_quanta for s in scenarios] == pytest.approx(
        [0.1] * 11, rel=0.1
    )
    # So far off the rf null the budget's pseudopotential is less exact, and errs on the safe side.
    for size in budget.field_y_v_per_m:
        inside, outside = (Scenario(field_v_per_m=(0, share * size, 0)) for share in (1, 1.1))
        assert fastino.replay.verdict(inside).hot_total_quanta < 0.1
        assert fastino.replay.verdict(outside).hot_total_quanta > 0.1
    for name, sizes in (
        ("gain_error", budget.channel_gain),
        ("offset_error_v", budget.channel_offset_v),
    ):
        for unit in each * sizes:
            both = (fastino.replay.verdict(Scenario(**{name: way * unit})) for way in (1, -1))
            assert max(verdict.hot_total_quanta for verdict in both) == pytest.approx(0.1, rel=0.1)


def test_the_thermal_result_is_the_mean_over_a_boltzmann_distribution(fastino):
    energies = -10 * np.log(1 - (np.arange(400) + 0.5) / 400)
    mean = np.mean(fastino.replay.hot_quanta([Scenario(each) for each in energies]))
    assert fastino.budget.thermal_hot_quanta == pytest.approx(mean, rel=0.02)


def test_squeezing_shows_as_zero_point_energy(fastino):
    """A jump of the frequency by a factor f squeezes the vacuum to (f - 1/f)^2 / 4 sin^2 quanta."""

    rig = Rig(hoa2(), Hardware.plain(dac(), hoa2().driven), fastino.rig.rf, fastino.rig.ions)
    wells = fastino.protocol.wells
    stiffer = wells.curvatures[:, [0, 0]] * [1, 1.21]
    rest, jump = solve(pose(rig, wells.positions[:, [0, 0]], stiffer), *rig.hardware.volt_range)
    quarter_cycle = round(1 / (4 * 1.1 * 0.44) / 0.02)
    own = Player(rig, wells.positions[:, 0], 2.78)
    codes = rig.hardware.exact_codes(np.array([rest, *[jump] * quarter_cycle, rest]))
    verdict = judge(own, codes, rig.conditions, Start(10))
    assert verdict.hot_zero_point_quanta == pytest.approx((1.1 - 1 / 1.1) ** 2 / 4, rel=0.05)
    assert design_waveform().verdict.hot_zero_point_quanta < 1e-4


def test_rounding_noise_stays_out_of_a_band_around_the_radial_modes():
    waveform = design_waveform()
    radial = [
        waveform.replay.verdict(Scenario(rf_error=error)).hot_radial_quanta
        for error in (-0.02, -0.007, 0.013)
    ]
    assert max(radial) < 0.01


@pytest.mark.parametrize("amplitude_v", [100, 215])
def test_the_secular_frequency_is_mathieus(amplitude_v):
    rig = Rig(hoa2(), Hardware.plain(dac(), hoa2().driven), Rf(amplitude_v), CoolingRequest().ions)
    q, beta = rig.mathieu_q[0], 2 * rig.secular_omegas[0] / rig.rf.omega

    def mathieu(t, u):
        return u[1], 2 * q * np.cos(2 * t) * u[0]

    end = solve_ivp(mathieu, (0, np.pi), [1, 0], rtol=1e-10, atol=1e-12).y[0, -1]
    assert np.cos(np.pi * beta) == pytest.approx(end, abs=1e-7)


@pytest.mark.parametrize(("period_ns", "rf_error"), [(20, 0), (392, -0.07)])
def test_a_trap_known_by_its_pseudopotential_is_played_in_the_real_rf_too(period_ns, rf_error):
    waveform = beryllium(period_ns)
    stored = replace(
        waveform.replay, rig=replace(waveform.rig, basis=replace(hoa2(), rf_potential=None))
    )
    scenario = Scenario(rf_error=rf_error)
    known, rebuilt = (each.verdict(scenario) for each in (waveform.replay, stored))
    assert rebuilt.hot_total_quanta == pytest.approx(known.hot_total_quanta, rel=0.05, abs=1e-4)
    assert (known.hot_radial_quanta > 0.05) == bool(rf_error)


@cache
def beryllium(period_ns):
    hardware = Hardware.plain(dac(period_ns=period_ns), hoa2().driven, rc([500]))
    return design_waveform(CoolingRequest(hot_ion="9Be+"), None, hardware)
