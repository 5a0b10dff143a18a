"""Sideband counts, against matrices in the Fock basis and the binomial distribution."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants, linalg, stats

from dxcore import DesignError
from electrodes import CalibrationOptions, Laser, Pulse, Result, check_result
from electrodes.calibration.counts import BinomialLikelihood, IonCounts, deviance_residuals
from electrodes.calibration.excitation import (
    FALSE,
    LAMB_DICKE,
    MISSED,
    RABI,
    Excitation,
    own_values,
)
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import Observation
from electrodes.calibration.pulse_design import choose_pulses
from electrodes.calibration.sidebands import RABI_NOISE, couplings
from electrodes.calibration.trials import HEAT, KICK, SWAP

LASER = Laser(729.347, 45, 100)
OPTIONS = CalibrationOptions(laser=LASER, hottest_quanta=800)
PULSES = [Pulse("hot", *each, 100) for each in ((0, 7), (1, 30), (-1, 45), (-2, 20), (-4, 60))]


def state(kick=0.0, swap=0.0, heat=0.0, eta=0.097, false=0.0, missed=0.0):
    values = np.zeros(MISSED + 1)
    values[KICK], values[SWAP] = (kick.real, kick.imag), (swap.real, swap.imag)
    values[[HEAT, RABI, LAMB_DICKE]] = heat, math.log(LASER.rabi), math.log(eta)
    values[[FALSE, MISSED]] = np.sqrt([false, missed])
    return values


def displacement(amplitude, size):
    lowering = np.diag(np.sqrt(np.arange(1, size)), 1)
    return linalg.expm(amplitude * lowering.T - np.conj(amplitude) * lowering)


def chances(values, pulses=PULSES):
    return Excitation(pulses, values).chances(values[None])[0][0]


def test_calciums_lamb_dicke_parameter_is_the_closed_form():
    size_m = math.sqrt(constants.hbar / (2 * 40 * constants.u * math.tau * 1e6))
    expected = math.tau / 729e-9 * size_m / 2
    assert Laser(729, 120, 100).lamb_dicke(40, math.tau) == pytest.approx(expected)


@pytest.mark.parametrize("sideband", [0, 1, -1, -3, 5])
def test_the_couplings_are_the_matrix_elements(sideband):
    elements = np.abs(np.diag(displacement(0.3j, 200), -sideband))
    expected = np.r_[np.zeros(max(0, -sideband)), elements][:120]
    assert np.abs(couplings(0.3, sideband, 120)) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("kick", "swap", "heat"),
    [(0, 0, 0.05), (1, 0, 0), (0.3j, 2 - 1j, 0.4), (9, 4j, 0.05), (0, 0, 3)],
)
def test_the_chances_are_those_of_a_displaced_thermal_state_of_random_phase(kick, swap, heat):
    size = 320
    thermal = (heat / (1 + heat)) ** np.arange(size) / (1 + heat)
    radii = np.abs(abs(kick) + abs(swap) * np.exp(1j * np.pi * (np.arange(12) + 0.5) / 12))
    fock = np.mean([np.abs(displacement(r, size)) ** 2 @ thermal for r in np.unique(radii)], axis=0)
    noise, weights = np.polynomial.hermite_e.hermegauss(9)
    expected = []
    for pulse in PULSES:
        angles = LASER.rabi * pulse.duration_us * couplings(0.097, pulse.sideband, size)
        flop = np.sin(np.outer(angles, 1 + RABI_NOISE * noise) / 2) ** 2 @ weights / weights.sum()
        expected.append(0.01 + 0.96 * fock @ flop)
    values = state(complex(kick), complex(swap), heat, false=0.01, missed=0.03)
    assert chances(values) == pytest.approx(expected, abs=2e-3)


def test_the_sideband_ratio_is_right_for_a_thermal_state_only():
    def ratio(values):
        red, blue = chances(values, [Pulse("hot", way, 50, 1) for way in (-1, 1)])
        return red / (blue - red)

    assert ratio(state(heat=1.0)) == pytest.approx(1.0, rel=0.01)
    assert ratio(state(kick=1.0)) > 2


@given(st.integers(0, 50), st.floats(0.001, 0.999))
def test_the_squared_residuals_are_the_binomial_likelihood(excited, chance):
    (here, nudged), (slope, _) = deviance_residuals(excited, 50, chance + np.array([0, 1e-7]))
    best, own = (stats.binom.logpmf(excited, 50, each) for each in (excited / 50, chance))
    assert here**2 == pytest.approx(2 * (best - own), abs=1e-8)
    assert abs(here) < 1e-3 or slope == pytest.approx((nudged - here) / 1e-7, rel=1e-3)


def counted(pulses, values, random):
    shots = np.array([each.shots for each in pulses])
    excited = random.binomial(shots, chances(values, pulses))
    return IonCounts(0, np.arange(len(pulses)), pulses, excited, shots).estimated(values, OPTIONS)


def both(values):
    observed = np.zeros(2 * len(values))
    observed[own_values(0)] = observed[own_values(1)] = values
    return observed


def designed(values, random):
    observed = Observation(both(values), lambda: np.zeros((2 * len(values), 1)))
    pulses = choose_pulses(observed, Gaussian(np.zeros(1), np.eye(1)), OPTIONS, random)
    return [each for each in pulses if each.ion == "hot"]


def test_the_likelihoods_derivatives_are_its_differences():
    values = state(1 + 0.5j, 0.3j, 0.05, false=0.01, missed=0.02)
    counts = counted(PULSES, values, np.random.default_rng(0))
    likelihood, here = BinomialLikelihood([counts], OPTIONS), both(values)
    differences = [likelihood.residuals(here + step)[0] for step in 1e-6 * np.eye(len(here))]
    residuals, slopes = likelihood.residuals(here)
    assert pytest.approx((differences - residuals) / 1e-6, rel=0.02, abs=0.03) == slopes.T


def test_far_from_the_truth_the_misfit_only_grows():
    random, truth = np.random.default_rng(0), state(2.0, heat=0.05, false=0.01)
    likelihood = BinomialLikelihood([counted(designed(truth, random), truth, random)], OPTIONS)
    hotter = [both(state(kick, heat=0.05, false=0.01)) for kick in np.linspace(2.5, 30, 40)]
    assert (np.diff([np.sum(likelihood.residuals(each)[0] ** 2) for each in hotter]) > 0).all()


@pytest.mark.parametrize("quanta", [0.02, 0.3, 3, 30, 400])
def test_the_chosen_pulses_read_any_temperature_to_about_the_precisions(quanta):
    random = np.random.default_rng(1)
    truth = state(math.sqrt(quanta - 0.02), heat=0.02, false=0.005, missed=0.005)
    pulses = designed(truth, random)
    readings = [counted(pulses, truth, random).quanta for _ in range(20)]
    assert sum(each.shots for each in pulses) <= 600
    assert np.percentile(np.abs(np.subtract(readings, quanta)), 68) < 1.5 * math.hypot(
        0.02, quanta / 10
    )


@pytest.mark.parametrize("quanta", [1, 10, 60, 150, 380, 700])
def test_pulses_for_a_cold_ion_never_read_a_hot_one_as_cold(quanta):
    random = np.random.default_rng(2)
    pulses = designed(state(heat=0.05, false=0.01), random)
    hot = state(math.sqrt(quanta), heat=0.05, false=0.01)
    assert min(counted(pulses, hot, random).quanta for _ in range(5)) > 0.5


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"excited": [1, 2]}, "give 5 numbers, not 2"),
        ({"excited": [1, 2, 3, 4, 101]}, "pulse 5 has 100 shots"),
        ({"excited": [0.25, 2, 3, 4, 5]}, "whole numbers"),
        ({"hot_quanta": 0.1}, "'play' with pulses has excited"),
        ({"excited": [1, 2, 3, 4, 5], "rms": {"excited": 1}}, "binomial"),
        ({"excited": [1, 2], "pulses": PULSES[:1]}, "give 1 numbers"),
    ],
)
def test_impossible_counts_are_refused(fields, words):
    with pytest.raises(DesignError, match=words):
        check_result("play", Result("play-1", **fields), 45, PULSES)
