"""Correct a program against the played motion, by Levenberg-Marquardt steps.

The mapping leaves out the hold, the higher orders of the real potential and, above all, the cross
curvature that tilts the axial mode and softens it. There are far more samples than residuals, so
each step is the smallest smooth correction that would cancel them. Small is measured by what the
ions feel: millivolts that move an ion count as much as tenths of a volt that do not.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from dxcore.progress import Progress, silent
from dxcore.solver import Descent, levenberg_marquardt
from dxcore.units import Floats, Integers
from dxcore.work import OutOfWorkError, spend
from electrodes.design.objective import Objective, cost_of
from electrodes.hardware.channels import SPARE_CODES
from electrodes.hardware.programs import Program, project
from electrodes.motion.playback import Player
from electrodes.voltages.compensation import Compensator
from electrodes.voltages.transport import eased

_ORDERS = ((1, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 1), (0, 2, 0))
# These corrections count as equally large: an axial shift, a relative change of a curvature, a
# transverse shift, and a voltage as a share of the channel's range.
_SHIFT_UM, _CURVATURE, _TRANSVERSE_UM, _VOLTAGE = 0.3, 0.05, 0.01, 0.02
_KNOTS_PER_CYCLE = 6  # This resolves twice the axial frequency, at which the ions are squeezed.
_SMOOTH_KNOTS_PER_CYCLE, _SMOOTH_VOLTAGE = 1, 0.002  # Tuned on a Fastino behind 80 and 27 kHz.
# With a transport, this voltage takes its place, and all fade to this share within so many cycles.
_TRANSPORT_VOLTAGE, _IN_TRANSPORT, _FADING_CYCLES = 0.005, 0.2, 0.75
_NS_PER_DERIVATIVE = 60  # One element of the Jacobian counts as this much work.
_FIRST_DAMPING = 1e-4  # The damping starts at this share of the cost.
_DAMPING_TRIES = 8  # One Jacobian serves this many steps of rising damping.
_SECOND_ORDER_STEPS = 2  # A third one seldom gains the tenth that would pay for it.
_SLOW_PROGRESS = 0.75  # An acceptable cost is final once two steps leave more than this share.
_RATE_WINDOW, _RATE_OPTIMISM = 6, 2.0  # The rate over so many steps may yet rise by this factor.
_STALL, _PATIENCE = 0.97, 3  # Refinement ends after so many steps in a row that gain under 3%.


@dataclass(frozen=True)
class Effort:
    """Refinement stops at a cost of `enough`, or after `iterations`. It stops sooner if the cost is
    `acceptable` and falls slowly, or if it falls too slowly to get below `hopeless`.

    `least_damping` keeps the correction small where a large one would overfit the trials. A
    `smooth` correction is slow and small in volts. Voltages near the axial frequency would make a
    waveform ten times more sensitive to each line's cutoff frequencies.

    For `transport_us` at either end, corrections are smaller. There they would shift the phases of
    all that follows.
    """

    enough: float
    iterations: int
    least_damping: float = 0.0
    smooth: bool = False
    acceptable: float = 0.0
    hopeless: float = math.inf
    transport_us: float = 0.0


def refine(
    objective: Objective,
    compensator: Compensator,
    program: Program,
    effort: Effort,
    progress: Progress = silent,
) -> Program:
    """The program with a cost that is low enough, or as low as it would go.

    Its first and last codes stay as they are, and the hardware's limits are kept.
    """
    descent = _Refinement(objective, compensator.thinned, program, effort, progress)
    with suppress(OutOfWorkError):  # The best point so far may still meet the target.
        damping = _FIRST_DAMPING * min(descent.best.cost, 10.0)
        levenberg_marquardt(descent, damping, _DAMPING_TRIES * effort.iterations)
    return descent.best.program


@dataclass(frozen=True)
class _Point:
    program: Program
    residuals: Floats

    @property
    def cost(self) -> float:
        return cost_of(self.residuals)


class _Refinement(Descent):
    """A step that corrects the swap also kicks the ions, in second order, and may raise the cost.

    But kicks are cheap to undo. So a step is judged by the size of the correction that would then
    remain, as in Deuflhard's natural monotonicity test, and the best point is stored separately.
    """

    schedule = ((-np.inf, 6.0), (0.0, 2.0), (0.4, 0.5), (0.75, 0.125))

    def __init__(
        self,
        objective: Objective,
        compensator: Compensator,
        program: Program,
        effort: Effort,
        progress: Progress,
    ) -> None:
        self.objective, self.compensator = objective, compensator
        self.effort, self.progress = effort, progress
        knots = _SMOOTH_KNOTS_PER_CYCLE if effort.smooth else _KNOTS_PER_CYCLE
        self.smooth = _smooth_basis(objective.player, compensator.nodes, knots)
        self.current = self.best = _Point(program, objective.residuals(program))
        self.costs, self.stalls, self.tries = [self.best.cost], 0, 0

    def step(self, starts: Integers, damping: Floats) -> Floats:
        effort, iteration = self.effort, len(self.costs) - 1
        if not self.tries:
            if self._is_finished():
                return np.array([np.nan])
            self.progress("refining against the played motion", iteration / effort.iterations)
            self._linearise()
            cautious = iteration >= effort.iterations - 2 or self.stalls == _PATIENCE
            damping[:] = np.maximum(damping, effort.least_damping) * (100 if cautious else 1)
        self.tries += 1
        current, before = self.current, self._remaining(self.current.residuals, damping[0])
        point, step = self._corrected(current.residuals, damping[0])
        after = self._remaining(point.residuals, damping[0])
        if not after < before:
            if self.tries == _DAMPING_TRIES:
                self._accept(current, 1.0)
            return np.array([-1.0])
        predicted = self._remaining(current.residuals + self.jacobian @ step, damping[0])
        # A second-order step cancels the linear model's error without a new Jacobian.
        for _ in range(_SECOND_ORDER_STEPS if point.cost > effort.enough else 0):
            better, step = self._corrected(point.residuals - self.jacobian @ step, damping[0])
            if not better.cost < 0.9 * point.cost:
                break
            point = better
        self._accept(point, after / before)
        return np.array([(before - after) / (before - predicted)])

    def _accept(self, point: _Point, share_left: float) -> None:
        gained = share_left < _STALL or point.cost < _STALL * self.best.cost
        self.current, self.stalls, self.tries = point, 0 if gained else self.stalls + 1, 0
        self.best = min(self.best, point, key=lambda each: each.cost)
        self.costs.append(self.best.cost)

    def _is_finished(self) -> bool:
        """Apply the stopping rules that `Effort` describes."""
        costs, effort = self.costs, self.effort
        left = effort.iterations + 1 - len(costs)
        if not (left and effort.enough < costs[-1] < math.inf) or self.stalls > _PATIENCE:
            return True
        if len(costs) > 2 and _SLOW_PROGRESS * costs[-3] < costs[-1] < effort.acceptable:
            return True
        if len(costs) <= _RATE_WINDOW:
            return False
        rate = costs[-1] / costs[-1 - _RATE_WINDOW]
        return bool(costs[-1] * rate ** (_RATE_OPTIMISM * left / _RATE_WINDOW) > effort.hopeless)

    def _linearise(self) -> None:
        """The residuals near the current point, as a linear function of smooth corrections."""
        player, compensator, program = self.objective.player, self.compensator, self.current.program
        by_node, positions = self.objective.jacobian(program, compensator.by_node)
        spend(_NS_PER_DERIVATIVE * by_node.size)
        volts = player.rig.hardware.volts(program.render())
        voltage = _TRANSPORT_VOLTAGE if self.effort.transport_us else _VOLTAGE
        voltage = _SMOOTH_VOLTAGE if self.effort.smooth else voltage
        self.directions = _directions(player, volts, positions, voltage, compensator.nodes)
        if self.effort.transport_us:
            self.directions = self._for_a_transport(self.directions)
        by_knot = project(compensator.transposed(by_node) @ self.directions, self.smooth)
        self.jacobian = by_knot.swapaxes(0, 1).reshape(len(self.current.residuals), -1)
        eigenvalues, self.eigenvectors = np.linalg.eigh(self.jacobian @ self.jacobian.T)
        self.eigenvalues = np.abs(eigenvalues)

    def _for_a_transport(self, directions: Floats) -> Floats:
        """Faded, and smoothed: compensating the filter would turn a quick change into a spike."""
        player, nodes = self.objective.player, self.compensator.nodes
        from_an_end_us = np.minimum(nodes, nodes[-1] - nodes) * player.rig.hardware.period_us
        cycles = (from_an_end_us - self.effort.transport_us) * player.axial_omega / math.tau
        faded = directions * _IN_TRANSPORT ** eased(1 - cycles / _FADING_CYCLES)[:, None, None]
        radians = player.axial_omega * player.rig.hardware.period_us * nodes[1]
        return np.asarray(gaussian_filter1d(faded, 1 / radians, axis=0, mode="nearest"))

    def _remaining(self, residuals: Floats, damping: float) -> float:
        weighted = (residuals @ self.eigenvectors) ** 2 / (self.eigenvalues + damping)
        return float(np.nan_to_num(weighted.sum(), nan=np.inf))

    def _corrected(self, aim: Floats, damping: float) -> tuple[_Point, Floats]:
        components = aim @ self.eigenvectors / (self.eigenvalues + damping)
        step = -self.jacobian.T @ (self.eigenvectors @ components)
        course = self.smooth @ step.reshape(self.smooth.shape[1], -1)
        change = self.compensator.apply((self.directions @ course[..., None])[..., 0])
        program = self.current.program.with_parameters(self.current.program.parameters + change)
        if not program.keeps_limits(self.objective.player.rig.hardware, SPARE_CODES):
            return _Point(program, np.full_like(aim, np.nan)), step
        return _Point(program, self.objective.residuals(program)), step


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
    axial = rig.masses_per_charge * player.axial_omega**2
    radial = rig.masses_per_charge * rig.radial_omegas**2
    sizes = np.column_stack(
        [axial * _SHIFT_UM, axial * _CURVATURE, *[radial * _TRANSVERSE_UM] * 2, radial * _CURVATURE]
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
    """A smooth approximation of the least headroom within about half a cycle of each sample."""
    width = 1 / (player.axial_omega * player.rig.hardware.period_us)
    least = minimum_filter1d(np.maximum(room, 1e-6), 2 * math.ceil(2 * width) + 1, axis=0)
    return np.asarray(np.exp(gaussian_filter1d(np.log(least), width, axis=0, mode="nearest")))
