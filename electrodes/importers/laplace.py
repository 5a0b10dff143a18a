"""Test sampled potentials against Laplace's equation, independently of the model fitted to them."""

from itertools import product

import numpy as np

from dxcore.units import Floats
from electrodes.importers.conductors import grid_steps

_DEGREE = 4
_POWERS = [each for each in product(range(_DEGREE + 1), repeat=3) if sum(each) <= _DEGREE]
_NEIGHBOURS = 125  # five points each way
_SURE = 5.0  # standard errors


def laplacian_shares(points: Floats, values: Floats, places: Floats) -> Floats:
    """Each column's Laplacian beyond its noise, over the norm of its Hessian; 0 if it is harmonic.

    Both are rms over the `places` on the x axis, from a polynomial through the nearest points.
    """
    steps, found = grid_steps(points), []
    for x in places:
        offsets = (points - [x, 0, 0]) / steps
        near = np.argsort(np.linalg.norm(offsets, 8, axis=1), kind="stable")[:_NEIGHBOURS]
        terms = np.prod((offsets[near] - offsets[near].mean(axis=0))[:, None] ** _POWERS, axis=2)
        if len(near) < 2 * len(_POWERS):
            continue
        inverse = np.linalg.pinv(terms, 1e-10)
        misfit = terms @ (inverse @ values[near]) - values[near]
        noise = np.sqrt((misfit**2).sum(axis=0) / (len(near) - len(_POWERS)))
        pairs = np.eye(3, dtype=int)[:, None] + np.eye(3, dtype=int)
        second = inverse[[[_POWERS.index(tuple(power)) for power in row] for row in pairs]]
        second *= ((1 + np.eye(3)) / np.outer(steps, steps))[..., None]
        hessian = second @ values[near]
        excess = np.abs(np.trace(hessian)) - _SURE * noise * np.linalg.norm(np.trace(second))
        found.append([np.maximum(excess, 0), np.linalg.norm(hessian, axis=(0, 1))])
    if not found:
        return np.zeros(values.shape[1])
    laplacian, curvature = np.linalg.norm(found, axis=0)
    return laplacian / (curvature + 1e-300)
