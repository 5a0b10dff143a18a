"""Correct the samples against the played motion, by damped Gauss-Newton steps.

The mapping leaves out the hold, the higher orders of the real potential and, above all, the cross
curvature that tilts the axial mode and softens it. There are far more samples than residuals, so
each step is the smallest smooth correction that would cancel them. Small is measured by what the
ions feel: millivolts that move an ion count as much as tenths of a volt that do not.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from dxcore.progress import Progress, silent
from dxcore.units import Floats, Integers
from dxcore.work import OutOfWorkError, spend
from electrodes.design.objective import Objective, cost_of
from electrodes.hardware.channels import SPARE_CODES
from electrodes.motion.playback import Player
from electrodes.voltages.compensation import Compensator

_ORDERS = ((1, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 1), (0, 2, 0))
# Corrections of equal size: a shift along the axis, a relative change of the curvature, a shift
# across the axis, the same relative change of the curvature there, and a
# voltage as a share of the channel's range.
_SHIFT_UM, _CURVATURE, _SIDEWAYS_UM, _VOLTAGE = 0.3, 0.05, 0.01, 0.02
_KNOTS_PER_CYCLE = 6  # enough for twice the axial frequency, at which the ions are squeezed
_SMOOTH_KNOTS_PER_CYCLE, _SMOOTH_VOLTAGE = 1, 0.002  # tuned on a Fastino behind 80 and 27 kHz
_NS_PER_DERIVATIVE = 60
_FIRST_DAMPING = 1e-4
_CORRECTIONS = 2  # a third seldom gains the tenth that would pay for it
_CREEPING = 0.75  # in two steps
_WATCHED, _HOPE = 6, 2.0  # the pace of so many steps, and how much quicker it may yet become
_STALL, _PATIENCE = 0.97, 3  # so many steps in a row that gain under 3% end the refinement


@dataclass(frozen=True)
class Effort:
    """Refinement stops at a cost of `enough`, or after `iterations`. It stops sooner if it only
    creeps below `acceptable`, or is not on its way to below `hopeless`.

    `least_damping` keeps the correction small where a large one would only fit the trials. A
    `smooth` one is slow, and spares volts that the ions do not feel: those near the axial frequency
    make a waveform ten times touchier about each line's corners.
    """

    enough: float
    iterations: int
    least_damping: float = 0.0
    smooth: bool = False
    acceptable: float = 0.0
    hopeless: float = math.inf


def refine(
    objective: Objective,
    compensator: Compensator,
    volts: Floats,
    effort: Effort,
    progress: Progress = silent,
) -> Floats:
    """Samples [sample, channel] whose cost is low enough, or as low as it would go.

    The first and the last sample stay as they are, and the hardware's limits are kept.
    """
    enough, iterations = effort.enough, effort.iterations
    here = best = _point(objective, volts)
    knots, voltage = (
        (_SMOOTH_KNOTS_PER_CYCLE, _SMOOTH_VOLTAGE)
        if effort.smooth
        else (_KNOTS_PER_CYCLE, _VOLTAGE)
    )
    compensator = compensator.thinned
    smooth = _smooth_basis(objective.player, compensator.nodes, knots)
    damping, stalls, costs = _FIRST_DAMPING * min(here.cost, 10.0), 0, [here.cost]
    for iteration in range(iterations):
        if not enough < best.cost < math.inf or stalls > _PATIENCE or _is_futile(costs, effort):
            break
        progress("refining against the played motion", iteration / iterations)
        last_steps = iteration >= iterations - 2 or stalls == _PATIENCE
        damping = max(damping, effort.least_damping)
        try:
            model = _Model(objective, compensator, smooth, voltage, here)
            here, damping, headway = model.descend(damping * (100 if last_steps else 1), enough)
        except OutOfWorkError:  # what has been reached may still do
            break
        stalls = 0 if headway < _STALL or here.cost < _STALL * best.cost else stalls + 1
        best = min(best, here, key=lambda point: point.cost)
        costs.append(best.cost)
    return best.volts


def _is_futile(costs: list[float], effort: Effort) -> bool:
    """Whether it is good enough and creeps, or will at this pace never be."""
    if len(costs) > 2 and _CREEPING * costs[-3] < costs[-1] < effort.acceptable:
        return True
    if len(costs) <= _WATCHED:
        return False
    pace, left = costs[-1] / costs[-1 - _WATCHED], effort.iterations + 1 - len(costs)
    return bool(costs[-1] * pace ** (_HOPE * left / _WATCHED) > effort.hopeless)


@dataclass(frozen=True)
class _Point:
    volts: Floats
    residuals: Floats

    @property
    def cost(self) -> float:
        return cost_of(self.residuals)


def _point(objective: Objective, volts: Floats) -> _Point:
    return _Point(volts, objective.residuals(objective.player.rig.hardware.exact_codes(volts)))


class _Model:
    """The residuals near one point, as a linear function of smooth corrections."""

    def __init__(
        self,
        objective: Objective,
        compensator: Compensator,
        smooth: sparse.csr_array,
        voltage: float,
        at: _Point,
    ) -> None:
        self.objective, self.compensator, self.smooth, self.at = objective, compensator, smooth, at
        hardware = objective.player.rig.hardware
        by_code, positions = objective.jacobian(hardware.exact_codes(at.volts), compensator.spline)
        spend(_NS_PER_DERIVATIVE * by_code.size)
        nodes = compensator.nodes
        self.directions = _directions(objective.player, at.volts, positions, voltage, nodes)
        by_course = compensator.transposed(by_code / hardware.volts_per_code) @ self.directions
        by_knot = (smooth.T @ by_course.reshape(len(nodes), -1)).reshape(-1, *by_course.shape[1:])
        self.jacobian = by_knot.swapaxes(0, 1).reshape(len(at.residuals), -1)
        strengths, self.vectors = np.linalg.eigh(self.jacobian @ self.jacobian.T)
        self.strengths = np.abs(strengths)

    def descend(self, damping: float, enough: float) -> tuple[_Point, float, float]:
        """The next point, the damping for the step after, and the share of the effort that is left.

        A step that mends the swap also kicks the ions, in second order, and may raise the cost. But
        kicks are cheap to undo, so a step is judged by the effort that would then remain.
        """
        for _ in range(8):
            before = self._effort(self.at.residuals, damping)
            point, step = self._step(self.at.residuals, damping)
            after = self._effort(point.residuals, damping)
            if after < before:
                promised = before - self._effort(self.at.residuals + self.jacobian @ step, damping)
                gain = (before - after) / promised
                # Aiming off by what the linear model missed saves a Jacobian where it works.
                for _ in range(_CORRECTIONS if point.cost > enough else 0):
                    better, step = self._step(point.residuals - self.jacobian @ step, damping)
                    if not better.cost < 0.9 * point.cost:
                        break
                    point = better
                factor = 0.125 if gain > 0.75 else 0.5 if gain > 0.4 else 2.0
                return point, damping * factor, after / before
            damping *= 6
        return self.at, damping, 1.0

    def _effort(self, residuals: Floats, damping: float) -> float:
        weighted = (residuals @ self.vectors) ** 2 / (self.strengths + damping)
        return float(np.nan_to_num(weighted.sum(), nan=np.inf))

    def _step(self, aim: Floats, damping: float) -> tuple[_Point, Floats]:
        step = -self.jacobian.T @ (self.vectors @ (aim @ self.vectors / (self.strengths + damping)))
        course = self.smooth @ step.reshape(self.smooth.shape[1], -1)
        volts = self.at.volts + self.compensator.apply(
            (self.directions @ course[..., None])[..., 0]
        )
        if not self.objective.player.rig.hardware.allows(volts, SPARE_CODES):
            return _Point(volts, np.full_like(aim, np.nan)), step
        return _point(self.objective, volts), step


def _smooth_basis(player: Player, nodes: Integers, knots_per_cycle: int) -> sparse.csr_array:
    """Cubic B-splines [node, knot] that fade out at both ends, or single nodes if coarser."""
    samples = len(nodes)
    cycles = (nodes[-1] + 1) * player.rig.hardware.period_us * player.axial_omega / (2 * math.pi)
    intervals = math.ceil(knots_per_cycle * cycles)
    if 1.5 * intervals > samples:
        return sparse.eye_array(samples, format="csr")[:, 1:-1]
    knots = np.pad(np.linspace(0, samples - 1, intervals + 1), 3, mode="edge")
    return BSpline.design_matrix(np.arange(samples, dtype=float), knots, 3)[:, 3:-3]


def _directions(
    player: Player, volts: Floats, positions: Floats, voltage: float, nodes: Integers
) -> Floats:
    """Voltage patterns [node, channel, pattern] of unit size, which vary smoothly in time."""
    rig = player.rig
    axial = rig.masses * player.axial_omega**2
    radial = rig.masses * rig.radial_omegas**2
    sizes = np.column_stack(
        [axial * _SHIFT_UM, axial * _CURVATURE, *[radial * _SIDEWAYS_UM] * 2, radial * _CURVATURE]
    )
    rows = rig.matrices(positions[nodes], _ORDERS)[0] / sizes[..., None]
    rows = rows.reshape(len(nodes), -1, volts.shape[1])
    low, high = rig.hardware.volt_range
    full = voltage * (high - low)
    room = _nearby_minimum(np.minimum(volts - low, high - volts), player)[nodes]
    steps = np.abs(np.diff(volts, axis=0)).max(axis=0)
    slew_room = np.minimum(1, 4 * (1 - steps / rig.hardware.largest_step_v))
    allowed = slew_room / np.sqrt(full**-2.0 + (room / 4) ** -2.0)
    rows *= allowed[:, None]
    metric = rows.swapaxes(1, 2) @ rows + np.eye(volts.shape[1])
    return np.asarray(allowed[..., None] * np.linalg.inv(np.linalg.cholesky(metric)).swapaxes(1, 2))


def _nearby_minimum(room: Floats, player: Player) -> Floats:
    """A smooth stand-in for the least room within about half a cycle of each sample."""
    width = 1 / (player.axial_omega * player.rig.hardware.period_us)
    least = minimum_filter1d(np.maximum(room, 1e-6), 2 * math.ceil(2 * width) + 1, axis=0)
    return np.asarray(np.exp(gaussian_filter1d(np.log(least), width, axis=0, mode="nearest")))
