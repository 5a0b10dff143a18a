"""From the wells of a protocol to electrode voltages, through the basis matrices.

Matching the Taylor coefficients at the trap's centre does not cool: at the ions, higher orders
spoil both the distance and the resonance. So at each instant the voltages v solve

    minimise    |v|^2 + (transverse field at both ions / its allowance)^2
    such that   the axial field and curvature at both ions are the protocol's,
                both ions stay confined radially, and low <= v <= high.
"""

from dataclasses import dataclass

import daqp
import numpy as np
from scipy.ndimage import gaussian_filter1d

from dxcore import DesignError
from dxcore.units import COULOMB, V_PER_M, Floats
from electrodes.rig import Rig

_ORDERS = ((1, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 1), (0, 2, 0), (0, 0, 2))
_AXIAL, _TRANSVERSE, _RADIAL = slice(0, 2), slice(2, 4), slice(4, 6)
_HARD = 4  # rows: the axial field and curvature, at two ions

_TRANSVERSE_ALLOWANCE = 0.1 * V_PER_M  # costs as much as one volt
_WORST_TRANSVERSE = 5 * V_PER_M
_RADIAL_OVER_AXIAL = 3.0  # in curvature
_RF_SHARE_KEPT = 0.25
_EQUALITY = 5  # DAQP's flag


class OutOfReachError(DesignError):
    """No voltages within the limits make these wells."""


@dataclass(frozen=True)
class Problem:
    """At each instant, rows . v = wanted, of which the first four hold exactly and the others as
    well as they can; and radial . v >= floor. Arrays are [time, row] or [time, row, channel].
    """

    rows: Floats
    wanted: Floats
    radial: Floats
    floor: Floats
    distance_um: Floats

    def nearest(self, volts: Floats) -> Floats:
        """The solution closest to `volts` [time, channel], ignoring bounds and confinement."""
        gram = self.rows @ self.rows.swapaxes(1, 2)
        size = gram.shape[1]
        gram[:, range(size), range(size)] += np.where(np.arange(size) < _HARD, 1e-14, 1.0)
        miss = self.wanted[..., None] - self.rows @ volts[..., None]
        return np.asarray(volts + (self.rows.swapaxes(1, 2) @ np.linalg.solve(gram, miss))[..., 0])


def pose(rig: Rig, positions: Floats, curvatures: Floats) -> Problem:
    """The conditions for two ions to rest at `positions`, with the trap's `curvatures` there.

    Both are [ion, time], as `Wells` has them.
    """
    per_volt, static, pseudo = rig.matrices(positions.T, _ORDERS)
    distance = (positions[1] - positions[0])[:, None]
    slopes = COULOMB / distance**2 * np.array([-1, 1])
    fixed = static + pseudo

    def flat(array: Floats) -> Floats:
        return array.reshape(len(array), -1, *array.shape[3:])

    axial = flat(per_volt[:, :, _AXIAL])
    size = np.linalg.norm(axial, axis=2) + 1e-300
    goal = flat(np.stack([slopes, curvatures.T], axis=2) - fixed[:, :, _AXIAL])
    # The rf does not count in the transverse field: the ions are to sit on its null.
    across = flat(per_volt[:, :, _TRANSVERSE]) / _TRANSVERSE_ALLOWANCE
    cancel = -flat(static[:, :, _TRANSVERSE]) / _TRANSVERSE_ALLOWANCE
    own = curvatures.T + 2 * COULOMB / distance**3
    needed = np.maximum(_RADIAL_OVER_AXIAL * own[..., None], _RF_SHARE_KEPT * pseudo[:, :, _RADIAL])
    return Problem(
        rows=np.concatenate([axial / size[..., None], across], axis=1),
        wanted=np.hstack([goal / size, cancel]),
        radial=flat(per_volt[:, :, _RADIAL]),
        floor=flat(needed - fixed[:, :, _RADIAL]),
        distance_um=distance[:, 0],
    )


def solve(problem: Problem, low: Floats, high: Floats, smoothing: float = 0.0) -> Floats:
    """Voltages [time, channel] between `low` and `high`, each [channel] or [time, channel].

    Where a bound takes hold, the exact solution has a corner, which filter compensation would turn
    into a spike. The corners are rounded over about `smoothing` instants; that may overstep a
    bound a little, so check the result.
    """
    count, _, channels = problem.rows.shape
    free = problem.nearest(np.zeros((count, channels)))
    low, high = (np.broadcast_to(bound, free.shape) for bound in (low, high))
    unconfined = ((problem.radial @ free[..., None])[..., 0] < problem.floor).any(axis=1)
    bounded = np.flatnonzero(unconfined | ((free < low) | (free > high)).any(axis=1))
    volts = free.copy()
    for instant in bounded.tolist():
        found = _solve_instant(problem, instant, low[instant], high[instant])
        if found is None:
            raise _out_of_reach(problem, free, instant, low[instant], high[instant])
        volts[instant] = found
    if len(bounded) and smoothing > 0.5:
        volts = problem.nearest(
            free + gaussian_filter1d(volts - free, smoothing, 0, mode="nearest")
        )
    miss = np.abs((problem.rows @ volts[..., None])[..., 0] - problem.wanted)
    if not miss[:, :_HARD].max() < 1e-5:
        raise OutOfReachError(
            "wiring.electrodes",
            "these electrodes cannot set the field and the curvature at both ions independently. "
            "Drive at least five positions along the axis, around the centre.",
        )
    if miss[:, _HARD:].max() * _TRANSVERSE_ALLOWANCE > _WORST_TRANSVERSE:
        raise OutOfReachError(
            "wiring.electrodes",
            f"a transverse field of {miss[:, _HARD:].max() * _TRANSVERSE_ALLOWANCE / V_PER_M:.3g} "
            "V/m is left at the ions, which would push them off the rf null. Drive more "
            "electrodes, on both sides of the axis, or lower beta_max.",
        )
    return volts


def _out_of_reach(
    problem: Problem, free: Floats, instant: int, low: Floats, high: Floats
) -> OutOfReachError:
    where = f"with the ions {problem.distance_um[instant]:.3g} um apart"
    if np.all((low <= free[instant]) & (free[instant] <= high)):
        return OutOfReachError(
            "dac.limit_v",
            f"{where}, the rf is too weak to confine them radially, and no voltages within the "
            "limits make up for it. Raise the rf amplitude, or lower beta_max.",
        )
    return OutOfReachError(
        "dac.limit_v",
        f"{where}, these {len(low)} channels need about {np.abs(free[instant]).max():.3g} V, and "
        f"may use {low.min():.3g} to {high.max():.3g} V. Drive more electrodes, lower beta_max or "
        "the outer distance, or raise the limit.",
    )


def _solve_instant(problem: Problem, instant: int, low: Floats, high: Floats) -> Floats | None:
    """The quadratic programme of one instant; None if it is infeasible."""
    soft, aim = problem.rows[instant, _HARD:], problem.wanted[instant]
    radial = problem.radial[instant]
    size = np.linalg.norm(radial, axis=1) + 1e-9
    sense = np.zeros(len(low) + _HARD + len(radial), np.intc)
    sense[len(low) : len(low) + _HARD] = _EQUALITY
    volts, _, flag, _ = daqp.solve(
        np.eye(len(low)) + soft.T @ soft,
        -soft.T @ aim[_HARD:],
        np.vstack([problem.rows[instant, :_HARD], radial / size[:, None]]),
        np.concatenate([high, aim[:_HARD], np.full(len(radial), 1e30)]),
        np.concatenate([low, aim[:_HARD], problem.floor[instant] / size]),
        sense,
        primal_tol=1e-9,
    )
    return np.asarray(volts) if flag >= 1 else None
