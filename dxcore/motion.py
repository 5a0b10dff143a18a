"""Classical motion of two ions in the quartic double well, under the full Hamiltonian.

    H = sum_i [ p_i^2 / 2 m_i + q_i V(x_i) ] + q_1 q_2 C / (x_2 - x_1)
    V = gamma x + alpha x^2 + beta x^4

An ion's state in its own well is one complex amplitude a, with |a|^2 its energy in quanta:

    a = sqrt(m omega / 2 hbar) (x - x_eq + i v / omega)
"""

import math
from dataclasses import dataclass

import numpy as np

from dxcore.compiling import compiled
from dxcore.constraints import Constraints
from dxcore.units import COULOMB, HBAR, V_PER_M, Complexes, Floats
from dxcore.wells import Wells
from dxcore.work import spend

STEPS_PER_RADIAN = 10
PHASES = 4  # These average the energy exactly up to its third harmonic in the initial phase.

Pair = tuple[float, float]

_CALL_NS, _NODE_NS = 400_000, 30  # This work includes the solver's and the ansatz's share.


@dataclass(frozen=True)
class Disturbance:
    """Errors in the axial field, positive toward +x.

    Voltage errors grow with the voltages, so the last two scale with beta(t) over its inner value.
    """

    stray_field_v_per_m: float = 0.0
    inner_field_v_per_m: float = 0.0
    inner_gradient_v_per_m_um: float = 0.0


def node_count(
    constraints: Constraints, duration_us: float, steps_per_radian: float = STEPS_PER_RADIAN
) -> int:
    """How many evenly spaced instants the integrator needs: the ends and middle of each step."""
    return 2 * max(16, math.ceil(duration_us * constraints.omega * steps_per_radian)) + 1


def hot_starts(quanta: float, phases: int = PHASES) -> Complexes:
    """Amplitudes [phase, ion] of a hot ion beside a coolant at rest. Phase 0 is all kinetic."""
    starts = np.zeros((phases, 2), complex)
    starts[:, 0] = 1j * math.sqrt(quanta) * np.exp(-2j * np.pi * np.arange(phases) / phases)
    return starts


def quanta_of(amplitudes: Complexes) -> Floats:
    """Infinite for an ion that was lost, or flung so far that its energy overflows."""
    sizes = np.abs(amplitudes)
    return np.where(sizes < 1e100, sizes, np.inf) ** 2


def final_amplitudes(
    constraints: Constraints,
    wells: Wells,
    duration_us: float,
    starts: Complexes,
    disturbances: tuple[Disturbance, ...] = (Disturbance(),),
) -> Complexes:
    """Integrate every design under every disturbance from every start, in one call.

    `wells` is [design, node] with an odd number of nodes, and `starts` is [start, ion]. The result
    is [design, disturbance, start, ion], and NaN where a design has no equilibrium.
    """
    if wells.distance.ndim != 2 or wells.distance.shape[1] % 2 == 0:
        raise ValueError(f"wells must be [design, odd node count], not {wells.distance.shape}")
    spend(_CALL_NS + wells.distance.size * (_NODE_NS + 2 * len(disturbances) * len(starts)))
    per_beta = V_PER_M / constraints.inner_beta
    errors = np.array(
        [
            (
                -V_PER_M * d.stray_field_v_per_m,
                -per_beta * d.inner_field_v_per_m,
                -per_beta * d.inner_gradient_v_per_m_um / 2,
            )
            for d in disturbances
        ]
    )
    return _integrate(
        np.ascontiguousarray(wells.coefficients.transpose(2, 0, 1)),
        np.ascontiguousarray(wells.positions[:, :, [0, -1]].transpose(2, 1, 0)),
        errors,
        np.ascontiguousarray(starts, complex),
        constraints.masses,
        (float(constraints.charges[0]), float(constraints.charges[1])),
        2.0 * duration_us / (wells.distance.shape[1] - 1),
    )


@compiled(inline="always")
def _forces(x1: float, x2: float, a: float, b: float, g: float, error: tuple, q: Pair) -> Pair:  # type: ignore[type-arg]
    """On each elementary charge of the two ions."""
    g += error[0] + error[1] * b
    a += error[2] * b
    repulsion = COULOMB / ((x2 - x1) * (x2 - x1))
    return (
        -g - x1 * (2 * a + 4 * b * x1 * x1) - q[1] * repulsion,
        -g - x2 * (2 * a + 4 * b * x2 * x2) + q[0] * repulsion,
    )


@compiled()
def _rest(guess: Floats, terms: Floats, error: tuple, q: Pair) -> tuple:  # type: ignore[type-arg]
    """Both ions' equilibrium and the curvature there, by Newton's method."""
    x1, x2 = guess
    a, b, g = terms
    k1 = k2 = 0.0
    for _ in range(30):
        f1, f2 = _forces(x1, x2, a, b, g, error, q)
        coupling = 2 * COULOMB / (x2 - x1) ** 3
        c1, c2 = q[1] * coupling, q[0] * coupling
        k1 = 2 * (a + error[2] * b) + 12 * b * x1 * x1 + c1
        k2 = 2 * (a + error[2] * b) + 12 * b * x2 * x2 + c2
        determinant = k1 * k2 - c1 * c2
        move1 = (k2 * f1 + c1 * f2) / determinant
        move2 = (k1 * f2 + c2 * f1) / determinant
        x1, x2 = x1 + move1, x2 + move2
        if abs(move1) + abs(move2) < 1e-11:
            return x1, x2, q[0] * k1, q[1] * k2
    return np.nan, np.nan, k1, k2


@compiled()
def _scales(curvature: float, mass: float) -> tuple[float, float]:
    """The displacement and the speed of one quantum."""
    omega = np.sqrt(curvature / mass)
    length = np.sqrt(2 * HBAR / (mass * omega))
    return length, length * omega


@compiled(fastmath={"contract"})
def _step(state: Floats, terms: Floats, error: tuple, q: Pair, m: Pair, h: float) -> None:  # type: ignore[type-arg]
    """One Runge-Kutta-Nystrom step of every design; the loop runs in SIMD lanes."""
    w1, w2 = q[0] / m[0], q[1] / m[1]
    for p in range(state.shape[1]):
        x1, x2, v1, v2 = state[0, p], state[1, p], state[2, p], state[3, p]
        c1, c2 = h * h * w1, h * h * w2
        f1, f2 = _forces(x1, x2, terms[0, 0, p], terms[0, 1, p], terms[0, 2, p], error, q)
        y1, y2 = x1 + h / 2 * v1 + c1 / 8 * f1, x2 + h / 2 * v2 + c2 / 8 * f2
        g1, g2 = _forces(y1, y2, terms[1, 0, p], terms[1, 1, p], terms[1, 2, p], error, q)
        y1, y2 = x1 + h * v1 + c1 / 2 * g1, x2 + h * v2 + c2 / 2 * g2
        e1, e2 = _forces(y1, y2, terms[2, 0, p], terms[2, 1, p], terms[2, 2, p], error, q)
        state[0, p] = x1 + h * v1 + c1 / 6 * (f1 + 2 * g1)
        state[1, p] = x2 + h * v2 + c2 / 6 * (f2 + 2 * g2)
        state[2, p] = v1 + h * w1 / 6 * (f1 + 4 * g1 + e1)
        state[3, p] = v2 + h * w2 / 6 * (f2 + 4 * g2 + e2)


@compiled()
def _integrate(
    terms: Floats, ends: Floats, errors: Floats, starts: Complexes, masses: Pair, q: Pair, h: float
) -> Complexes:
    """`terms` is [node, (alpha, beta, gamma), design]; `ends` is [(first, last), design, ion]."""
    designs = terms.shape[2]
    out = np.empty((designs, len(errors), len(starts), 2), np.complex128)
    state = np.empty((len(starts), 4, designs))
    for e in range(len(errors)):
        error = (errors[e, 0], errors[e, 1], errors[e, 2])
        for p in range(designs):
            rest = _rest(ends[0, p], terms[0, :, p], error, q)
            for i in range(2):
                length, speed = _scales(rest[2 + i], masses[i])
                for s in range(len(starts)):
                    state[s, i, p] = rest[i] + length * starts[s, i].real
                    state[s, 2 + i, p] = speed * starts[s, i].imag
        for node in range(0, len(terms) - 1, 2):
            for s in range(len(starts)):
                _step(state[s], terms[node : node + 3], error, q, masses, h)
        for p in range(designs):
            rest = _rest(ends[1, p], terms[-1, :, p], error, q)
            for i in range(2):
                length, speed = _scales(rest[2 + i], masses[i])
                for s in range(len(starts)):
                    offset = state[s, i, p] - rest[i]
                    out[p, e, s, i] = complex(offset / length, state[s, 2 + i, p] / speed)
    return out
