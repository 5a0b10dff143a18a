import numpy as np
import pytest
from scipy import signal

from dxcore import DesignError
from electrodes import (
    Hardware,
    butterworth,
    dac,
    fit_step_response,
    hoa2,
    poles_and_zeros,
    rc,
    rc_ladder,
)
from electrodes.hardware import filtering
from electrodes.hardware.chain import Chain
from electrodes.hardware.filters import LineFilter, discretise, discretise_all
from electrodes.hardware.programs import SampleProgram
from electrodes.voltages.compensation import Compensator

FILTERS = [
    rc([500]),
    rc([500, 500]),
    rc([26.8, 79.6]),
    butterworth(3, 1000),
    butterworth(8, 2000),
    poles_and_zeros([-200, -300 + 400j, -300 - 400j], [-900]),
    poles_and_zeros([-200], [-600]),
]


def step_response(line, time):
    zeros, poles = np.array(line.zeros), np.array(line.poles)
    return signal.step((zeros, poles, (np.prod(-poles) / np.prod(-zeros)).real), T=time)[1]


@pytest.mark.parametrize("line", FILTERS)
def test_the_discrete_filter_is_exact_and_has_unit_dc_gain(line):
    system, state, output = discretise(line, 0.01), np.zeros(len(line.poles)), []
    for _ in range(300):
        *state, value = system @ [*state, 1.0]
        output.append(value)
    assert output == pytest.approx(step_response(line, 0.01 * np.arange(300)), abs=1e-9)
    settled = np.linalg.solve(np.eye(len(state)) - system[:-1, :-1], system[:-1, -1])
    assert system[-1] @ [*settled, 1] == pytest.approx(1, abs=1e-10)


def test_filters_of_different_orders_share_one_array():
    lines = rc([500]), butterworth(3, 1000), rc([900, 80]), LineFilter()
    held = np.vstack([np.zeros(4), np.ones((50, 4))])
    found = filtering.forward(discretise_all(lines, np.full(4, 0.02)), held)[1:]
    for channel, line in enumerate(lines[:3]):
        expected = step_response(line, 0.01 * np.arange(101))
        assert found[:, :2, channel].ravel() == pytest.approx(expected[:-1], abs=1e-9)
        assert found[:, 2, channel] == pytest.approx(expected[2::2], abs=1e-9)
    assert np.all(found[..., 3] == 1)


def test_butterworth_is_3_db_down_at_its_cutoff():
    assert np.abs(butterworth(3, 1000).response(np.array([1.0, 2.0]))) ** 2 == pytest.approx(
        [1 / 2, 1 / 65]
    )


def test_ladder_stages_load_each_other():
    r, c1, c2, s = 490, 1e-3, 2e-3, 2j * np.pi * 0.3
    expected = 1 / (1 + s * (r * c1 + 2 * r * c2) + s * s * r * r * c1 * c2)
    assert rc_ladder([490, 490], [1, 2]).response(np.array(0.3)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("poles", "zeros"),
    [([500], []), ([-1 + 300j], []), ([-5], [-6, -7]), ([-5] * 17, []), ([0], [])],
)
def test_filters_that_cannot_exist_are_refused(poles, zeros):
    with pytest.raises(DesignError, match="filter"):
        poles_and_zeros(poles, zeros)


@pytest.mark.parametrize("line", [rc([300, 800]), butterworth(3, 1000)])
def test_a_noisy_step_response_gives_its_filter_back(line):
    after = np.linspace(0, 8, 801)
    volts = 1 + 2.5 * np.r_[np.zeros(100), step_response(line, after)]
    volts += 2.5e-3 * np.random.default_rng(0).normal(size=901)
    fit = fit_step_response(np.r_[np.linspace(-1, -0.01, 100), after], volts)
    assert fit.residual == pytest.approx(1e-3, rel=0.2)
    assert fit.filter.response(np.array(0.44)) == pytest.approx(
        line.response(np.array(0.44)), rel=3e-3
    )


def test_a_step_response_that_has_not_settled_is_refused():
    time = np.linspace(0, 0.3, 50)
    with pytest.raises(DesignError, match="not settled"):
        fit_step_response(time, step_response(rc([500]), time))


def test_a_step_response_in_seconds_is_refused():
    time = np.linspace(0, 5, 50)
    with pytest.raises(DesignError, match="not seconds"):
        fit_step_response(time * 1e-6, step_response(rc([500]), time))


def test_compensating_one_pole_adds_the_slope():
    hardware = Hardware.plain(dac(), hoa2().driven, rc([500]))
    compensator = Compensator(Chain.of(hardware), SampleProgram(np.zeros((701, 16))), 0.44)
    time = 0.02 * np.arange(701)
    wanted = np.exp(-(((time - 7) / 1.5) ** 2))
    expected = wanted + np.gradient(wanted, time) / np.pi
    codes = compensator.apply(np.tile(wanted[:, None], 16))
    assert hardware.volts(codes)[:, 0] == pytest.approx(expected, abs=1e-4)


def test_the_compensators_transpose():
    hardware = Hardware.plain(dac("fastino"), hoa2().driven, butterworth(3, 600))
    compensator = Compensator(Chain.of(hardware), SampleProgram(np.zeros((40, 16))), 0.44)
    change, rows = np.random.default_rng(0).normal(size=(2, 40, 16))
    assert np.sum(rows * compensator.apply(change)) == pytest.approx(
        np.sum(compensator.transposed(rows[:, None])[:, 0] * change)
    )
