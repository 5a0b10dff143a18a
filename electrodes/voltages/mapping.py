"""From the wells of a protocol to electrode voltages, through the basis matrices.

Matching the Taylor coefficients at the trap's centre does not cool: at the ions, higher orders
spoil both the distance and the resonance. So at each instant the voltages v solve

    minimise    |weights v|^2 + (transverse field at both ions / field_scale)^2
    such that   the axial field and curvature at both ions are the protocol's,
                both ions stay confined radially, and low <= v <= high.

A channel's weight is 1, and rises with the uncertainty of the fit of its potential.

Three segments cannot also set the difference of the two curvatures. Only the ions' distance and
mean curvature are then exact, and their centre nearly so. Moving both wells detunes them, so there
is one meeting point at which they are in resonance at the inner distance.
"""

from dataclasses import dataclass, replace

import daqp
import numpy as np
from scipy.ndimage import gaussian_filter1d

from dxcore import Constraints, DesignError
from dxcore.units import COULOMB, V_PER_M, Floats
from electrodes.rig import Rig

_ORDERS = ((1, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 1), (0, 2, 0), (0, 0, 2))
_AXIAL, _TRANSVERSE, _RADIAL = slice(0, 2), slice(2, 4), slice(4, 6)
_ACROSS = slice(-4, None)  # These rows of a `Problem` are the transverse fields.
# This takes the field and the curvature at each ion to the distance, mean curvature and centre.
_UNTUNED = np.array([[-1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]]) / 2
_EQUALITY = 5  # This is DAQP's flag for an equality constraint.
AXIAL_ORDERS = tuple((order, 0, 0) for order in range(1, 5))

_FIELD_SCALE = 0.1 * V_PER_M  # This transverse field costs as much as one volt.
_RELAXATION = 30.0  # A field is not worth cancelling if a volt removes under so many such scales.
_UNCERTAIN = 0.03 * V_PER_M  # With this uncertainty per volt, the fit's fields are not trusted.
_CERTAIN = 0.001 * V_PER_M  # The best calibration of a gain leaves this uncertainty per volt.
_WORST_TRANSVERSE = 5 * V_PER_M  # This much field may remain beyond what no voltages can cancel.
_RADIAL_OVER_AXIAL = 3.0  # The radial curvature stays this many times above the axial one.
_RF_SHARE_KEPT = 0.25  # It also keeps this share of the curvature that the rf gives.
_LEAST_CUBIC = 0.08  # Tuning needs this ratio of the cubic term to the quartic one.
_RANK_CUTOFF = 0.02  # A row that is so much weaker than the others is zero by symmetry.
_SIGNIFICANCE = 4.0  # A derivative counts if it exceeds this many standard errors of the fit.
_SAME_SHAPE = 0.999  # The fields of a segment and its mirror image have this correlation or more.
_GRID_POINTS, _ZOOMS = 33, 4  # The meeting point is found on a grid that is narrowed so often.
_MOST_DETUNING = 0.3  # Refinement cannot correct a detuning above this share of the coupling.
_SLIDE_WEIGHT = 3.0  # It is above 1, so that a centre which no channel can hold never wins.

# These lengths are fractions of the distance from the ions to the electrodes.
_FARTHEST_OFF_NULL = 0.004  # An ion may be this far from the rf null: 0.3 um on the HOA-2.
_LENGTH_UNIT = 0.4  # In this unit, the first four derivatives are of similar size.
_LARGEST_SHIFT = 0.5  # Beyond this shift of the meeting point, another segment is the middle one.


class OutOfReachError(DesignError):
    """No voltages within the limits make these wells."""


@dataclass(frozen=True)
class Problem:
    """At each instant, rows . v = wanted and radial . v >= floor. The first `hard` rows hold
    exactly, and the others by least squares. Arrays are [time, row] or [time, row, channel].

    The last four rows are the transverse fields in units of `field_scale`. Where the channels
    cannot cancel them, up to `largest_field` may remain.
    """

    rows: Floats
    wanted: Floats
    radial: Floats
    floor: Floats
    distance_um: Floats
    hard: int
    weights: Floats
    field_scale: float
    largest_field: float

    def nearest(self, volts: Floats) -> Floats:
        """The solution closest to `volts` [time, channel], ignoring bounds and confinement."""
        steps = (self.rows / self.weights**2).swapaxes(1, 2)
        gram, size = self.rows @ steps, self.rows.shape[1]
        ridge = np.where(np.arange(size) < self.hard, 1e-14 / self.weights.min() ** 2, 1.0)
        gram[:, range(size), range(size)] += ridge
        return volts + (steps @ np.linalg.solve(gram, self.residuals(volts)[..., None]))[..., 0]

    def about(self, volts: Floats, shares: Floats) -> "Problem":
        """For what to add to `shares` [time] of `volts`, which alone solve the first instant.

        Whatever field they leave there, or lack of confinement, fades out with them.
        """
        given = np.outer(shares, volts)
        wanted, floor = self.residuals(given), self.floor - (self.radial @ given[..., None])[..., 0]
        return replace(
            self,
            wanted=wanted - np.outer(shares, wanted[0]),
            floor=floor - np.outer(shares, np.maximum(floor[0], 0)),
        )

    def residuals(self, volts: Floats) -> Floats:
        return np.asarray(self.wanted - (self.rows @ volts[..., None])[..., 0])


def pose(
    rig: Rig, positions: Floats, curvatures: Floats, accelerations: Floats | float = 0.0
) -> Problem:
    """The conditions for two ions to rest at `positions`, with the trap's `curvatures` there.

    Both are [ion, time], as `Wells` has them. So are the `accelerations` of ions that are moving.
    """
    per_volt, static, pseudo = rig.matrices(positions.T, _ORDERS)
    distance = (positions[1] - positions[0])[:, None]
    slopes = _holding_slopes(rig, positions) - rig.masses_per_charge * np.transpose(accelerations)
    fixed = static + pseudo

    def flat(array: Floats) -> Floats:
        return array.reshape(len(array), -1, *array.shape[3:])

    axial = flat(per_volt[:, :, _AXIAL])
    goal = flat(np.stack([slopes, curvatures.T], axis=2) - fixed[:, :, _AXIAL])
    hard, field_scale = 4, _FIELD_SCALE
    if not can_tune(rig):
        axial, goal = _UNTUNED @ axial, goal @ _UNTUNED.T
        hard, field_scale = 2, _RELAXATION * _FIELD_SCALE
    size = np.linalg.norm(axial, axis=2) + 1e-300
    size[:, hard:] = _UNCERTAIN
    # The rf does not count in the transverse field: the ions are to sit on its null.
    across, cancel = flat(per_volt[:, :, _TRANSVERSE]), -flat(static[:, :, _TRANSVERSE])
    own = curvatures.T + 2 * COULOMB / distance**3 * rig.charges[::-1]
    needed = np.maximum(_RADIAL_OVER_AXIAL * own[..., None], _RF_SHARE_KEPT * pseudo[:, :, _RADIAL])
    stiffness = np.min(rig.masses_per_charge * rig.radial_omegas**2)
    return Problem(
        rows=np.concatenate([axial / size[..., None], across / field_scale], axis=1),
        wanted=np.hstack([goal / size, cancel / field_scale]),
        radial=flat(per_volt[:, :, _RADIAL]),
        floor=flat(needed - fixed[:, :, _RADIAL]),
        distance_um=distance[:, 0],
        hard=hard,
        weights=_channel_weights(rig),
        field_scale=field_scale,
        largest_field=_FARTHEST_OFF_NULL * rig.basis.length_um * stiffness,
    )


def _holding_slopes(rig: Rig, positions: Floats) -> Floats:
    """The trap's slopes [time, ion] that cancel the other ion's field."""
    return COULOMB / (positions[1] - positions[0])[:, None] ** 2 * (rig.charges[::-1] * [-1, 1])


def _channel_weights(rig: Rig) -> Floats:
    if rig.basis.fit_errors is None:
        return np.ones(len(rig.hardware.channels))
    near = min(rig.basis.length_um / 4, rig.basis.room_um) * np.linspace(-1, 1, 9)
    uncertainty = np.sqrt(np.mean(rig.fit_rms(near, (1, 0, 0)) ** 2, axis=0))
    relative = np.hypot(1, uncertainty / _CERTAIN)
    return relative / np.median(relative) * np.hypot(1, np.median(uncertainty) / _UNCERTAIN)


def solve(problem: Problem, low: Floats, high: Floats, smoothing: float = 0.0) -> Floats:
    """Voltages [time, channel] between `low` and `high`, each [channel] or [time, channel].

    Where a bound becomes active, the exact solution has a kink, which filter compensation would
    turn into a spike. Kinks are smoothed over about `smoothing` instants. That may exceed a bound
    a little, so check the result.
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
        smoothed = gaussian_filter1d(volts - free, smoothing, 0, mode="nearest")
        volts = problem.nearest(free + smoothed)
    if not np.abs(problem.residuals(volts)[:, : problem.hard]).max() < 1e-5:
        raise OutOfReachError(
            "wiring.electrodes",
            "these electrodes cannot set both the ions' distance and their frequency. Drive at "
            "least three segments along the axis, around the centre.",
        )
    _check_transverse(problem, volts)
    return volts


def _check_transverse(problem: Problem, volts: Floats) -> None:
    def left(volts: Floats) -> float:
        return float(np.abs(problem.residuals(volts)[:, _ACROSS]).max() * problem.field_scale)

    if left(volts) <= _WORST_TRANSVERSE:
        return
    frugal = replace(problem, weights=_RELAXATION * problem.weights).nearest(0 * volts)
    if left(volts) > _WORST_TRANSVERSE + min(2 * left(frugal), problem.largest_field):
        raise OutOfReachError(
            "wiring.electrodes",
            f"a transverse field of {left(volts) / V_PER_M:.3g} V/m is left at the ions, which "
            "would push them off the rf null. Drive more electrodes, on both sides of the axis and "
            "under it, or lower beta_max.",
        )


def _out_of_reach(
    problem: Problem, free: Floats, instant: int, low: Floats, high: Floats
) -> OutOfReachError:
    where = f"with the ions {problem.distance_um[instant]:.3g} um apart"
    if np.all((low <= free[instant]) & (free[instant] <= high)):
        return OutOfReachError(
            "dac.limit_v",
            f"{where}, the rf is too weak to confine them radially, and no voltages within the "
            "limits compensate for it. Use a stronger rf drive, or lower beta_max.",
        )
    return OutOfReachError(
        "dac.limit_v",
        f"{where}, these {len(low)} channels need about {np.abs(free[instant]).max():.3g} V, and "
        f"may use {low.min():.3g} to {high.max():.3g} V. Drive more electrodes, lower beta_max or "
        "the outer distance, or raise the limit.",
    )


def _solve_instant(problem: Problem, instant: int, low: Floats, high: Floats) -> Floats | None:
    """The quadratic programme of one instant; None if it is infeasible."""
    hard = problem.hard
    soft, aim = problem.rows[instant, hard:], problem.wanted[instant]
    radial = problem.radial[instant]
    size = np.linalg.norm(radial, axis=1) + 1e-9
    sense = np.zeros(len(low) + hard + len(radial), np.intc)
    sense[len(low) : len(low) + hard] = _EQUALITY
    volts, _, flag, _ = daqp.solve(
        np.diag(problem.weights**2) + soft.T @ soft,
        -soft.T @ aim[hard:],
        np.vstack([problem.rows[instant, :hard], radial / size[:, None]]),
        np.concatenate([high, aim[:hard], np.full(len(radial), 1e30)]),
        np.concatenate([low, aim[:hard], problem.floor[instant] / size]),
        sense,
        primal_tol=1e-9,
    )
    return np.asarray(volts) if flag >= 1 else None


def can_tune(rig: Rig) -> bool:
    """Whether the channels can change one ion's frequency and leave all else as it is."""
    first, second, third, fourth = _at_centre(rig)
    cubic = _independent_part(third, first, second, fourth)
    quartic = _independent_part(fourth, first, second)
    enough = np.linalg.norm(cubic) > _LEAST_CUBIC * np.linalg.norm(quartic)
    return bool(enough and _is_significant(rig, cubic, 3))


def check_above_noise(rig: Rig) -> None:
    """Refuse channels whose quartic term is within the uncertainty of the fit."""
    first, second, _, fourth = _at_centre(rig)
    quartic = _independent_part(fourth, first, second)
    if not rig.basis.fit_errors or _is_significant(rig, quartic, 4):
        return
    # The first two derivatives may use up all the segments, so that no data would leave a fourth.
    fields = rig.matrices(np.outer(rig.basis.x_um, [1, 1]), AXIAL_ORDERS[:1])[0][:, 0, 0]
    segments = distinct_fields(fields)
    if segments <= np.linalg.matrix_rank([first, second], rtol=_RANK_CUTOFF):
        raise DesignError(
            "wiring.electrodes",
            f"these channels make only {segments} distinct field(s) along the axis, which is too "
            "few for a double well however exact the data. Drive at least three segments along "
            "the axis, around the centre.",
        )
    raise DesignError(
        "trap",
        "the quartic term of these electrodes is within the uncertainty of their fit, so any "
        "double well would be made of the data's noise. Import data with less noise or from a "
        "longer box, or drive the segments nearest to the centre.",
    )


def distinct_fields(fields: Floats) -> int:
    """How many shapes the axial `fields` [position, electrode] have.

    Electrodes at one place along the axis count once, and rails that run along it not at all.
    """
    sizes = np.linalg.norm(fields, axis=0)
    shapes = (fields / (sizes + 1e-300))[:, sizes > 1e-3 * sizes.max()]
    return int(np.sum(~np.tril(shapes.T @ shapes > _SAME_SHAPE, -1).any(axis=1)))


def quartic_strength(derivatives: Floats, length_um: float) -> Floats:
    """About the largest fourth derivative that +-1 V makes with no lower one.

    `derivatives` has the first four as [order, ..., electrode], of electrodes so far away.
    """
    unit = _LENGTH_UNIT * length_um
    *lower, fourth = (each * unit**n for n, each in enumerate(derivatives, -3))
    return np.asarray(np.abs(_independent_part(fourth, *lower)).sum(axis=-1))


def _at_centre(rig: Rig) -> Floats:
    """The first four derivatives [order, channel], by x in a unit that makes them of like size."""
    scales = (rig.basis.length_um * _LENGTH_UNIT) ** np.arange(1, 5)[:, None]
    return np.asarray(rig.matrices(np.zeros((1, 2)), AXIAL_ORDERS)[0][0, 0] * scales)


def _independent_part(row: Floats, *others: Floats) -> Floats:
    """The part of a row [..., channel] that voltages can set while the others stay at zero."""
    rest = np.stack(others, axis=-2)
    return np.asarray(row - (np.linalg.pinv(rest, _RANK_CUTOFF) @ (rest @ row[..., None]))[..., 0])


def _is_significant(rig: Rig, row: Floats, order: int) -> bool:
    """Whether voltages along `row` make more of that derivative than its uncertainty."""
    scale = (rig.basis.length_um * _LENGTH_UNIT) ** order
    rms = rig.fit_rms(np.zeros(1), AXIAL_ORDERS[order - 1])[0] * scale
    return bool(row @ row > _SIGNIFICANCE * np.linalg.norm(row * rms))


def meeting_point_um(rig: Rig, constraints: Constraints) -> float:
    """By how much to move all of the protocol's wells along the axis."""
    if can_tune(rig):
        return 0.0
    wells = constraints.wells(np.full(_GRID_POINTS, constraints.inner_distance_um))
    room = 0.99 * rig.basis.room_um - np.abs(wells.positions).max()
    limit = max(0.0, min(_LARGEST_SHIFT * rig.basis.length_um, room))
    coupling = 2 * COULOMB * np.sqrt(rig.charges.prod()) / constraints.inner_distance_um**3
    shift, width = 0.0, limit
    for _ in range(_ZOOMS):
        shifts = np.clip(shift + width * np.linspace(-1, 1, _GRID_POINTS), -limit, limit)
        detuning = _detuning(rig, wells.positions + shifts, wells.curvatures) / coupling
        shift, width = float(shifts[np.argmin(detuning)]), width * 2 / (_GRID_POINTS - 1)
    if detuning.min() > _MOST_DETUNING:
        raise OutOfReachError(
            "wiring.electrodes",
            "these channels cannot bring the two ions into resonance anywhere near the centre. "
            "Give the segments left and right of it channels of their own, or drive more of them.",
        )
    return shift


def _detuning(rig: Rig, positions: Floats, curvatures: Floats) -> Floats:
    """The error in the curvatures' difference, also from ions that slide off a centre."""
    problem = pose(rig, positions, curvatures)
    volts = problem.nearest(np.zeros((positions.shape[1], len(rig.hardware.channels))))
    per_volt, static, pseudo = rig.matrices(positions.T, ((1, 0, 0), (2, 0, 0), (3, 0, 0)))
    slope, curvature, third = ((per_volt @ volts[:, None, :, None])[..., 0] + static + pseudo).T
    excess = slope.sum(axis=0) - _holding_slopes(rig, positions).sum(axis=1)
    slide = excess / curvatures.sum(axis=0)
    return np.hypot(
        np.diff(curvature - curvatures, axis=0), _SLIDE_WEIGHT * slide * np.diff(third, axis=0)
    )[0]
