"""The paper's polynomial ansatz for the stretch mode's scaling function rho.

With u = t / t_f - 1/2,

    rho(u) = 1 + (1 - 4 u^2)^5 [ (rho_in - 1)(1 + 20 u^2) + A u^2 / 2 - B u^4 / 1024 ]

This corrects a sign in the paper's tenth-order term. The Ermakov equation then gives
Omega_+^2 = Omega_0+^2 / rho^4 - rho'' / rho, and with it the distance.

Searches use the shape (a, b), in which the bracket is (rho_in - 1)(1 + a u^2 + b u^4): unlike A and
B, it hardly depends on the constraints.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial

from dxcore.constraints import Constraints
from dxcore.motion import node_count
from dxcore.units import Floats
from dxcore.wells import Wells

_ENVELOPE = Polynomial([1, 0, -4]) ** 5
_TERMS = [_ENVELOPE * Polynomial.basis(power) for power in (0, 2, 4)]
_COEFFICIENTS = np.array(
    [np.pad(p.coef, (0, 15 - len(p.coef)))[::2] for p in _TERMS + [t.deriv(2) for t in _TERMS]],
    float,
)


@lru_cache(maxsize=8)
def _terms(nodes: int) -> Floats:
    """The three terms, then their second derivatives, at every node."""
    square = np.linspace(-0.5, 0.5, nodes) ** 2
    return np.asarray(_COEFFICIENTS @ np.vander(square, 8, increasing=True).T)


def _depth(constraints: Constraints) -> float:
    """rho_in - 1."""
    outer = constraints.stretch_frequency(constraints.outer_distance_um)
    return float(np.sqrt(outer / constraints.stretch_frequency(constraints.inner_distance_um)) - 1)


def parameters_of(constraints: Constraints, shape: Floats) -> dict[str, float]:
    """The paper's A and B."""
    depth = _depth(constraints)
    return {"A": float(2 * depth * (shape[0] - 20)), "B": float(-1024 * depth * shape[1]) + 0.0}


def shape_of(constraints: Constraints, a: float, b: float) -> Floats:
    """The shape that has the paper's parameters A = `a` and B = `b`."""
    depth = _depth(constraints)
    return np.array([a / (2 * depth) + 20, -b / (1024 * depth)])


def scaling(constraints: Constraints, shapes: Floats, duration_us: float) -> tuple[Floats, Floats]:
    """rho and Omega_+^2, each [design, node], for `shapes` [design, 2]."""
    terms = _terms(node_count(constraints, duration_us))
    weights = _depth(constraints) * np.column_stack([np.ones(len(shapes)), shapes])
    rho = 1 + weights @ terms[:3]
    outer = constraints.stretch_frequency(constraints.outer_distance_um)
    return rho, (outer / (rho * rho)) ** 2 - (weights / duration_us**2) @ terms[3:] / rho


def polynomial_wells(constraints: Constraints, shapes: Floats, duration_us: float) -> Wells:
    """The wells [design, node]; NaN where Omega_+ <= Omega_-, which no distance gives."""
    splitting = scaling(constraints, shapes, duration_us)[1] - constraints.com_square
    splitting[splitting <= 0] = np.nan
    return constraints.wells(np.cbrt(constraints.coupling / splitting))
