"""The posterior under likelihoods that are not normal, for observables that are linear.

A temperature has no phase. So such a posterior may have several minima, or be a ring about the
amplitude's origin, and the curvature at its best point then says little. A correction toward that
point would be as likely to heat as to cool. The mean and the covariance are therefore taken from
samples, by randomised maximum likelihood. With the unknowns y standard normal a priori, sample k
minimises

    |y - y_k|^2 + sum over the readings of loss(r(y) + e_k)

for standard normal draws y_k and e_k. The loss is that of Student's t.
"""

from collections.abc import Sequence

import numpy as np

from dxcore.solver import Jacobians, Stopping, least_squares
from dxcore.units import Flags, Floats, Integers
from electrodes.calibration.gaussian import narrowed
from electrodes.calibration.measurements import Likelihood

_DEGREES_OF_FREEDOM = 6.0  # One wild reading then costs about as much as five of 2 sigma.
_NEGLIGIBLE = 4e-3  # Unknowns that move the values by less are left out. Those are roots of quanta.
_STARTS, _SAMPLES = 16, 64
_SAMPLED = 12  # The samples correct the covariance in the so many directions where it errs most.
_SEARCH, _SAMPLING = Stopping(steps=25, tolerance=2e-3), Stopping(steps=10, tolerance=5e-3)


def robust(residuals: Floats) -> tuple[Floats, Floats]:
    """Residuals whose squares are the loss of Student's t, and their derivatives."""
    squares, freedom = residuals**2 + 1e-12, _DEGREES_OF_FREEDOM
    shrunk = np.sqrt((freedom + 1) * np.log1p(squares / freedom) / squares)
    return shrunk * residuals, (freedom + 1) / (freedom + squares) / shrunk


def _principal_axes(rows: Floats) -> tuple[Floats, Floats]:
    """The squared singular values that matter, and their right vectors [column, axis]."""
    is_wide = len(rows) < rows.shape[1]
    squares, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    squares, vectors = squares[kept := squares > _NEGLIGIBLE**2], vectors[:, kept]
    return squares, rows.T @ vectors / np.sqrt(squares) if is_wide else vectors


class Minima:
    """Each of the `likelihoods` takes so many of `values` + `slopes` @ y.

    `best` is the likeliest y. The search starts where the values are `near` those given, from
    y = 0 and from random points.
    """

    def __init__(
        self,
        likelihoods: Sequence[tuple[Likelihood, int]],
        values: Floats,
        slopes: Floats,
        near: Floats,
        random: np.random.Generator,
    ) -> None:
        self._likelihoods, sizes = zip(*likelihoods, strict=True)
        self._cuts, self._values = np.cumsum(sizes)[:-1], values
        # From here on, y is only the few combinations of the unknowns that the values depend on.
        rows = slopes[np.linalg.norm(slopes, axis=1) > _NEGLIGIBLE / 10]
        squares, self._directions = _principal_axes(rows)
        self._slopes = slopes @ self._directions
        starts = random.normal(size=(_STARTS, len(squares)))
        starts[0] = (near - values) @ self._slopes / (squares + (5 * _NEGLIGIBLE) ** 2)
        starts[1], starts[2 : _STARTS // 2] = 0.0, starts[0] + 0.3 * starts[2 : _STARTS // 2]
        self._start = starts[:1].copy()
        self._points, self._costs = self._solve(starts, 0 * starts, 0.0, _SEARCH)
        self._best = self._points[np.argmin(self._costs)]
        self.best = self._directions @ self._best

    def nearby(self, stiffness: float) -> Floats:
        """The likeliest y if it also pays `stiffness` x its squared distance from the start."""
        centre = self._start * stiffness / (1 + stiffness)
        found = self._solve(self._start, centre, 0.0, _SEARCH, 1 + stiffness)[0]
        return np.asarray(self._directions @ found[0])

    def moments(self, root: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """For errors that are `root` @ y: the way from `best` to their mean, and their new root."""
        residuals, jacobians = self._linearise(self._best[None], 0.0)
        rows, size = jacobians(np.array([True]))[0], len(self._best)
        laplace = narrowed(np.eye(size), rows)
        half = random.normal(size=(_SAMPLES // 2, size + len(rows)))
        centres, noise = np.split(np.vstack([half, -half]), [size], axis=1)
        weights = np.exp((self._costs.min() - self._costs) / 2)
        starts = self._points[random.choice(len(weights), _SAMPLES, p=weights / weights.sum())]
        # What the same draws would give if the best point's curvature held, in its own deviates.
        scale = robust(residuals[0])[1]
        linear = (centres - noise * scale @ rows) @ laplace
        samples = self._solve(starts + 0.5 * linear @ laplace, centres, noise, _SAMPLING)[0]
        found = np.linalg.solve(laplace, (samples - self._best).T).T
        mean = found.mean(axis=0)
        axes = np.linalg.svd(found - mean - linear, full_matrices=False)[2][:_SAMPLED].T
        # Regressing on the linear draws takes most of the sampling noise out of the covariance.
        own, ideal = (found - mean) @ axes, linear @ axes
        gains = np.linalg.lstsq(ideal, own)[0]
        sampled = np.vstack([gains, (own - ideal @ gains) / np.sqrt(_SAMPLES - len(gains))]).T
        inner = laplace @ np.hstack([np.eye(size) - axes @ axes.T, axes @ sampled])
        seen = root @ self._directions
        return seen @ laplace @ mean, np.hstack([root - seen @ self._directions.T, seen @ inner])

    def _solve(
        self,
        starts: Floats,
        centres: Floats,
        noise: Floats | float,
        stop: Stopping,
        ridge: float = 1.0,
    ) -> tuple[Floats, Floats]:
        def linearise(offsets: Floats, numbers: Integers) -> tuple[Floats, Jacobians]:
            own = noise if isinstance(noise, float) else noise[numbers]
            return self._linearise(centres[numbers] + offsets, own)

        offsets, costs = least_squares(linearise, starts - centres, stop, 1e-6, ridge)
        return centres + offsets, costs

    def _linearise(self, points: Floats, noise: Floats | float) -> tuple[Floats, Jacobians]:
        values = np.split(self._values + points @ self._slopes.T, self._cuts, axis=1)
        found = [each.residuals(own) for each, own in zip(self._likelihoods, values, strict=True)]
        residuals, factors = robust(np.hstack([each for each, _ in found]) + noise)

        def jacobians(chosen: Flags) -> Floats:
            pairs = zip(found, np.split(self._slopes, self._cuts), strict=True)
            rows = [by_value[chosen] @ slopes for (_, by_value), slopes in pairs]
            return np.asarray(factors[chosen, :, None] * np.hstack(rows))

        return residuals, jacobians
