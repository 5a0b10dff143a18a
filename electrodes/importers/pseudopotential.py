"""A smooth model of a sampled pseudopotential, which obeys no equation that would help."""

import numpy as np
from numpy.polynomial.legendre import legvander

from dxcore.units import Floats
from electrodes.trap.basis import Potentials

_MOST_LINES = 49  # the nearest to the axis: further out, a polynomial would misplace the null
_ACROSS = 6  # the highest degree
_ALONG = (0, 2, 4, 8, 12)


def fit_pseudopotential(points: Floats, values: Floats) -> tuple[Potentials, float]:
    """A polynomial around the x axis, which varies along it only as far as the data shows.

    With it comes its rms residual, as a share of the data's own variation.
    """
    lines = np.unique(points[:, 1:], axis=0)
    radius = np.sort(np.hypot(*lines.T))[max(min(_MOST_LINES, len(lines)), len(lines) // 4) - 1]
    near = np.hypot(points[:, 1], points[:, 2]) <= radius
    points, values = points[near], values[near]
    degree = min(_ACROSS, *(len(np.unique(column)) - 1 for column in points.T[1:]))
    j, k = np.nonzero(np.add.outer(range(degree + 1), range(degree + 1)) <= degree)
    middle, half = (points[:, 0].max() + points[:, 0].min()) / 2, np.ptp(points[:, 0]) / 2

    def across(y: Floats, z: Floats) -> Floats:
        return np.asarray((y[:, None] / radius) ** j * (z[:, None] / radius) ** k)

    def fitted(along: int) -> tuple[float, float, Floats]:
        """The Bayesian information criterion, the misfit, and the weights [along, across]."""
        x, y, z = points.T
        terms = legvander((x - middle) / half, along)[:, :, None] * across(y, z)[:, None]
        terms = terms.reshape(len(x), -1)
        weights = np.linalg.lstsq(terms, values)[0]
        misfit = np.mean((terms @ weights - values) ** 2) + 1e-24 * np.mean(values**2) + 1e-300
        criterion = len(x) * np.log(misfit) + len(weights) * np.log(len(x))
        return criterion, misfit, weights.reshape(-1, len(j))

    planes = len(np.unique(points[:, 0]))
    _, misfit, weights = min((fitted(n) for n in _ALONG if 2 * n < planes), key=lambda f: f[0])

    def square(x: Floats, y: Floats, z: Floats) -> Floats:
        along = legvander((x[:, 0] - middle) / half, len(weights) - 1)
        return np.asarray((along @ weights @ across(y, z).T)[..., None])

    return square, float(np.sqrt(misfit) / values.std())
