"""Ions of any charge on the ideal potential, against closed forms in SI units."""

import numpy as np
import pytest
from scipy import constants
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import fsolve

from dxcore import Constraints, CoolingRequest, DesignError, Ion, design_protocol, ion
from dxcore.modes import _perturbation
from dxcore.units import COULOMB, N_PER_M, N_PER_M3, NEWTON, V_PER_M

C = constants.e**2 / (4 * np.pi * constants.epsilon_0)
ARGON = CoolingRequest("40Ar13+", "9Be+")


@pytest.fixture(scope="module")
def protocol():
    return design_protocol(ARGON)


def test_a_charge_comes_from_the_name_or_its_own_field():
    doubly, singly = ion("40Ca2+"), ion("40Ca+")
    assert CoolingRequest(hot_charge=2).ions == CoolingRequest("40Ca2+").ions == (doubly, singly)
    assert CoolingRequest("40Ca2+", hot_charge=2, coolant_charge=2).ions == (doubly, doubly)
    assert CoolingRequest(40.0, hot_charge=3).ions == (Ion(40.0, None, 3), Ion(40.0))
    assert CoolingRequest(Ion(40.0, "my ion", 2)).ions[1] == Ion(40.0)
    assert CoolingRequest("16O^2+", hot_charge=2).ions[0].mass_u == pytest.approx(16, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "field"),
    [
        ({"hot_ion": "40Ca2+", "hot_charge": 3}, "hot_charge"),
        ({"hot_charge": 21}, "hot_charge"),
        ({"hot_ion": 4.0, "hot_charge": 5}, "hot_charge"),
        *(({"hot_ion": f"{n}O2+", "hot_charge": 2}, "hot_charge") for n in ("16", "^16", "¹⁶")),
        ({"hot_ion": Ion(40.0, None, 0)}, "hot_ion"),
        ({"coolant_charge": 0}, "coolant_charge"),
        ({"coolant_charge": 1.5}, "coolant_charge"),
    ],
)
def test_a_wrong_charge_is_refused_by_its_field(settings, field):
    with pytest.raises(DesignError) as refusal:
        CoolingRequest(**settings)
    assert refusal.value.field == field


def test_the_limit_on_the_ions_ratio_is_of_mass_per_charge():
    assert Constraints(ion("238U28+"), ion("9Be+")).mass_ratio < 1.1
    with pytest.raises(DesignError, match=r"mass per charge by a factor of 55\.6"):
        Constraints(ion("40Ar13+"), ion("171Yb+"))


@pytest.mark.parametrize("charge", [2, 13])
def test_equal_charges_scale_distances_and_frequencies(charge):
    single, charged = (Constraints(*[Ion(40.0, None, q)] * 2) for q in (1, charge))
    assert charged.critical_distance_um / single.critical_distance_um == pytest.approx(charge**0.2)
    assert charged.omega / single.omega == pytest.approx(charge**0.7)


@pytest.mark.parametrize("seed", range(10))
def test_any_two_ions_rest_in_resonance_at_every_distance(seed):
    random = np.random.default_rng(seed)
    q = random.integers(1, 15, 2)
    masses = q * random.uniform(3, 40, 2)
    c = Constraints(*(Ion(float(m), None, int(n)) for m, n in zip(masses, q, strict=True)))
    wells = c.wells(np.geomspace(c.inner_distance_um, c.outer_distance_um, 5))
    alpha, beta, gamma = wells.alpha / N_PER_M, wells.beta / N_PER_M3, wells.gamma / NEWTON
    for a, b, g, x in zip(alpha, beta, gamma, 1e-6 * wells.positions.T, strict=True):
        repulsion = q.prod() * C / (x[1] - x[0]) ** 2
        assert q * (g + 2 * a * x + 4 * b * x**3) == pytest.approx(
            [-repulsion, repulsion], rel=1e-8, abs=0
        )
        coupling = 2 * repulsion / (x[1] - x[0]) * np.array([[1, -1], [-1, 1]])
        stiffness = np.diag(q * (2 * a + 12 * b * x**2)) + coupling
        squares = 1e-12 * stiffness / np.sqrt(np.outer(masses, masses)) / constants.atomic_mass
        assert squares[0, 0] == pytest.approx(squares[1, 1])
        assert np.linalg.eigvalsh(squares)[0] == pytest.approx(c.com_square)


def test_a_frequency_can_be_given_for_charged_ions():
    asked = CoolingRequest("40Ar13+", "9Be+", axial_frequency_mhz=1.0, inner_distance_um=35.0)
    assert asked.constraints().axial_frequency_mhz == pytest.approx(1.0)
    assert asked.constraints().inner_distance_um == pytest.approx(35.0)


def test_a_highly_charged_ion_cools_in_a_plain_integration(protocol):
    c, q = protocol.constraints, np.array([13, 1])
    masses, omega = np.array(c.masses) * constants.atomic_mass, 1e6 * c.omega
    terms = CubicSpline(
        1e-6 * protocol.time_us,
        np.transpose([protocol.alpha_n_per_m, protocol.beta_n_per_m3, protocol.gamma_n]),
    )

    def rates(t, state):
        (a, b, g), x = terms(t), state[:2]
        repulsion = q.prod() * C / (x[1] - x[0]) ** 2 * np.array([-1, 1])
        return np.r_[state[2:], (repulsion - q * (g + 2 * a * x + 4 * b * x**3)) / masses]

    rest = 1e-6 * protocol.wells.positions[:, 0]
    start = np.r_[rest, np.sqrt(2 * 10 * constants.hbar * omega / masses[0]), 0]
    span = (0, 1e-6 * protocol.duration_us)
    end = solve_ivp(rates, span, start, "DOP853", rtol=1e-10, atol=1e-16, max_step=2e-8).y[:, -1]
    quanta = masses / 2 * (end[2:] ** 2 + (omega * (end[:2] - rest)) ** 2) / constants.hbar / omega
    assert protocol.final_quanta()[0] < 0.1
    assert quanta == pytest.approx(protocol.quanta_by_phase()[0], rel=0.002, abs=0.001)


def test_a_small_field_shifts_and_mixes_the_modes_as_it_does_the_exact_equilibrium():
    c, q, eta = ARGON.constraints(), np.array([13, 1]), 1e-5
    wells = c.wells(np.array([[c.inner_distance_um]]))
    (a, b, g), rest = wells.coefficients[:, 0, 0], wells.positions[:, 0, 0]
    g += c.stray_field_v_per_m(eta) * V_PER_M

    def forces(x):
        repulsion = q.prod() * COULOMB / (x[1] - x[0]) ** 2 * np.array([-1, 1])
        return repulsion - q * (g + 2 * a * x + 4 * b * x**3)

    x = fsolve(forces, rest, xtol=1e-11)
    coupling = 2 * q.prod() * COULOMB / (x[1] - x[0]) ** 3
    own = (q * (2 * a + 12 * b * x**2) + coupling) / c.masses
    shifts, angle = _perturbation(c, wells, eta)
    assert shifts.ravel() == pytest.approx(x - rest, rel=1e-3)
    mixing = (own[0] - own[1]) * np.sqrt(np.prod(c.masses)) / (4 * coupling)
    assert angle.item() == pytest.approx(mixing, rel=1e-3)
