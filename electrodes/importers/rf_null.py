"""Find the rf null, and the pseudopotential around it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from dxcore.units import VOLT, Flags, Floats
from electrodes.importers.options import option_error
from electrodes.rig import REFERENCE_MASS_U, Rf
from electrodes.trap.basis import Potentials, harmonic_rf

_NEIGHBOURS = 21
_WIDENINGS = (1, 4, 16)  # on a fine grid, noise hides the quadrupole from a few neighbours
_MOST_CANDIDATES = 20_000
_MOST_IMBALANCE = 0.5  # the curvatures' sum over their difference, which is 1/3 in a ring trap
_MOST_MISFIT = 0.1  # of the quadrupole's own variation; a conductor's edge leaves more
_COMPARABLE, _WEAKEST = 0.3, 0.01  # of the stiffest null's determinant


def rough_nulls(
    across: Floats, values: Floats, is_pseudopotential: bool, stated: Sequence[float] | None
) -> list[Floats]:
    """The quadrupole nulls of `values` at the points `across` [point, yz].

    The nearest to the `stated` point comes first. Without one, only the stiffest count, and the
    first is the nearest to the middle, or the upper one of two.
    """
    weakest = _WEAKEST if stated else _COMPARABLE
    for widening in _WIDENINGS:
        if len(across) < widening * _NEIGHBOURS or not np.ptp(across, axis=0).all():
            break
        if nulls := _local_nulls(across, values, is_pseudopotential, widening, weakest):
            middle = across.min(axis=0) + np.ptp(across, axis=0) * [0.5, 0.51]
            return sorted(nulls, key=partial(math.dist, stated or middle))
    return []


def _local_nulls(
    across: Floats, values: Floats, is_pseudopotential: bool, widening: int, weakest: float
) -> list[Floats]:
    """From a cubic through each point's neighbours."""
    # Count each direction in its own grid steps, so that the neighbours lie all around.
    unit = np.ptp(across, axis=0) / [len(np.unique(column)) for column in across.T]
    scaled = across / unit
    centres = scaled[:: widening * -(-len(scaled) // _MOST_CANDIDATES)]
    distances, near = KDTree(scaled).query(centres, widening * _NEIGHBOURS)
    y, z = np.moveaxis(scaled[near] - centres[:, None], -1, 0)
    terms = np.stack(
        [y**0, y, z, y * y / 2, y * z, z * z / 2, y**3, y * y * z, y * z * z, z**3], -1
    )
    c = np.linalg.pinv(terms) @ values[near][..., None]
    misfit = ((terms @ c)[..., 0] - values[near]).std(axis=1)
    quadrupole = (terms[..., 3:6] @ c[:, 3:6]).std(axis=(1, 2))
    smooth = misfit < _MOST_MISFIT * math.sqrt(widening) * quadrupole
    hessians = c[:, [3, 4, 4, 5]].reshape(-1, 2, 2)
    steps = -(np.linalg.pinv(hessians) @ c[:, 1:3])[..., 0]
    found, away = centres + steps, np.linalg.norm(steps, axis=1)
    inside = ((found > scaled.min(axis=0)) & (found < scaled.max(axis=0))).all(axis=1)
    valid = inside & smooth & (away <= distances[:, 4 * widening - 3])
    valid &= _is_quadrupole(hessians / np.outer(unit, unit), is_pseudopotential)
    strength = valid * np.abs(np.linalg.det(hessians))
    valid &= strength > weakest * strength.max()
    nulls: list[Floats] = []
    for index in np.flatnonzero(valid)[np.argsort(away[valid], kind="stable")]:
        if all(np.linalg.norm(found[index] - each) > distances[index, -1] for each in nulls):
            nulls.append(found[index])
    return [each * unit for each in nulls]


def _is_quadrupole(hessians: Floats, is_pseudopotential: bool) -> Flags:
    """A quadrupole's two curvatures are about opposite, and a pseudopotential has their squares."""
    low, high = np.moveaxis(np.linalg.eigvalsh(hessians), -1, 0)
    if is_pseudopotential:
        low, high = -np.sqrt(np.maximum(low, 0)), np.sqrt(np.maximum(high, 0))
    return np.abs(high + low) < _MOST_IMBALANCE * (high - low)


def other_nulls(nulls: list[Floats], stated: Sequence[float] | None) -> list[str]:
    """A warning if the choice among them was not the user's, else nothing."""
    if stated or len(nulls) < 2:
        return []
    places = "; ".join(f"{y:z.1f}, {z:z.1f}" for y, z in nulls[:4])
    return [
        f"The rf has {len(nulls)} nulls, across the axis at about {places} um. The first was "
        "taken. Give options.centre_um as [x, y, z] to say which one holds the ions."
    ]


def exact_null(rf: Potentials, is_pseudopotential: bool, step_um: float) -> Floats:
    """The quadrupole null nearest to the origin, at x = 0. Every trap's axis goes through this."""
    point = np.zeros(2)
    for _ in range(20):
        probes = point + step_um * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
        field = _gradient(rf, step_um, np.zeros((1, 1)), *probes.T)[1:, 0, :, 0]
        slopes = np.column_stack([field[:, 1] - field[:, 2], field[:, 3] - field[:, 4]]) / (
            2 * step_um
        )
        move = np.linalg.lstsq(slopes, field[:, 0])[0]
        point = point - np.clip(move, -20 * step_um, 20 * step_um)
    if np.abs(move).max() > step_um or not _is_quadrupole(slopes, is_pseudopotential):
        raise option_error(
            "rf_electrode",
            "the rf seems to have a null, but a smooth model of it has no quadrupole there. Check "
            "rf_electrode and axial_axis, or give centre_um as [x, y, z] near the true null.",
        )
    return point


def field_square(rf: Potentials, step_um: float) -> Potentials:
    """|grad phi_rf|^2."""
    return lambda x, y, z: (_gradient(rf, step_um, x, y, z) ** 2).sum(axis=0)


def rf_from_frequencies(points: int, frequencies_mhz: Sequence[float]) -> Floats:
    """The `rf` table that gives an ion of 40 u these radial frequencies under the default drive."""
    stiffness = REFERENCE_MASS_U * (2 * np.pi * np.asarray(frequencies_mhz, float)) ** 2
    return harmonic_rf(points, *stiffness / (VOLT * Rf().pseudo_strength(REFERENCE_MASS_U)))


def _gradient(rf: Potentials, step: float, x: Floats, y: Floats, z: Floats) -> Floats:
    """[xyz, point, line, 1], by central differences."""
    return np.stack(
        [rf(x + a, y + b, z + c) - rf(x - a, y - b, z - c) for a, b, c in step * np.eye(3)]
    ) / (2 * step)
