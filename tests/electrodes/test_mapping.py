import numpy as np
import pytest

from dxcore import CoolingRequest, DesignError, design_protocol
from dxcore.units import COULOMB, V_PER_M, VOLT
from electrodes import Channel, Hardware, Rf, Rig, butterworth, dac, hoa2, rc
from electrodes.voltages.mapping import pose, solve
from electrodes.voltages.reach import reachable_beta_n_per_m3
from electrodes.voltages.sampling import sample
from tests.support.chips import REQUESTABLE

PROTOCOL = design_protocol()
WELLS = PROTOCOL.wells_at(np.linspace(0, PROTOCOL.duration_us, 715))


def rig(hardware=None, rf=None, field=(0, 0, 0)):
    hardware = hardware or Hardware.plain(dac(), hoa2().driven)
    return Rig(hoa2(), hardware, rf or Rf(), CoolingRequest().ions, field)


def mapped(own, limit=10.0, smoothing=0.0):
    return solve(
        pose(own, WELLS.positions, WELLS.curvatures),
        np.full(16, -limit),
        np.full(16, limit),
        smoothing,
    )


def derivative(volts, order):
    """[ion, time], straight from the basis."""
    columns = [hoa2().index(name) for name in hoa2().driven]
    return VOLT * (hoa2().matrices(WELLS.positions, (order,))[:, :, 0, columns] * volts).sum(axis=2)


@pytest.mark.parametrize(("limit", "smoothing"), [(10, 0), (5.7, 0), (5.7, 7)])
def test_both_ions_get_their_field_and_curvature_and_a_known_field_is_cancelled(limit, smoothing):
    volts = mapped(rig(field=(5, 20, -30)), limit, smoothing)
    repulsion = COULOMB / WELLS.distance**2 * np.array([[-1], [1]])
    assert derivative(volts, (1, 0, 0)) == pytest.approx(
        repulsion + 5 * V_PER_M, abs=1e-3 * V_PER_M
    )
    assert derivative(volts, (2, 0, 0)) == pytest.approx(WELLS.curvatures, rel=1e-5)
    assert derivative(volts, (0, 1, 0)) / V_PER_M == pytest.approx(20, abs=0.05)
    assert derivative(volts, (0, 0, 1)) / V_PER_M == pytest.approx(-30, abs=0.05)
    assert np.abs(volts).max() < limit + (0.02 if smoothing else 1e-8)


def test_the_voltages_are_smooth_where_a_bound_is_active():
    def roughness(volts):
        return np.abs(np.diff(volts, 3, axis=0)).max()

    cornered, rounded = mapped(rig(), 5.7), mapped(rig(), 5.7, 7)
    assert np.abs(cornered).max() == pytest.approx(5.7)
    assert roughness(rounded) < 0.03 * roughness(cornered)


def sampled_volts(hardware):
    return hardware.volts(sample(rig(hardware), PROTOCOL).program.render())


def test_the_limits_hold_after_compensation():
    free = sampled_volts(Hardware.plain(dac(), hoa2().driven, rc([100])))
    tight = sampled_volts(Hardware.plain(dac(limit_v=7.0), hoa2().driven, rc([100])))
    assert np.abs(free).max() > 7.0 > np.abs(tight).max()
    assert np.array_equal(tight[0], tight[-1])


def test_a_bound_behind_a_third_order_filter_makes_no_spike():
    volts = sampled_volts(Hardware.plain(dac(limit_v=5.95), hoa2().driven, butterworth(3, 1000)))
    assert 5.6 < np.abs(volts).max() < 5.95
    assert np.abs(np.diff(volts, axis=0)).max() / 0.02 < 8


def test_a_slew_limit_that_cannot_be_kept_is_named():
    channels = tuple(Channel(n, (name,), slew_v_per_us=0.5) for n, name in enumerate(hoa2().driven))
    with pytest.raises(DesignError, match=r"slew_v_per_us: Q\d+ needs 1\.\d+ V/us"):
        sample(rig(Hardware(dac(), channels)), PROTOCOL)


def test_all_forty_electrodes_reach_the_models_published_beta():
    assert reachable_beta_n_per_m3(rig(Hardware.plain(dac(), hoa2().electrodes))) == pytest.approx(
        REQUESTABLE * 1.6e-3, rel=0.02
    )


def test_an_rf_too_weak_to_confine_is_named():
    with pytest.raises(DesignError, match="rf is too weak"):
        mapped(rig(rf=Rf(12)))


def test_an_unstable_rf_is_refused_with_the_limit():
    with pytest.raises(DesignError, match=r"Mathieu q of 1\.12.*less than 32\d"):
        rig(rf=Rf(400))
