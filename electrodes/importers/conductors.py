"""Find the points of an export that are not in the vacuum, where Laplace's equation holds."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dxcore.units import Flags, Floats
from electrodes.importers.contents import FieldData

_SOLVER_ERROR = 5e-3  # V per V: a BEM solution is off by about this much inside a conductor
_EXACT = 1e-9
_ADJACENT = 1.5  # grid steps, which takes in the diagonal of a cell's face


def grid_steps(points: Floats) -> Floats:
    """The mean spacing along each axis, of a grid or of scattered points; 1 if there is none."""
    counts = np.array([len(np.unique(column)) for column in points.T], float)
    scatter = (counts.prod() / len(points)) ** (1 / max(int(np.sum(counts > 1)), 1))
    return np.where(counts > 1, scatter * np.ptp(points, axis=0) / np.maximum(counts - 1, 1), 1.0)


def in_vacuum(data: FieldData, dc: list[str], rf: str | None) -> FieldData:
    """Without the points in and next to conductors. `rf` names a potential, not its square.

    Next to a conductor, a solver's mesh shows most, and an interpolated value may lie across the
    surface. A lone point is no conductor: it is a gap in the solution, or a coincidence.
    """
    metal = np.vstack([data.metal, data.points[_at_conductor_potential(data, dc, rf)]])
    if len(metal) < 2:
        return data
    steps = grid_steps(np.vstack([data.points, data.metal]))
    metal = metal[_near(metal / steps, metal / steps, 2)]
    kept = ~_near(data.points / steps, metal / steps, 1)
    if kept.all():
        return replace(data, metal=metal)
    return replace(
        data,
        points=data.points[kept],
        columns={name: values[kept] for name, values in data.columns.items()},
        notes=[*data.notes, f"{np.sum(~kept)} points in or next to conductors were left out."],
        metal=metal,
    )


def _at_conductor_potential(data: FieldData, dc: list[str], rf: str | None) -> Flags:
    """In the vacuum, a potential lies strictly between those of the conductors around it."""
    in_3d = np.ptp(data.points, axis=0).all()
    # A table along the axis may be a model whose peaks are scaled to 1.
    tolerance = _SOLVER_ERROR if in_3d else _EXACT
    largest, total = np.zeros((2, len(data.points)))
    for name in dc:
        size = np.abs(data.columns[name])
        largest, total = np.maximum(largest, size), total + size
    found = (np.abs(largest - 1) < tolerance) & (total - largest < tolerance)
    if in_3d and rf:
        values = data.columns[rf]
        found |= np.abs(np.abs(values) - 1) < tolerance
        if values.min() > -10 * tolerance * values.max():  # a balanced drive is 0 at its null
            found |= values < tolerance * values.max()
    elif in_3d:
        found |= total < _EXACT
    return found


def _near(points: Floats, others: Floats, count: int) -> Flags:
    """Whether each point has so many of the `others` adjacent to it, or on it."""
    tree = KDTree(others, balanced_tree=False)
    return np.isfinite(tree.query(points, [count], distance_upper_bound=_ADJACENT)[0][:, 0])
