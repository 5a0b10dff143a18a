"""Find the rf null, and the pseudopotential around it."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dxcore.units import VOLT, Floats
from electrodes.rig import REFERENCE_MASS_U, Rf
from electrodes.trap.basis import Potentials, harmonic_rf

_NEIGHBOURS = 21
_MOST_CANDIDATES = 20_000


def rough_null(across: Floats, values: Floats, is_pseudopotential: bool) -> Floats | None:
    """The stiffest saddle (or minimum) of `values` at the points `across` [point, yz], if any."""
    if len(across) < _NEIGHBOURS:
        return None
    # Count each direction in its own grid steps, so that the neighbours lie all around.
    unit = np.ptp(across, axis=0) / [len(np.unique(column)) for column in across.T]
    if not unit.all():
        return None
    scaled = across / unit
    centres = scaled[:: -(-len(scaled) // _MOST_CANDIDATES)]
    distances, near = KDTree(scaled).query(centres, _NEIGHBOURS)
    y, z = np.moveaxis(scaled[near] - centres[:, None], -1, 0)
    terms = np.stack(
        [y**0, y, z, y * y / 2, y * z, z * z / 2, y**3, y * y * z, y * z * z, z**3], -1
    )
    c = (np.linalg.pinv(terms) @ values[near][..., None])[..., 0]
    hessians = c[:, [3, 4, 4, 5]].reshape(-1, 2, 2)
    steps = -(np.linalg.pinv(hessians) @ c[:, 1:3, None])[..., 0]
    strength = np.linalg.det(hessians) * ((c[:, 3] > 0) if is_pseudopotential else -1)
    found = centres + steps
    inside = ((found > scaled.min(axis=0)) & (found < scaled.max(axis=0))).all(axis=1)
    away = np.linalg.norm(steps, axis=1)
    valid = inside & (strength > 0) & (away <= distances[:, 1])
    if not valid.any():
        return None
    valid &= strength > 0.3 * strength[valid].max()
    return found[np.argmin(np.where(valid, away, np.inf))] * unit


def exact_null(rf: Potentials, guess: Floats, step_um: float) -> Floats:
    """The point near `guess`, at x = 0, where the transverse rf field vanishes."""
    point = guess
    for _ in range(20):
        probes = point + step_um * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
        field = _gradient(rf, step_um, np.zeros((1, 1)), *probes.T)[1:, 0, :, 0]
        slopes = np.column_stack([field[:, 1] - field[:, 2], field[:, 3] - field[:, 4]]) / (
            2 * step_um
        )
        point = point - np.clip(
            np.linalg.lstsq(slopes, field[:, 0])[0], -20 * step_um, 20 * step_um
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
