"""The paper's method as a SciPy user would write it: DOP853 at 1e-9, and Nelder-Mead."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve, minimize

from dxcore import Constraints
from dxcore.units import COULOMB, HBAR, V_PER_M, Floats


def exact_cost(parameters: Floats, c: Constraints, duration: float) -> float:
    mass, outer = c.masses[0], c.stretch_frequency(c.outer_distance_um)
    depth = np.sqrt(outer / c.stretch_frequency(c.inner_distance_um)) - 1
    bracket = Polynomial([depth, 0, 20 * depth + parameters[0] / 2, 0, -parameters[1] / 1024])
    rho = 1 + Polynomial([1, 0, -4]) ** 5 * bracket
    bend = rho.deriv(2) / duration**2

    def potential(t: float) -> tuple[float, float]:
        r = rho(t / duration - 0.5)
        stretch = outer**2 / r**4 - bend(t / duration - 0.5) / r
        d = np.cbrt(c.coupling / (stretch - c.com_square))
        beta = mass * (stretch + c.com_square) / (4 * d**2) - 2 * COULOMB / d**5
        return COULOMB / d**3 - beta * d**2 / 2, beta

    def rates(t: float, y: Floats, gamma: float) -> Floats:
        (alpha, beta), x = potential(t), y[:2]
        repulsion = COULOMB / (x[1] - x[0]) ** 2 * np.array([-1, 1])
        return np.concatenate([y[2:], (repulsion - gamma - 2 * alpha * x - 4 * beta * x**3) / mass])

    cost = 0.0
    for gamma in (0.0, c.stray_field_v_per_m(0.015) * V_PER_M):
        guess = c.outer_distance_um * np.array([-0.5, 0.5])
        rest = fsolve(lambda x, g: rates(0, np.r_[x, 0, 0], g)[2:], guess, (gamma,), xtol=1e-12)
        end = solve_ivp(
            rates, (0, duration), np.r_[rest, 0, 0], "DOP853", rtol=1e-9, atol=1e-9, args=(gamma,)
        ).y[:, -1]
        cost += mass / 2 * np.sum(end[2:] ** 2 + (c.omega * (end[:2] - rest)) ** 2)
    return cost / (HBAR * c.omega)


def optimise(c: Constraints, duration: float, start: tuple[float, float]) -> tuple[Floats, int]:
    """A and B, and the number of evaluations."""
    found = minimize(exact_cost, start, (c, duration), "Nelder-Mead")
    return found.x, found.nfev
