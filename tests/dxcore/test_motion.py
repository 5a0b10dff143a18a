import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from dxcore import Constraints, CoolingRequest, design_protocol
from dxcore.modes import final_mode_amplitudes
from dxcore.motion import Disturbance, final_amplitudes, hot_starts
from dxcore.solver import minimise
from dxcore.units import COULOMB, HBAR, V_PER_M


@pytest.mark.parametrize(("coolant", "field"), [("40Ca+", 0.0), ("40Ca+", 0.7), ("24Mg+", -0.3)])
def test_the_kernel_agrees_with_dop853(coolant, field):
    protocol = design_protocol(CoolingRequest(coolant_ion=coolant))
    mass = np.array(protocol.constraints.masses)

    def forces(t, x):
        alpha, beta, gamma = protocol.wells_at(np.array(t)).coefficients
        repulsion = COULOMB / (x[1] - x[0]) ** 2 * np.array([-1, 1])
        return field * V_PER_M - gamma - 2 * alpha * x - 4 * beta * x**3 + repulsion

    rest = fsolve(lambda x: forces(0, x), protocol.wells.positions[:, 0], xtol=1e-13)
    stiffness = [
        (forces(0, rest - step) - forces(0, rest + step))[i] / 2e-4
        for i, step in enumerate(1e-4 * np.eye(2))
    ]
    omega = np.sqrt(stiffness / mass)
    length, start = np.sqrt(2 * HBAR / (mass * omega)), np.array([2 + 2.5j, 0.5j])
    end = solve_ivp(
        lambda t, y: np.r_[y[2:], forces(t, y[:2]) / mass],
        (0, protocol.duration_us),
        np.r_[rest + length * start.real, length * omega * start.imag],
        "DOP853",
        rtol=1e-10,
        atol=1e-10,
    ).y[:, -1]
    ours = final_amplitudes(
        protocol.constraints,
        protocol.wells.batch(),
        protocol.duration_us,
        start[None],
        (Disturbance(field),),
    )
    assert ours.ravel() == pytest.approx((end[:2] - rest + 1j * end[2:] / omega) / length, abs=1e-3)


@pytest.mark.parametrize("share", [0.25, 0.5, 1.0])
def test_resting_ions_exchange_energy_as_the_cosine_squared(share):
    c = Constraints(inner_distance_dc=2.5)
    wells = c.wells(np.full((1, 40001), c.inner_distance_um))
    duration = share * c.exchange_time_us(c.inner_distance_um)
    quanta = (np.abs(final_amplitudes(c, wells, duration, hot_starts(1))) ** 2).mean(axis=2).ravel()
    assert quanta == pytest.approx(
        [np.cos(share * np.pi / 2) ** 2, np.sin(share * np.pi / 2) ** 2], abs=2e-3
    )


@pytest.mark.parametrize("coolant", ["40Ca+", "24Mg+"])
def test_the_normal_modes_match_the_full_motion_where_it_is_harmonic(coolant):
    c = CoolingRequest(coolant_ion=coolant, inner_distance_dc=3).constraints()
    bump = np.sin(np.linspace(0, np.pi, 1201)) ** 4
    wells = c.wells(c.outer_distance_um - 0.5 * bump[None])
    modes = np.abs(final_mode_amplitudes(c, wells, 3.1, None)[0]) ** 2
    assert np.array_equal(modes, np.abs(final_mode_amplitudes(c, wells, 3.1, 0.0)[0, :2]) ** 2)
    full = np.abs(final_amplitudes(c, wells, 3.1, hot_starts(0, 1))) ** 2
    assert modes.sum() == pytest.approx(full.sum(), rel=0.03)
    assert full.sum() > 0.05


def test_the_perturbed_mode_follows_the_papers_equation():
    c, eta, duration = Constraints(inner_distance_dc=1.1), 0.015, 12.0
    time = np.linspace(0, duration, 4001)
    distance = c.outer_distance_um - 50 * np.sin(np.pi * time / duration) ** 4
    wells, omega = c.wells(distance[None]), np.sqrt(c.com_square)
    delta = 3 * wells.beta[0] * distance**4 * eta * c.inner_distance_um / COULOMB
    drive = np.sqrt(c.masses[0] / 2) * np.gradient(np.gradient(distance, time), time) * delta
    energy = abs(np.trapezoid(drive * np.exp(1j * omega * time), time)) ** 2 / (2 * HBAR * c.omega)
    _, unperturbed, perturbed = np.abs(final_mode_amplitudes(c, wells, duration, eta)[0]) ** 2
    assert perturbed == pytest.approx(energy, rel=1e-3)
    assert unperturbed < 1e-12


def test_the_solver_finds_rosenbrocks_minimum_and_marks_invalid_starts():
    def residuals(p):
        return np.column_stack(
            [10 * (p[:, 1] - p[:, 0] ** 2), 1 - p[:, 0], 0 * np.sqrt(p[:, 0] + 5)]
        )

    points, costs = minimise(residuals, np.array([[-1.2, 1], [3, -2], [-9, 0]]), 100)
    assert points[:2] == pytest.approx(np.ones((2, 2)), abs=1e-5)
    assert costs[2] == np.inf
