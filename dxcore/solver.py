"""Levenberg-Marquardt for residuals that are cheapest to evaluate many at a time."""

from collections.abc import Callable

import numpy as np

from dxcore.units import Complexes, Floats
from dxcore.work import spread

Residuals = Callable[[Floats], Floats]
"""From points [n, parameter] to residuals [n, residual]; NaN marks an invalid point."""

_DIFFERENCE = 1e-6
_MANY = 24  # parameters: with fewer, handing half of them to another core costs what it saves


def as_residuals(amplitudes: Complexes) -> Floats:
    """Flatten amplitudes [n, ...] into real residuals [n, residual]."""
    return np.ascontiguousarray(amplitudes).reshape(len(amplitudes), -1).view(float)


def minimise(
    residuals: Residuals,
    starts: Floats,
    iterations: int = 30,
    tolerance: float = 1e-4,
    enough: float = 0.0,
    damping: float = 1e-6,
) -> tuple[Floats, Floats]:
    """Minimise the sum of squares from each of `starts` [start, parameter], side by side.

    A start is finished when a step promises less than `tolerance` of its cost, or the cost is
    below `enough`. Returns the points and their costs; an invalid start costs infinity.
    """
    points = np.array(starts, float)
    cost, gradient, normal = _linearise(residuals, points)
    identity = np.eye(points.shape[1])
    scale = damping * np.trace(normal, axis1=1, axis2=2) + 1e-30
    active = np.flatnonzero(np.isfinite(cost))
    for _ in range(iterations):
        damped = normal[active] + scale[active, None, None] * identity
        step = -np.linalg.solve(damped, gradient[active, :, None])[..., 0]
        promised = scale[active] * (step**2).sum(1) - (step * gradient[active]).sum(1)
        # Heavy damping also makes a step small, so judge convergence by a nearly undamped one.
        going = (_best_gain(normal[active], gradient[active]) > tolerance * cost[active]) & (
            (cost[active] > enough) & (promised > 1e-9 * cost[active])
        )
        active, step, promised = active[going], step[going], promised[going]
        if not len(active):
            break
        trial = _linearise(residuals, points[active] + step)
        gain = (cost[active] - trial[0]) / promised
        better = gain > 0
        moved = active[better]
        points[moved] += step[better]
        cost[moved], gradient[moved], normal[moved] = (part[better] for part in trial)
        scale[active] *= np.where(gain > 0.75, 0.2, np.where(gain > 0.25, 0.8, 4.0))
    return points, cost


def _best_gain(normal: Floats, gradient: Floats) -> Floats:
    floor = 1e-14 * np.trace(normal, axis1=1, axis2=2) + 1e-30
    step = np.linalg.solve(
        normal + floor[:, None, None] * np.eye(normal.shape[1]), gradient[..., None]
    )
    return np.asarray((step[..., 0] * gradient).sum(1))


def _linearise(residuals: Residuals, points: Floats) -> tuple[Floats, Floats, Floats]:
    """The cost, J^T r and J^T J at each point, from one call."""
    count, size = points.shape
    probes = points[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1)
    every = probes.reshape(-1, size)
    parts = np.array_split(every, 2) if size >= _MANY else [every]
    with np.errstate(all="ignore"):
        values = np.vstack(spread(residuals, parts)).reshape(count, size + 1, -1)
    valid = np.abs(values).max(axis=(1, 2)) < 1e30
    values[~valid] = 0
    jacobian = (values[:, 1:] - values[:, :1]) / _DIFFERENCE
    cost = np.where(valid, (values[:, 0] ** 2).sum(1), np.inf)
    return cost, (jacobian @ values[:, 0, :, None])[..., 0], jacobian @ jacobian.transpose(0, 2, 1)
