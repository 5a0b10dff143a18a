"""Test sampled potentials against Laplace's equation, independently of the model fitted to them."""

from itertools import product

import numpy as np
from scipy.linalg import orth
from scipy.special import lpmv

from dxcore.units import Floats
from electrodes.importers.conductors import grid_steps

_POWERS = sorted((each for each in product(range(5), repeat=3) if sum(each) <= 4), key=sum)
_HARMONICS = np.array([(n, m) for n in range(7) for m in range(-n, n + 1)])  # degree and order
_SOURCES = 4, 10  # so many `_POWERS` make a linear Laplacian, and a quadratic one
_NEIGHBOURS = 125  # five points each way
_SURE = 5.0  # standard errors


def laplacian_shares(points: Floats, values: Floats, places: Floats) -> Floats:
    """Each column's Laplacian beyond its noise, over the norm of its Hessian; 0 if it is harmonic.

    Both are rms over the `places` on the x axis, from polynomials through the nearest points.
    """
    steps, found = grid_steps(points), []
    for x in places:
        offsets = (points - [x, 0, 0]) / steps
        near = np.argsort(np.linalg.norm(offsets, 8, axis=1), kind="stable")[:_NEIGHBOURS]
        if len(near) < 2 * len(_POWERS):
            continue
        offsets = offsets[near] - offsets[near].mean(axis=0)
        terms = np.prod(offsets[:, None] ** _POWERS, axis=2)
        pairs = np.eye(3, dtype=int)[:, None] + np.eye(3, dtype=int)
        rows = [[_POWERS.index(tuple(power)) for power in row] for row in pairs]
        second = np.linalg.pinv(terms, 1e-10)[rows]
        second *= ((1 + np.eye(3)) / np.outer(steps, steps))[..., None]
        excess = _laplacian_beyond_noise(offsets * steps, terms, values[near])
        found.append([excess, np.linalg.norm(second @ values[near], axis=(0, 1))])
    if not found:
        return np.zeros(values.shape[1])
    laplacian, curvature = np.linalg.norm(found, axis=0)
    return laplacian / (curvature + 1e-300)


def _laplacian_beyond_noise(offsets: Floats, terms: Floats, values: Floats) -> Floats:
    """At offset 0, from what harmonic polynomials of up to the sixth degree leave of the values.

    They take up the high orders of a true potential, which would otherwise pass for noise. The rest
    is fitted by r^2 / 6 times the first `terms`, so the first coefficient is the Laplacian.
    """
    x, y, z = offsets.T[..., None]
    r, (n, m) = np.sqrt(x * x + y * y + z * z) + 1e-300, _HARMONICS.T
    solid = r**n * lpmv(abs(m), n, x / r) * np.cos(m * np.arctan2(z, y) + np.pi / 2 * (m < 0))
    harmonic = orth(solid / (np.linalg.norm(solid, axis=0) + 1e-300), 1e-10)
    rest = np.eye(len(r)) - harmonic @ harmonic.T
    values, excess = rest @ values, np.zeros(values.shape[1])
    for count in _SOURCES:  # fewer terms bear more noise, and more follow a coarser grid
        sources = rest @ (r**2 / 6 * terms[:, :count])
        inverse = np.linalg.pinv(sources, 1e-10)
        misfit = np.linalg.norm(sources @ (inverse @ values) - values, axis=0)
        error = misfit * np.linalg.norm(inverse[0]) / np.sqrt(np.trace(rest) - count)
        excess = np.maximum(excess, np.abs(inverse[0] @ values) - _SURE * error)
    return excess
