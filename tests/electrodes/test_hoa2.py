import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxcore import DesignError, ion
from dxcore.units import VOLT
from electrodes import Hardware, Rf, Rig, dac, hoa2
from electrodes.trap.hoa2 import ION_HEIGHT_UM, dc_potentials
from electrodes.trap.taylor import POWERS

ORDERS = ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, 0))
# The Häffner group's fit to Sandia's simulation: phi, |x|, |y| and z per mm, and xx / 2 per mm^2.
INNER = {
    (19, 20): (0.0316, 0, 0.3099, -0.5843, -4.345),
    (17, 18, 21, 22): (0.0174, 0.2609, 0.1129, -0.1834, 1.041),
    (15, 16, 23, 24): (0.0056, 0.0893, 0.0153, 0.0045, 0.814),
}


def at_centre(number):
    phi, x, y, z, xx = hoa2().matrices([0.0], ORDERS)[0, :, number - 1]
    return np.array([phi, 1e3 * abs(x), 1e3 * abs(y), 1e3 * z, 1e6 * xx / 2])


@pytest.mark.parametrize("numbers", INNER)
def test_the_inner_electrodes_match_the_public_figures(numbers):
    largest = np.abs(list(INNER.values())).max(axis=0)
    for number in numbers:
        assert np.all(np.abs(at_centre(number) - INNER[numbers]) < 0.03 * largest)


@pytest.mark.parametrize("number", [39, 40])
def test_the_outer_electrodes_match_the_public_figures(number):
    assert at_centre(number)[2:4] == pytest.approx([0.5068, 0.6449], rel=0.06)
    assert at_centre(number)[0] == pytest.approx(0.0687 * 0.89, rel=0.01)


def test_oxfords_well_which_was_not_used_in_the_fit():
    volts = np.zeros(40)
    volts[8:30], volts[18:20], volts[38:] = 1, -1, (-0.445, -0.442)
    curvature = hoa2().matrices([0.0], ((2, 0, 0),))[0, 0] @ volts
    assert 1e3 * np.sqrt(VOLT * curvature / 170) / (2 * np.pi) == pytest.approx(700, rel=0.012)


def test_the_rf_null_and_its_strength():
    rig = Rig(hoa2(), Hardware.plain(dac(), hoa2().driven), Rf(), (ion("Ca40"),) * 2)
    assert pytest.approx(70.58, abs=0.005) == ION_HEIGHT_UM
    assert rig.radial_omegas / (2 * np.pi) == pytest.approx(4.43, abs=0.01)
    assert rig.mathieu_q == pytest.approx(0.28, abs=0.002)


@given(st.integers(10, 490), st.floats(-1, 1), st.floats(-0.3, 0.3), st.floats(-0.3, 0.3))
def test_the_table_is_the_solid_angle_near_the_axis(point, x, y, z):
    polynomial = hoa2().dc[point] @ [x**i * y**j * z**k for i, j, k in POWERS]
    exact = dc_potentials(*np.array([hoa2().x_um[point] + x, y, ION_HEIGHT_UM + z]))
    assert polynomial == pytest.approx(exact, abs=3e-10)


def test_the_table_obeys_laplaces_equation():
    curvatures = hoa2().matrices(np.linspace(-200, 200, 37), ((2, 0, 0), (0, 2, 0), (0, 0, 2)))
    assert np.abs(curvatures.sum(axis=1)).max() < 1e-4 * np.abs(curvatures).max()


def test_names_and_range():
    assert hoa2().index("q01") == hoa2().index("Q1") == 0
    with pytest.raises(DesignError, match="Q41"):
        hoa2().index("Q41")
    with pytest.raises(DesignError, match="-500 to 500"):
        hoa2().matrices([501.0], ORDERS)
