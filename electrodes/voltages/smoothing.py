"""Smooth voltages for a transport.

The mapping finds the least voltages at each instant alone. As the ions pass the electrodes, those
can change abruptly, which a filter's compensation turns into spikes of many volts. Other voltages
make the same wells, so the smoothest of them are taken. The change d to the course v minimises

    sum over time of    |tau^2 (d'' + f v'')|^2 + |d / f|^2 + |transverse field of d / scale|^2

while the axial field and the curvature at both ions stay as they are. The freedom f is 1 along the
way, and 0 in the zones and in the protocol.
"""

import numpy as np
from scipy.linalg import solveh_banded

from dxcore.units import V_PER_M, Floats
from electrodes.voltages.mapping import Problem

# This transverse field costs as much as one volt. Moving ions follow it without being excited.
_FIELD_SCALE = 5 * V_PER_M
_RIGID = 1e4  # What must not change has this weight.


def smoothed(problem: Problem, course: Floats, freedom: Floats, tau: float) -> Floats:
    """`course` is [sample, channel], `freedom` [sample] is from 0 to 1, and `tau` is in samples."""
    (count, channels), stiffness = course.shape, tau**4
    rigid = _RIGID * max(tau, 1.0)
    scales = np.full(problem.rows.shape[1], problem.field_scale / _FIELD_SCALE)
    scales[: problem.hard] = rigid
    rows = problem.rows * scales[:, None]
    blocks = rows.swapaxes(1, 2) @ rows
    blocks += np.eye(channels) * (problem.weights / (freedom[:, None, None] + 1 / rigid)) ** 2
    bands = np.zeros((2 * channels + 1, count, channels))
    for offset in range(channels):
        bands[offset, :, : channels - offset] = np.diagonal(blocks, -offset, 1, 2)
    bands[::channels] += stiffness * np.array([6.0, -4.0, 1.0])[:, None, None]
    bends = freedom[1:-1, None] * np.diff(course, 2, axis=0)
    pull = -stiffness * np.diff(np.pad(bends, ((2, 2), (0, 0))), 2, axis=0)
    change = solveh_banded(bands.reshape(len(bands), -1), pull.ravel(), lower=True)
    return np.asarray(course + change.reshape(course.shape) * (freedom[:, None] > 0))
