"""A smooth model of noisy potentials that obeys Laplace's equation.

The potential near the axis is written as that of charges on a cylinder of radius h around it:

    phi = sum over k and m of  c_km I_m(k r) K_m(k h) exp(i m theta + i k x)

Real charges are no nearer than the electrodes, so with h about their distance all c_km are of like
size. Ridge regression on them then damps just the wavelengths at which noise outweighs signal,
which is what keeps the fourth derivative. The ridge and h are those under which the data is
likeliest, and what they leave open is the fit's uncertainty.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg, special

from dxcore.units import Floats

_WEAKEST_TERM = 1e-9
_MULTIPOLES = 11
_GAP = 6  # in h: between the window's ends, for the periodic model to wrap around in
_RIDGES = np.logspace(-22, 0, 67)
_WIDER, _USUAL_STEP, _MOST_STEPS = 1.4, 3, 8  # of the radius; narrow fits cost most, and seldom win
_ERROR_SHAPES = 24  # over five ion heights; twice as many change a budget by under a tenth
_ACROSS_SHARE = 0.3  # the ions forgive more across the axis than along it
_SHAPE_POINTS = 1000
_DISTANCE_PER_WIDTH = 0.5  # an electrode about as wide as it is far rises over twice that distance


@dataclass(frozen=True)
class SmoothModel:
    """Call it like any `Potentials`."""

    wavenumbers: Floats
    radius_um: float
    coefficients: Floats  # [wave, multipole, column]

    def __call__(self, x: Floats, y: Floats, z: Floats) -> Floats:
        across = _across(self.wavenumbers, self.radius_um, y, z)[..., : self.coefficients.shape[1]]
        lines = np.einsum("lwm,wmc->wlc", across, self.coefficients, optimize=True)
        return np.tensordot(_along(self.wavenumbers, x[:, 0]), lines, 1)


@dataclass(frozen=True)
class Fit:
    """`residuals` is each column's rms misfit, and `rms` [direction, column] how far off the
    weights may be along each of the `directions`, which are the columns of a model too.
    """

    model: SmoothModel
    residuals: Floats
    directions: SmoothModel
    rms: Floats
    surprise: float

    def errors(self, columns: slice, x: Floats) -> tuple[SmoothModel, Floats]:
        """The few shapes in which the fit may be off near `x`, and each column's size of them."""
        step, weights = 1e-2 * self.model.radius_um, self.directions.coefficients
        offsets = step * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
        before, here, after = (self.directions(x[:, None] + s, *offsets) for s in (-step, 0, step))
        along = [after[:, 0] - before[:, 0], after[:, 0] - 2 * here[:, 0] + before[:, 0]]
        felt = np.vstack([*along, here[:, 1] - here[:, 2], here[:, 3] - here[:, 4]])
        rms = self.rms[:, columns]
        sizes = np.sqrt(np.median(along[0] ** 2 @ rms**2, axis=0))
        # One set of shapes serves all columns, and suits the less certain ones best.
        usual = np.sqrt(rms**2 @ (1 / (sizes + 1e-300)) / (sizes.sum() + 1e-300))
        felt *= usual
        felt /= np.linalg.norm(felt, axis=1, keepdims=True) + 1e-300
        felt[2 * len(x) :] *= _ACROSS_SHARE
        mixtures = linalg.svd(felt, full_matrices=False)[2][:_ERROR_SHAPES] * usual
        shapes = replace(self.model, coefficients=weights @ mixtures.T)
        return shapes, sizes / np.sqrt(np.median(along[0] ** 2 @ usual**2) + 1e-300)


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


def fit_smoothest(points: Floats, values: Floats, least_radius_um: float) -> Fit:
    """With the radius under which the data is likeliest. A short box hides how far it is."""
    fit = cache(lambda step: fit_smooth(points, values, least_radius_um * _WIDER**step))
    step = _USUAL_STEP
    for way in (1, -1):
        while 0 <= step + way <= _MOST_STEPS and fit(step + way).surprise < fit(step).surprise:
            step += way
    return fit(step)


def fit_smooth(points: Floats, values: Floats, radius_um: float) -> Fit:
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
    left, singular, right = linalg.svd(triangle[:rank, : len(waves)])
    seen = left.T @ triangle[:rank, len(waves) :]
    unseen = (triangle[rank:, len(waves) :] ** 2).sum(axis=0)
    ridges = _RIDGES * singular[0] ** 2
    surprises = _surprise(singular**2, seen, unseen, len(x), ridges)
    ridge = ridges[surprises.argmin(axis=0)]
    weights = right[:rank].T @ (seen * singular[:, None] / (singular[:, None] ** 2 + ridge))
    coefficients = np.zeros((*across.shape[1:], values.shape[1]))
    coefficients[waves, multipoles] = weights
    damped = seen * ridge / (singular[:, None] ** 2 + ridge)
    residuals = np.sqrt(((damped**2).sum(axis=0) + unseen) / len(x))
    model = SmoothModel(wavenumbers, radius_um, coefficients)
    directions = np.zeros((*across.shape[1:], len(waves)))
    directions[waves, multipoles] = right.T
    noise = ((damped * seen).sum(axis=0) + unseen) / len(x)
    strengths = np.pad(singular**2, (0, len(waves) - rank))[:, None]
    rms = np.sqrt(noise / (strengths + ridge))
    surprise = float(surprises.min(axis=0).sum())
    return Fit(model, residuals, replace(model, coefficients=directions), rms, surprise)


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
