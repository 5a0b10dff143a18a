import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxcore import Constraints, CoolingRequest, DesignError, Tolerance, ion
from dxcore.ansatz import parameters_of, polynomial_wells, scaling, shape_of
from dxcore.units import COULOMB


@pytest.mark.parametrize(("inner", "mhz"), [(1.05, 0.4432), (1.1, 0.4505), (1.2, 0.4704)])
def test_published_frequencies(inner, mhz):
    assert Constraints(inner_distance_dc=inner).axial_frequency_mhz == pytest.approx(mhz, abs=1e-4)


def test_published_scales():
    c = Constraints(inner_distance_dc=1.1)
    assert c.critical_distance_um == pytest.approx(14.03, abs=0.005)
    assert c.exchange_time_us(c.outer_distance_um) == pytest.approx(441, abs=0.5)
    assert c.stray_field_v_per_m(0.015) == pytest.approx(0.77, abs=0.005)


@pytest.mark.parametrize(("inner", "mhz"), [(1.1, 0.516), (1.25, 0.555)])
def test_frequency_at_mass_ratio_two(inner, mhz):
    c = Constraints(coolant_ion=ion(39.96 / 2), inner_distance_dc=inner)
    assert c.axial_frequency_mhz == pytest.approx(mhz, abs=1e-3)


@given(st.floats(0.1, 10), st.floats(1, 2), st.floats(0, 1))
def test_wells_hold_any_two_masses_in_balance_and_in_resonance(ratio, inner, way):
    c = Constraints(ion(40), ion(40 / ratio), inner_distance_dc=inner)
    distance = c.inner_distance_um + way * (c.outer_distance_um - c.inner_distance_um)
    wells = c.wells(np.array([distance]))
    (alpha, beta, gamma), x = wells.coefficients[:, 0], wells.positions[:, 0]
    slopes = gamma + 2 * alpha * x + 4 * beta * x**3
    assert slopes == pytest.approx(COULOMB / distance**2 * np.array([-1, 1]), rel=1e-8)
    coupling = 2 * COULOMB / distance**3
    hessian = np.diag(2 * alpha + 12 * beta * x**2 + 2 * coupling) - coupling
    weighted = hessian / np.sqrt(np.outer(c.masses, c.masses))
    assert weighted[0, 0] == pytest.approx(weighted[1, 1])
    assert np.linalg.eigvalsh(weighted)[0] == pytest.approx(c.com_square)
    assert beta <= c.inner_beta * (1 + 1e-12)


def test_the_ansatz_is_the_papers_polynomial_with_one_sign_corrected():
    c, a, b = Constraints(), 6.8, 6100.0
    rho = scaling(c, shape_of(c, a, b)[None], 14.2)[0][0]
    u, r = np.linspace(-0.5, 0.5, len(rho)), rho[len(rho) // 2]
    printed = [
        r,
        a / 2,
        (245760 - 10240 * a - 245760 * r - b) / 1024,
        -5 / 256 * (131072 - 4096 * a - 131072 * r - b),
        5 / 32 * (73728 - 2048 * a - 73728 * r - b),
        -(196608 - 5120 * a - 196608 * r - 5 * b) / 8,
        (81920 - 2048 * a - 81920 * r - 5 * b) / 4,
        b,
    ]
    assert rho == pytest.approx(np.polynomial.polynomial.polyval(u**2, printed), abs=1e-10)
    assert rho[0] == pytest.approx(1)
    assert parameters_of(c, shape_of(c, a, b)) == pytest.approx({"A": a, "B": b})


def test_a_shape_that_no_distance_gives_is_nan():
    c = Constraints()
    assert np.isnan(polynomial_wells(c, shape_of(c, 12, 0)[None], 14.2).distance).any()


@pytest.mark.parametrize(
    ("settings", "field"),
    [
        ({"inner_distance_dc": 0.99}, "inner_distance_dc"),
        ({"inner_distance_um": 13}, "inner_distance_um"),
        ({"inner_distance_um": 15, "inner_distance_dc": 1.1}, "inner_distance_um"),
        ({"outer_distance_um": 16}, "outer_distance_um"),
        ({"beta_max_n_per_m3": float("nan")}, "beta_max_n_per_m3"),
        ({"hot_ion": "171Yb+", "coolant_ion": "4He+"}, "coolant_ion"),
        ({"target_quanta": 10}, "target_quanta"),
        ({"tolerate": Tolerance()}, "tolerate"),
        ({"method": "best"}, "method"),
    ],
)
def test_impossible_requests_name_their_field(settings, field):
    with pytest.raises(DesignError) as refusal:
        CoolingRequest(**settings).constraints()
    assert refusal.value.field == field


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"outer_distance_um": 420}, r"420 is out of range: use a value from 22\.09\d* to 280\.5"),
        ({"inner_distance_um": 100}, r"100 is out of range: use a value from 14\.02\d* to 56\.1"),
        ({"inner_distance_um": 10}, r"10 um \(0\.713 d_c\) is below"),
        ({"outer_distance_um": 900, "axial_frequency_mhz": 0.5}, "900 is out of range"),
        ({"outer_distance_dc": 30}, r"30 is out of range: use a value from 1\.575 to 20\."),
    ],
)
def test_a_distance_is_refused_in_the_unit_that_it_was_given_in(settings, words):
    with pytest.raises(DesignError, match=f"^{next(iter(settings))}: {words}"):
        CoolingRequest(**settings).constraints()
