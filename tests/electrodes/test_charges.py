"""Ions of any charge in the trap: closed forms, and every derivative against a difference."""

import numpy as np
import pytest
from scipy import constants

from dxcore import CoolingRequest, DesignError, Ion
from electrodes import ERROR_KINDS, Hardware, Rf, Rig, dac, design_waveform, drive_for, hoa2, rc
from electrodes.calibration.crystals import Crystals
from electrodes.design.diagnosis import further_advice
from electrodes.errors.space import ErrorSpace
from electrodes.motion.noise import noise_quanta, noise_quanta_per_us
from electrodes.motion.playback import Player, Trial
from electrodes.motion.sensitivity import Sensitivity

HARDWARE = Hardware.plain(dac(noise_nv_per_rthz=1), hoa2().driven, rc([800]))
KINDS = ["stray_field_v_per_m", "channel_gain_errors", "channel_offsets_v", "rf_amplitude_error"]


@pytest.fixture(scope="module")
def waveform():
    return design_waveform(CoolingRequest("88Sr3+", "40Ca2+"), None, HARDWARE)


@pytest.fixture(scope="module")
def player(waveform):
    omega = waveform.protocol.constraints.omega
    return Player(waveform.rig.within(90), np.array(waveform.rest_positions_um), omega)


def test_the_rf_acts_by_mass_per_charge():
    light, charged = (
        Rig(hoa2(), HARDWARE, Rf(50), (each, each)) for each in (Ion(20.0), Ion(40.0, None, 2))
    )
    assert charged.mathieu_q == pytest.approx(light.mathieu_q)
    assert charged.secular_omegas == pytest.approx(light.secular_omegas)


@pytest.mark.parametrize("hot", ["40Ar13+", "58Ni12+", "16O7+", "238U92+"])
def test_the_default_drive_holds_a_highly_charged_ion_well(hot):
    ions = CoolingRequest(hot, "9Be+").ions
    assert Rig(hoa2(), HARDWARE, drive_for(hoa2(), ions), ions).mathieu_q.max() < 0.55


def test_noise_heats_a_resting_ion_with_the_square_of_its_charge(waveform, player):
    rig, codes = player.rig, np.tile(waveform.codes[0], (100, 1))
    rest = player.rest(codes, [rig.conditions])
    omega, x = rest.omega[0, 0, 0], rest.position[0, :, 0]
    fields = 1e6 * hoa2().matrices(x, ((1, 0, 0),))[0, 0, [*map(hoa2().index, hoa2().driven)]]
    density = 1e-18 * np.sum(fields**2) / (1 + (omega / (2 * np.pi * 0.8)) ** 2)
    mass = rig.masses[0] * constants.atomic_mass
    rate = (3 * constants.e) ** 2 * density / (4 * mass * constants.hbar * 1e6 * omega)
    seconds = 1e-6 * player.timing(rig.conditions, 100).steps * player.step_us
    assert noise_quanta(player, codes, rig.conditions) == pytest.approx(rate * seconds, rel=0.1)


def test_the_estimate_of_the_noise_is_near_the_played_one(waveform, player):
    estimate = noise_quanta_per_us(player.rig, waveform.protocol.constraints) * waveform.duration_us
    played = noise_quanta(player, waveform.codes, player.rig.conditions)
    assert 0.6 < estimate / played < 1.5


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_match_playback_and_rest(waveform, player, kind):
    rig, codes = player.rig, waveform.codes
    space, nominal = ErrorSpace(rig, [ERROR_KINDS[kind]]), Trial(rig.conditions, 3.0)
    step = 0.02 * waveform.budget.limits[kind].forgiven
    step *= np.random.default_rng(1).normal(size=space.size)
    cases, by_error = [space.conditions(way * step) for way in (1, -1)], space.about(rig.conditions)

    above, below = player.play(codes, [Trial(each, 3.0) for each in cases]).amplitudes[..., 0, 0]
    change = Sensitivity(player, codes, player.record(codes, nominal), [(0, 0)]).change
    real, imaginary = (by_error(change) @ step).reshape(2, 4)
    played = (above - below) / 2
    assert real + 1j * imaginary == pytest.approx(played, abs=0.03 * np.abs(played).max())

    here, above, below = (
        Crystals.at_rest(rig, each, codes[:1], player.positions_um[None])
        for each in (rig.conditions, *cases)
    )
    read = (above.quick_readings() - below.quick_readings())[0] / 2
    predicted = by_error(here.change_of_readings) @ step
    assert predicted == pytest.approx(read, rel=0.02, abs=1e-4 * np.abs(read).max())


def test_a_pair_that_is_too_unlike_is_told_a_better_coolant():
    request = CoolingRequest(hot_ion="40Ar18+", coolant_ion="44Ca+")
    rig = Rig(
        hoa2(), Hardware.plain(dac(), hoa2().driven), drive_for(hoa2(), request.ions), request.ions
    )
    advice = " ".join(further_advice(rig, request, DesignError("target_quanta", "it misses.")))
    assert "by a factor of 19.8" in advice
    assert "With 9Be+ as the coolant, the factor is 4.1" in advice
