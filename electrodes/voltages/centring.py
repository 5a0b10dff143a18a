"""Where the ions meet on a trap whose channels cannot tune one well against the other.

In a quartic potential, moving both wells detunes them. So there is one centre at which they are in
resonance at the inner distance; further apart, a little detuning does no harm.
"""

import numpy as np

from dxcore import Constraints
from dxcore.units import COULOMB, Floats
from electrodes.rig import Rig
from electrodes.voltages.freedom import can_tune
from electrodes.voltages.mapping import OutOfReachError, pose

_FARTHEST = 0.5  # of the electrodes' distance; beyond that, another segment is the middle one
_TRIED, _ZOOMS = 33, 4
_MOST_DETUNING = 0.3  # of the ions' coupling: the refinement cannot make up for more
_FIRMNESS = 3.0  # above 1, so that a centre which no channel can hold is never preferred


def meeting_point_um(rig: Rig, constraints: Constraints) -> float:
    """By how much to move all of the protocol's wells along the axis."""
    if can_tune(rig):
        return 0.0
    wells = constraints.wells(np.full(_TRIED, constraints.inner_distance_um))
    room = 0.99 * rig.basis.room_um - np.abs(wells.positions).max()
    limit = max(0.0, min(_FARTHEST * rig.basis.length_um, room))
    coupling, shift, width = 2 * COULOMB / constraints.inner_distance_um**3, 0.0, limit
    for _ in range(_ZOOMS):
        shifts = np.clip(shift + width * np.linspace(-1, 1, _TRIED), -limit, limit)
        detuning = _detuning(rig, wells.positions + shifts, wells.curvatures) / coupling
        shift, width = float(shifts[np.argmin(detuning)]), width * 2 / (_TRIED - 1)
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
    slide = slope.sum(axis=0) / curvatures.sum(axis=0)
    return np.hypot(
        np.diff(curvature - curvatures, axis=0), _FIRMNESS * slide * np.diff(third, axis=0)
    )[0]
