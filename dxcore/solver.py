"""The least-squares solver: Levenberg-Marquardt, from many starting points side by side.

With the residuals r and their Jacobian J at a point x, a step d minimises

    |r + J d|^2 + ridge |x + d|^2 + damping |d|^2

`levenberg_marquardt` is the search, which adapts the damping to how well each step keeps its
promise. A `Descent` makes the steps and judges them. `least_squares` has the ordinary one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dxcore.units import Complexes, Flags, Floats, Integers
from dxcore.work import spread

Residuals = Callable[[Floats], Floats]
"""From points [n, parameter] to residuals [n, residual]; NaN marks an invalid point."""

Jacobians = Callable[[Flags], Floats]
"""Gives the Jacobians [n, residual, parameter] at the chosen ones among some points."""

Linearise = Callable[[Floats, Integers], tuple[Floats, Jacobians]]
"""From points, and the numbers of the starts that they come from, to residuals and Jacobians."""

_DIFFERENCE = 1e-6
_MANY = 24  # parameters: with fewer, handing half of them to another core costs what it saves


class Descent(ABC):
    """Steps from the current point of each start.

    `schedule` pairs rising gain ratios with the factor by which the damping changes above each.
    """

    schedule: ClassVar[tuple[tuple[float, float], ...]] = ((-np.inf, 4.0), (0.25, 0.8), (0.75, 0.2))

    @abstractmethod
    def step(self, starts: Integers, damping: Floats) -> Floats:
        """Try one step from each of these starts, and take those that help.

        Returns the gain ratios: the actual decrease of the cost over the predicted one. NaN says
        that a start is finished. It may raise `damping` in place.
        """


def levenberg_marquardt(descent: Descent, damping: ArrayLike, most_steps: int) -> None:
    """Step until every start is finished. `damping` [start] is that of the first step."""
    damping = np.array(damping, float, ndmin=1)
    thresholds, factors = np.transpose(descent.schedule)
    active = np.arange(len(damping))
    for _ in range(most_steps):
        ratios = descent.step(active, damping)
        if not (going := ~np.isnan(ratios)).any():
            return
        bands = np.maximum(np.searchsorted(thresholds, ratios[going]) - 1, 0)
        active, damping = active[going], damping[going] * factors[bands]


def damped_step(jacobian: Floats, residuals: Floats, damping: Floats) -> Floats:
    """The d [..., n, parameter] that minimises |r + J d|^2 + damping |d|^2.

    It solves the smaller of the two systems. Several dampings [..., n] share one product of J.
    """
    transposed, (rows, columns) = jacobian.swapaxes(1, 2), jacobian.shape[1:]
    diagonal = damping[..., None, None] * np.eye(min(rows, columns))
    if columns <= rows:
        step = np.linalg.solve(transposed @ jacobian + diagonal, transposed @ residuals[..., None])
    else:
        step = transposed @ np.linalg.solve(jacobian @ transposed + diagonal, residuals[..., None])
    return np.asarray(-step[..., 0])


@dataclass(frozen=True)
class Stopping:
    """A start is finished after `steps`, once its cost is below `enough`, or once an undamped step
    promises less than `tolerance` of its cost.
    """

    steps: int = 30
    tolerance: float = 1e-4
    enough: float = 0.0


def least_squares(
    linearise: Linearise, starts: Floats, stop: Stopping, damping: float, ridge: float = 0.0
) -> tuple[Floats, Floats]:
    """Minimise |r(x)|^2 + ridge |x|^2 from each of `starts` [start, parameter].

    The first `damping` is a share of the trace of J^T J. Returns the points and their costs; an
    invalid start costs infinity.
    """
    descent = _GaussNewton(linearise, np.array(starts, float), stop, ridge)
    levenberg_marquardt(descent, damping * descent.traces() + 1e-30, stop.steps)
    return descent.points, descent.costs


def minimise(
    residuals: Residuals,
    starts: Floats,
    iterations: int = 30,
    tolerance: float = 1e-4,
    enough: float = 0.0,
    damping: float = 1e-6,
) -> tuple[Floats, Floats]:
    """`least_squares` by finite differences, for residuals that are cheapest many at a time."""

    def linearise(points: Floats, _: Integers) -> tuple[Floats, Jacobians]:
        count, size = points.shape
        probes = (points[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1)).reshape(-1, size)
        parts = np.array_split(probes, 2) if size >= _MANY else [probes]
        with np.errstate(all="ignore"):
            values = np.vstack(spread(residuals, parts)).reshape(count, size + 1, -1)
        values[~(np.abs(values).max(axis=(1, 2)) < 1e30)] = np.nan
        slopes = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _DIFFERENCE
        return values[:, 0], lambda chosen: slopes[chosen]

    return least_squares(linearise, starts, Stopping(iterations, tolerance, enough), damping)


def as_residuals(amplitudes: Complexes) -> Floats:
    """Flatten amplitudes [n, ...] into real residuals [n, residual]."""
    return np.ascontiguousarray(amplitudes).reshape(len(amplitudes), -1).view(float)


class _GaussNewton(Descent):
    def __init__(self, linearise: Linearise, points: Floats, stop: Stopping, ridge: float) -> None:
        self.points, self._linearise, self._stop, self._ridge = points, linearise, stop, ridge
        residuals, jacobians = linearise(points, np.arange(len(points)))
        self._residuals, self.costs = residuals.copy(), self._cost(residuals, points)
        self._jacobians = np.zeros((*residuals.shape, points.shape[1]))
        if (valid := np.isfinite(self.costs)).any():
            self._jacobians[valid] = jacobians(valid)
        self._steps_left = stop.steps

    def traces(self) -> Floats:
        return np.asarray(np.einsum("nrp,nrp->n", self._jacobians, self._jacobians))

    def step(self, starts: Integers, damping: Floats) -> Floats:
        ratios, costs = np.full(len(starts), np.nan), self.costs[starts]
        going = np.flatnonzero(np.isfinite(costs) & (costs > self._stop.enough))
        starts, costs = starts[going], costs[going]
        # Heavy damping also makes a step small, so judge convergence by a nearly undamped one.
        both = np.array([damping[going], 1e-14 * self.traces()[starts] + 1e-30])
        (steps, _), (promised, at_most) = self._propose(starts, both)
        worth = (at_most > self._stop.tolerance * costs) & (promised > 1e-9 * costs)
        if not worth.any():
            return ratios
        starts, trials = starts[worth], self.points[starts[worth]] + steps[worth]
        residuals, jacobians = self._linearise(trials, starts)
        found = self._cost(residuals, trials)
        ratios[going[worth]] = (costs[worth] - found) / promised[worth]
        better, self._steps_left = found < costs[worth], self._steps_left - 1
        moved = starts[better]
        self.points[moved], self.costs[moved] = trials[better], found[better]
        self._residuals[moved] = residuals[better]
        if self._steps_left and (again := better & (found > self._stop.enough)).any():
            self._jacobians[starts[again]] = jacobians(again)
        return ratios

    def _propose(self, starts: Integers, damping: Floats) -> tuple[Floats, Floats]:
        """For each `damping` [..., start]: the step, and how much it promises to lower the cost."""
        points, residuals = self.points[starts], self._residuals[starts]
        jacobians, stiffness = self._jacobians[starts], damping + self._ridge
        back = -(self._ridge / stiffness)[..., None] * points
        shifted = residuals + (jacobians @ back[..., None])[..., 0]
        steps = back + damped_step(jacobians, shifted, stiffness)
        predicted = residuals + (jacobians @ steps[..., None])[..., 0]
        return steps, self.costs[starts] - self._cost(predicted, points + steps)

    def _cost(self, residuals: Floats, points: Floats) -> Floats:
        costs = np.sum(residuals**2, axis=-1) + self._ridge * np.sum(points**2, axis=-1)
        return np.asarray(np.fmin(costs, np.inf))  # NaN becomes infinite
