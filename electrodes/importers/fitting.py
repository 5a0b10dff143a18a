"""A smooth model of noisy potentials that obeys Laplace's equation.

The potential near the axis is written as that of charges on a cylinder of radius h around it:

    phi = sum over k and m of  c_km I_m(k r) K_m(k h) exp(i m theta + i k x)

Real charges are no nearer than the electrodes, so with h about their distance all c_km are of like
size. Ridge regression on them then damps just the wavelengths at which noise outweighs signal,
which is what keeps the fourth derivative. The ridge is the one under which the data is likeliest.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from dxcore.units import Floats

_WEAKEST_TERM = 1e-9
_MULTIPOLES = 11
_GAP = 6  # in h: between the window's ends, for the periodic model to wrap around in
_RIDGES = np.logspace(-22, 0, 67)
_SHAPE_POINTS = 1000
_DISTANCE_PER_WIDTH = 0.5  # an electrode about as wide as it is far rises over twice that distance


@dataclass(frozen=True)
class SmoothModel:
    """Call it like any `Potentials`. `residuals` is each column's rms misfit."""

    wavenumbers: Floats
    radius_um: float
    coefficients: Floats  # [wave, multipole, column]
    residuals: Floats

    def __call__(self, x: Floats, y: Floats, z: Floats) -> Floats:
        across = _across(self.wavenumbers, self.radius_um, y, z)[..., : self.coefficients.shape[1]]
        lines = np.einsum("lwm,wmc->wlc", across, self.coefficients, optimize=True)
        return np.tensordot(_along(self.wavenumbers, x[:, 0]), lines, 1)


def feature_size_um(x: Floats, values: Floats) -> float:
    """About how far away the electrodes are, from the gross shape of `values` [point, column]."""
    kept = np.argsort(x, kind="stable")[:: -(-len(x) // _SHAPE_POINTS)]
    x, values = x[kept], values[kept]
    size = np.ptp(values, axis=0)
    # A column that goes up and down many times shows only the simulation's mesh.
    clean = size * (np.abs(np.diff(values, axis=0)).sum(axis=0) < 4 * size)
    apart, widths = np.abs(x[:, None] - x), []
    for column in values.T[(clean >= 0.2 * clean.max()) & (size > 0)]:
        rise = np.abs(column[:, None] - column) / np.ptp(column)
        widths.append(np.min(apart[rise > 0.25] / rise[rise > 0.25]))
    return _DISTANCE_PER_WIDTH * float(min(widths))


def fit_smooth(points: Floats, values: Floats, radius_um: float) -> SmoothModel:
    """Fit `values` [point, column] at `points` [point, xyz], which lie around the x axis."""
    x, y, z = points.T
    period = np.ptp(x) + _GAP * radius_um
    count = int(-np.log(_WEAKEST_TERM) / radius_um * period / (2 * np.pi)) + 1
    wavenumbers = 2 * np.pi * (np.arange(count) + 0.5) / period
    lines, line_of = np.unique(points[:, 1:], axis=0, return_inverse=True)
    across = _across(wavenumbers, radius_um, *lines.T)
    if not (y.any() or z.any()):
        across = across[..., :1]
    waves, multipoles = np.nonzero(np.abs(across).max(axis=0) > _WEAKEST_TERM)
    along, line_of = _along(wavenumbers, x), line_of.ravel()
    system = np.empty((len(x), len(waves) + values.shape[1]), order="F")
    for column, (wave, multipole) in enumerate(zip(waves, multipoles, strict=True)):
        system[:, column] = along[:, wave] * across[line_of, wave, multipole]
    system[:, len(waves) :] = values

    # One QR of the terms beside the values leaves a small triangle with all that the fit needs.
    triangle = linalg.qr(system, mode="raw", overwrite_a=True)[1]
    del system
    rank = min(len(x), len(waves))
    left, singular, right = linalg.svd(triangle[:rank, : len(waves)], full_matrices=False)
    seen = left.T @ triangle[:rank, len(waves) :]
    unseen = (triangle[rank:, len(waves) :] ** 2).sum(axis=0)
    ridges = _RIDGES * singular[0] ** 2
    ridge = ridges[_surprise(singular**2, seen, unseen, len(x), ridges).argmin(axis=0)]
    weights = right.T @ (seen * singular[:, None] / (singular[:, None] ** 2 + ridge))
    coefficients = np.zeros((*across.shape[1:], values.shape[1]))
    coefficients[waves, multipoles] = weights
    damped = seen * ridge / (singular[:, None] ** 2 + ridge)
    residuals = np.sqrt(((damped**2).sum(axis=0) + unseen) / len(x))
    return SmoothModel(wavenumbers, radius_um, coefficients, residuals)


def _surprise(
    strengths: Floats, seen: Floats, unseen: Floats, points: int, ridges: Floats
) -> Floats:
    """Minus twice the log likelihood [ridge, column], at the best noise level for each."""
    variances = 1 + strengths / ridges[:, None]
    misfit = (1 / variances) @ seen**2 + unseen
    return points * np.log(misfit + 1e-300) + np.log(variances).sum(axis=1, keepdims=True)


def _along(wavenumbers: Floats, x: Floats) -> Floats:
    """[point, wave]: the cosines, then the sines."""
    return np.hstack([np.cos(np.outer(x, wavenumbers)), np.sin(np.outer(x, wavenumbers))])


def _across(wavenumbers: Floats, radius: float, y: Floats, z: Floats) -> Floats:
    """[line, wave, multipole]: m = 0, then the cosine and the sine of each higher m."""
    r, theta = np.hypot(y, z)[:, None, None], np.arctan2(z, y)[:, None, None]
    k, m = wavenumbers[:, None], np.arange(_MULTIPOLES + 1)
    radial = special.iv(m, k * r) * special.kv(m, k * radius)
    both = np.stack([radial * np.sin(m * theta), radial * np.cos(m * theta)], axis=-1)
    return np.tile(both.reshape(len(y), len(k), -1)[..., 1:], (1, 2, 1))
