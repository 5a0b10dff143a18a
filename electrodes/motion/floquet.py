"""Two ions in the oscillating rf field itself, with no pseudopotential.

Under constant voltages they have one orbit that repeats with the rf. Small motions about it are
Floquet modes, whose quanta are what a thermometer reads; micromotion does not count as heat.
"""

import math
from dataclasses import dataclass

import numpy as np

from dxcore.compiling import compiled
from dxcore.units import HBAR, V_PER_M, VOLT, Complexes, Floats
from dxcore.work import spend
from electrodes.conditions import Conditions
from electrodes.motion.forces import (
    blend,
    expand,
    forces,
    nearest,
    origins,
    read,
    repulsion_of,
    write,
)
from electrodes.motion.stepping import ahead, finish, per_inertia
from electrodes.rig import Rig
from electrodes.simd import WIDTH
from electrodes.trap.taylor import TERMS

_STEPS_PER_PERIOD = 20  # The secular frequencies are then right to about 1e-5.
_NUDGE = 1e-3  # In um and um/us, this is far above rounding, and linear to 1e-9.
_NEWTON_STEPS = 8
_STEP_NS = 150
_OWN = [np.r_[0:3, 6:9] + 3 * ion for ion in (0, 1)]  # an ion's part of a state


@dataclass(frozen=True)
class Orbit:
    """The `state` [12] that returns after one rf period, from phase 0, and the map about it.

    A state is both ions' positions, then their velocities.
    """

    state: Floats
    monodromy: Floats


class RfField:
    """One set of conditions, with the rf oscillating."""

    def __init__(self, rig: Rig, conditions: Conditions) -> None:
        self.rig, self.conditions, self.period_us = rig, conditions, 1 / rig.rf.frequency_mhz
        potential, remainder = rig.basis.oscillating
        amplitude = VOLT * rig.rf.amplitude_v * conditions.rf_scale
        static = VOLT * rig.pseudo(conditions)[:, None] * remainder[:, None]
        self._rf = np.concatenate([static, amplitude * potential[:, None]], axis=1)

    def move(self, ions: Floats, lines: Floats, step_us: float, start_us: float = 0.0) -> None:
        """Move `ions` [12, phase] in place, under `lines` [step, node, channel]."""
        x, y, z = V_PER_M * self.conditions.field_v_per_m
        parts = max(1, math.ceil(_STEPS_PER_PERIOD * step_us / self.period_us - 1e-9))
        spend(_STEP_NS * parts * len(lines))
        _advance(
            self.conditions.table,
            self._rf,
            self.rig.grid,
            lines,
            self.rig.charges,
            (x, y, z),
            np.repeat(self.rig.masses, 3),
            (start_us, step_us, parts, self.rig.rf.omega),
            ions.reshape(2, 6, WIDTH),
        )

    def orbit(self, volts: Floats, near: Floats) -> Orbit | None:
        """The stable orbit under constant `volts` [channel], if there is one `near` [ion, xyz]."""
        state = np.r_[near.ravel(), np.zeros(6)]
        nudges = _NUDGE * np.vstack([np.eye(12), -np.eye(12), np.zeros((WIDTH, 12))])
        for _ in range(_NEWTON_STEPS):
            ends = np.ascontiguousarray((state + nudges).reshape(-1, WIDTH, 12).swapaxes(1, 2))
            for ions in ends:
                self.move(ions, volts[None, None], self.period_us)
            ends = ends.swapaxes(1, 2).reshape(-1, 12)
            if not np.isfinite(ends).all():
                return None
            monodromy = (ends[:12] - ends[12:24]).T / (2 * _NUDGE)
            correction = np.linalg.solve(np.eye(12) - monodromy, ends[-1] - state)
            state = state + correction
            if np.abs(correction).max() < 1e-5:
                stable = np.abs(np.linalg.eigvals(monodromy)).max() < 1 + 1e-4
                return Orbit(state, monodromy) if stable else None
        return None

    def frequencies_mhz(self, orbit: Orbit) -> Floats:
        """The six normal modes of both ions together, in rising order."""
        turns = np.sort(np.abs(np.angle(np.linalg.eigvals(orbit.monodromy))))[::2]
        return np.asarray(turns / (2 * math.pi * self.period_us))

    def modes(self, orbit: Orbit) -> tuple[Complexes, Floats] | None:
        """Each ion's modes in its own well, the axial one first: vectors [12, ion x mode], and
        their angular frequencies. An amplitude a adds Re(a vector) to the state.
        """
        vectors, omegas = np.zeros((12, 6), complex), np.zeros(6)
        for ion, own in enumerate(_OWN):
            values, found = np.linalg.eig(orbit.monodromy[np.ix_(own, own)])
            forward = np.flatnonzero(values.imag < 0)
            if len(forward) != 3:
                return None
            forward = forward[np.argsort(-np.angle(values[forward]))]
            found = found[:, forward] * np.exp(-1j * np.angle(found[0, forward]))
            action = self.rig.masses[ion] / 2 * np.abs((found[:3].conj() * found[3:]).sum(0).imag)
            vectors[own, 3 * ion : 3 * ion + 3] = found * np.sqrt(HBAR / action)
            omegas[3 * ion : 3 * ion + 3] = -np.angle(values[forward]) / self.period_us
        return vectors, omegas


@compiled()
def _advance(
    table: Floats,
    rf: Floats,
    grid: Floats,
    lines: Floats,
    charges: Floats,
    push: tuple[float, float, float],
    masses: Floats,
    timing: tuple[float, float, int, float],
    ions: Floats,
) -> None:
    """As `kernels.advance`. `timing` is the start, the step, its parts and the rf's omega.

    `rf` [point, 3, term] is what stays a pseudopotential for each ion, then the oscillating part.
    """
    start, step_us, parts, omega = timing
    h, w, no_pseudo = step_us / parts, per_inertia(masses), np.zeros(2)
    nodes, now = np.zeros((6, TERMS)), np.empty((6, TERMS))
    r, v, coulomb = read(ions, 0), read(ions, 1), repulsion_of(charges)
    for step in range(len(lines)):
        points = nearest(table, grid, r)
        if points[0] < 0:
            ions.fill(np.nan)
            return
        expand(table, points, lines, step, charges, no_pseudo, push, nodes)
        at = origins(grid, points)
        for part in range(parts):
            for node in range(3):
                s = (part + node / 2) / parts
                # The parabola through the step's three nodes.
                shares = ((2 * s - 1) * (s - 1), 4 * s * (1 - s), s * (2 * s - 1))
                wave = math.cos(omega * (start + (step + s) * step_us))
                blend(
                    nodes,
                    shares if lines.shape[1] > 1 else (1.0, 0.0, 0.0),
                    rf,
                    charges,
                    points,
                    wave,
                    now,
                    node,
                )
            first = forces(now, coulomb, 0, at, r)
            middle = forces(now, coulomb, 1, at, ahead(r, v, first, h / 2, w))
            last = forces(now, coulomb, 2, at, ahead(r, v, middle, h, w))
            r, v = finish(r, v, (first, middle, last), h, w)
    write(ions, 0, r)
    write(ions, 1, v)
