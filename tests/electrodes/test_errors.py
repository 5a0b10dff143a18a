"""What holds for every row of the table of errors, and what each row does."""

from dataclasses import replace

import numpy as np
import pytest

from dxcore.units import V_PER_M, VOLT
from electrodes import (
    ERROR_KINDS,
    FitErrors,
    Hardware,
    Scenario,
    butterworth,
    dac,
    design_waveform,
    hoa2,
    in_series,
    rc,
)
from electrodes.errors.kinds import conditions_with
from electrodes.errors.space import ErrorSpace
from electrodes.motion.playback import Player, Trial
from electrodes.motion.sensitivity import Sensitivity
from electrodes.trap.basis import derivatives
from electrodes.trap.distortions import patch_potentials
from electrodes.trap.hoa2 import ION_HEIGHT_UM, dc_potentials

MODES = [(0, 0), (1, 0)]


@pytest.fixture(scope="module")
def waveform():
    """On a rig that can have every kind: its trap stands for a fit, and has a background."""
    shapes = patch_potentials(hoa2().x_um, 70.0)[..., :20].swapaxes(1, 2)
    basis = replace(hoa2(), fit_errors=FitErrors(shapes, np.full(40, 1e-7)))
    hardware = Hardware.plain(dac("fastino"), basis.driven, rc([500]).in_vacuum())
    return design_waveform(None, basis, replace(hardware, background_v={"Q1": 1.0}))


@pytest.fixture(scope="module")
def player(waveform):
    omega = waveform.protocol.constraints.omega
    return Player(waveform.rig.within(70), np.array(waveform.rest_positions_um), omega)


def rewired(waveform, **changes):
    """The waveform's replay, with Q17's channel described otherwise."""
    hardware = waveform.rig.hardware
    channels = [replace(c, **changes) if c.name == "Q17" else c for c in hardware.channels]
    rig = replace(waveform.rig, hardware=replace(hardware, channels=tuple(channels)))
    return replace(waveform.replay, rig=rig)


@pytest.mark.parametrize("kind", ERROR_KINDS.values(), ids=ERROR_KINDS)
def test_derivatives_match_playback(waveform, player, kind):
    space, nominal = ErrorSpace(player.rig, [kind]), Trial(player.rig.conditions, 3.0)
    recording = player.record(waveform.codes, nominal)
    sensitivity = Sensitivity(player, waveform.codes, recording, MODES)
    step = 0.02 * waveform.budget.limits[kind.name].forgiven
    step *= np.random.default_rng(1).normal(size=space.size)
    trials = [Trial(space.conditions(way * step), nominal.hot) for way in (1, -1)]
    above, below = player.play(waveform.codes, trials).amplitudes[:, :4, :, 0]
    played = (above - below).T / 2
    about = space.about(nominal.conditions)
    slopes = about(sensitivity.change, sensitivity.of_patterns)
    assert about(sensitivity.change) == pytest.approx(slopes, abs=1e-5 * np.abs(slopes).max())
    real, imaginary = (slopes @ step).reshape(2, 2, 4)[0]
    assert real + 1j * imaginary == pytest.approx(played[0], abs=0.03 * np.abs(played[0]).max())


@pytest.mark.parametrize("modes", [MODES[:1], MODES, [(0, 0), (0, 2), (1, 1)]])
def test_ions_at_rest_have_the_derivatives_of_ions_that_hardly_move(waveform, player, modes):
    space = ErrorSpace(player.rig, [*ERROR_KINDS.values()])
    about = space.about(player.rig.conditions)

    def derivatives(amplitude):
        recording = player.record(waveform.codes, Trial(player.rig.conditions, amplitude))
        own = Sensitivity(player, waveform.codes, recording, modes)
        by_error = about(own.change, own.of_patterns)
        return own.by_code(), own.by_impulse(), *(by_error[:, p] for p in space.places.values())

    for at_rest, moving in zip(derivatives(0.0), derivatives(1e-9), strict=True):
        assert np.allclose(at_rest, moving, rtol=0, atol=1e-6 * np.abs(moving).max())


@pytest.mark.parametrize("kind", ERROR_KINDS.values(), ids=ERROR_KINDS)
def test_the_tolerated_size_uses_up_the_target(waveform, kind):
    limit, random = waveform.budget.limits[kind.name], np.random.default_rng(2)

    def total(size):
        return waveform.replay.verdict(Scenario(errors={kind.name: size})).hot_total_quanta

    if kind.bounded:
        assert max(map(total, limit.interval)) == pytest.approx(0.1, rel=0.2)
    else:
        draws = limit.forgiven * random.normal(size=(30, *kind.shape(waveform.rig)))
        assert np.mean([*map(total, draws)]) == pytest.approx(0.1, rel=0.45)


@pytest.mark.parametrize(
    "name", [name for name, kind in ERROR_KINDS.items() if kind.per_channel and not kind.parts]
)
def test_each_channels_limit_is_within_a_tenth_of_the_played_one(waveform, player, name):
    limits, player = np.diag(waveform.budget.limits[name].channels), player.coarse()

    def gained(share):
        errors = [{}, *({name: way * share * each} for each in limits for way in (-1, 1))]
        trials = (Trial(conditions_with(player.rig, each), 10**0.5) for each in errors)
        nominal, *others = player.play(waveform.codes, trials).quanta[:, 0].sum(axis=1)
        return np.reshape(others, (-1, 2)).max(axis=1) - nominal

    spare, is_found = (
        0.1 - waveform.verdict.hot_total_quanta,
        limits.max(axis=1) < ERROR_KINDS[name].largest,
    )
    assert gained(0.9).max() < spare < gained(1.1)[is_found].min()


def test_the_budget_ranks_the_errors(waveform):
    excesses = [limit.excess for limit in waveform.budget.limits.values()]
    assert excesses == sorted(excesses, reverse=True)
    assert set(waveform.budget.limits) == set(ERROR_KINDS)


def test_a_set_of_errors_is_a_vector(player):
    space = ErrorSpace(player.rig, list(ERROR_KINDS.values()))
    vector = np.random.default_rng(3).uniform(-2, 2, space.size)
    assert space.vector(space.errors(vector)) == pytest.approx(vector)
    assert conditions_with(player.rig, space.errors(0 * vector)) is player.rig.conditions


@pytest.mark.parametrize(
    ("errors", "described"),
    [
        ({"channel_gain_errors": {"Q17": 1e-3}}, {"gain": 1.001}),
        ({"channel_offsets_v": {"q17": 2e-3}}, {"offset_v": 2e-3}),
        ({"channel_cutoff_errors": {"Q17": 0.01}}, {"filter": rc([505])}),
    ],
)
def test_an_error_of_one_channel_is_the_same_as_describing_it_so(waveform, errors, described):
    expected = rewired(waveform, **described).verdict(Scenario()).hot_quanta
    assert expected > 0.1
    assert waveform.replay.verdict(Scenario(errors=errors)).hot_quanta == pytest.approx(expected)


def lines_under(waveform, codes, **errors):
    """What the errors add to the lines, as an area in nV s for each channel."""
    chains = [conditions_with(waveform.rig, each).chain for each in (errors, {})]
    timing = chains[0].hold.timing(len(codes), 0.007, 5.0)
    added = np.subtract(*(chain.forward(codes, timing) for chain in chains))
    return 1e3 * timing.step_us * np.tensordot(added, [1 / 6, 4 / 6, 1 / 6], (1, 0)).sum(axis=0)


def test_what_goes_wrong_at_an_edge_has_its_area(waveform):
    step = np.full((2, 16), 32767)
    step[1, 4] += round(4 * 3276.8)  # across the major carry
    only = np.eye(16)
    for errors, area in (
        ({"crosstalk_ns": 3.75}, 15 * (only[3] + only[5])),
        ({"channel_skews_ns": 2.0}, -8 * only[4]),
        ({"glitch_nv_s": 1.1}, 1.1 * only[4]),
    ):
        assert lines_under(waveform, step, **errors) == pytest.approx(area, abs=2e-3)
    assert lines_under(waveform, step[::-1] - 2**14, glitch_nv_s=1.1)[4] == pytest.approx(
        -0.55, abs=1e-3
    )


def test_a_heavy_bit_makes_its_own_step_larger(waveform):
    heavy = np.zeros((16, 16))
    heavy[:, 3] = 0.25
    converter = conditions_with(waveform.rig, {"bit_weight_errors_steps": heavy}).chain.converter
    steps = np.diff(converter.forward(np.repeat(np.arange(17)[:, None], 16, 1))[:, 0]) * 3276.8
    assert steps == pytest.approx([*[1] * 7, 1.25, *[1] * 7, 0.75])


def test_errors_of_the_trap_are_harmonic_and_a_shift_is_a_shift(player):
    rig, random, x = player.rig, np.random.default_rng(5), np.array([-20.0, 7.0])
    orders = ((1, 0, 0), (0, 0, 1), (2, 0, 0), (0, 2, 0), (0, 0, 2))

    def added(**errors):
        return derivatives(
            rig.basis.x_um, conditions_with(rig, errors).table - rig.table, x, orders
        )

    for name in ("field_gradient_v_per_m_um", "electrode_shape_errors_um", "patch_potential_mv"):
        curvatures = added(**{name: random.normal(size=ERROR_KINDS[name].shape(rig))})[:, 2:]
        assert np.abs(curvatures.sum(axis=1)).max() < 1e-3 * np.abs(curvatures).max()
    gradient = added(field_gradient_v_per_m_um=1.0)[:, 0, -2]
    assert -gradient / V_PER_M == pytest.approx(x)
    lower = [
        dc_potentials(x, np.array(0.0), np.array(ION_HEIGHT_UM + 0.1 + z))[:, 16]
        for z in (0.01, -0.01)
    ]
    moved = (
        rig.matrices(x[None], ((0, 0, 1),))[0][0, :, 0, 4]
        + added(rf_null_error_um=[0, 0.1])[:, 1, 4]
    )
    assert moved / VOLT == pytest.approx(np.subtract(*lower) / 0.02, rel=1e-4)


def test_the_chains_transpose_is_its_transpose(waveform):
    rig = rewired(waveform, filter=butterworth(3, 900), gain=-2).rig
    chain = conditions_with(rig, {"channel_skews_ns": np.arange(16), "crosstalk_ns": 3}).chain
    random, timing = np.random.default_rng(4), chain.hold.timing(12, 0.007, 0.3)
    change = random.normal(size=(12, 16))
    change[0] = 0
    moved = chain.forward(32768 + change, timing) - chain.forward(32768 + 0 * change, timing)
    weights = random.normal(size=(*moved.shape, 4))
    by_code = chain.transposed(np.array_split(weights, 5)[::-1], timing)
    assert np.tensordot(change, by_code, 2) == pytest.approx(np.tensordot(moved, weights, 3))


def test_a_slow_tail_has_its_closed_form(waveform):
    step, sizes = np.repeat([[32768] * 16, [36045] * 16], [1, 80], axis=0), np.zeros((16, 3))
    sizes[4, 1] = 1e-3
    chains = [conditions_with(waveform.rig, e).chain for e in ({"slow_tail_errors": sizes}, {})]
    timing = chains[0].hold.timing(len(step), 0.007, 0.0)
    tailed, plain = (chain.forward(step, timing) for chain in chains)
    since_us = 80 * 0.392 - 1 / np.pi  # the filter delays the step by its time constant
    expected = -1e-3 * np.exp(-since_us / 21) * np.eye(16)[4]
    assert (tailed - plain)[-1, -1] == pytest.approx(expected, rel=2e-3)
    assert chains[0].tails.outstanding_v(tailed, timing) == pytest.approx(expected, rel=5e-3)


def test_the_ions_follow_a_slow_tail_without_motion(waveform, player):
    swell = np.zeros((120, 16))
    swell[:, 4] = 200 * np.sin(np.linspace(0, np.pi, 120)) ** 4
    codes, tailed = waveform.codes[0] + swell, {"slow_tail_errors": 0.02}
    trial = Trial(conditions_with(player.rig, tailed))
    recording = player.record(codes, trial)
    outstanding = trial.conditions.chain.tails.outstanding_v(recording.lines, recording.timing)
    assert (recording.rest.shift_per_volt(player.rig) @ outstanding) ** 2 > 2
    assert recording.outcome.quanta[0, 0, 0] < 0.02


def test_only_the_poles_in_the_vacuum_have_its_errors_and_hide_from_a_probe(waveform):
    line = in_series(rc([330]).in_vacuum(), rc([100]))
    assert line.probed == rc([100])
    rig = rewired(waveform, filter=line).rig
    moved = conditions_with(rig, {"vacuum_pole_errors": 0.1}).chain.filters.lines[4]
    assert moved.poles_khz == pytest.approx([-100, -363])
