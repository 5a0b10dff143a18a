"""Compiled forces on two ions in 3D, for four initial phases at once.

    table   [point, column, term]   `Conditions.table`; `grid` is its first x and its spacing
    lines   [step, node, channel]   the voltages on the electrodes
    charges [ion]                   in elementary charges; `table` and `push` act on one of them
    poly    [2 node + ion, term]    the whole potential energy near each ion

A vector is six quads: x, y, z of the hot ion, then of the coolant. The phases stay close together,
so they share one Taylor expansion.
"""

import numpy as np

from dxcore.compiling import compiled
from dxcore.units import COULOMB, Floats
from electrodes.simd import WIDTH, Quad, inlined, load, mean, root, store
from electrodes.trap.taylor import LINEAR, TERMS, gradient, hessian, radial_curvatures

Vector = tuple[Quad, Quad, Quad, Quad, Quad, Quad]
Stiffness = tuple[tuple[Quad, ...], tuple[Quad, ...], tuple[Quad, ...]]

_X, _Y, _Z = LINEAR


@inlined
def read(array: Floats, n: int) -> Vector:
    """The vector in array[n], which is [6, phase]."""
    return (
        *(load(array, (n, 0, 0)), load(array, (n, 1, 0)), load(array, (n, 2, 0))),
        *(load(array, (n, 3, 0)), load(array, (n, 4, 0)), load(array, (n, 5, 0))),
    )


@inlined
def write(array: Floats, n: int, r: Vector) -> None:
    for k in range(6):
        store(array, (n, k, 0), r[k])


@inlined
def nearest(table: Floats, grid: Floats, r: Vector) -> tuple[int, int]:
    """The table point nearest to each ion, or -1 for both if one is lost."""
    hot, coolant = (mean(r[0]) - grid[0]) / grid[1] + 0.5, (mean(r[3]) - grid[0]) / grid[1] + 0.5
    return (int(hot), int(coolant)) if 0 <= hot < coolant < len(table) else (-1, -1)


@inlined
def origins(grid: Floats, points: tuple[int, int]) -> tuple[float, float]:
    return grid[0] + grid[1] * points[0], grid[0] + grid[1] * points[1]


@inlined
def expand(
    table: Floats,
    points: tuple[int, int],
    lines: Floats,
    step: int,
    charges: Floats,
    pseudo: Floats,
    push: tuple[float, float, float],
    poly: Floats,
) -> None:
    """Fill `poly` for the nodes of one step, with the rf and a uniform force."""
    static = table.shape[1] - 2
    for row in range(2 * lines.shape[1]):
        node, point, charge = row // 2, points[row % 2], charges[row % 2]
        sums = _terms(table, point, static)
        sums = _add_terms(sums, pseudo[row % 2], _terms(table, point, static + 1))
        for c in range(static):
            sums = _add_terms(sums, lines[step, node, c], _terms(table, point, c))
        for k in range(TERMS // WIDTH):
            store(poly, (row, WIDTH * k), charge * sums[k])
        poly[row, _X] -= charge * push[0]
        poly[row, _Y] -= charge * push[1]
        poly[row, _Z] -= charge * push[2]


@inlined
def blend(
    nodes: Floats,
    shares: tuple[float, float, float],
    rf: Floats,
    charges: Floats,
    points: tuple[int, int],
    wave: float,
    poly: Floats,
    node: int,
) -> None:
    """Fill one node of `poly` with shares of three `nodes`, and the rf at `wave` of its peak."""
    for ion in range(2):
        for k in range(0, TERMS, WIDTH):
            total = load(rf, (points[ion], ion, k)) + wave * load(rf, (points[ion], 2, k))
            total = charges[ion] * total
            for n in range(3):
                total += shares[n] * load(nodes, (2 * n + ion, k))
            store(poly, (2 * node + ion, k), total)


@inlined
def _terms(table: Floats, p: int, c: int) -> tuple[Quad, ...]:
    return (
        *(load(table, (p, c, 0)), load(table, (p, c, 4)), load(table, (p, c, 8))),
        *(load(table, (p, c, 12)), load(table, (p, c, 16)), load(table, (p, c, 20))),
        load(table, (p, c, 24)),
    )


@inlined
def _add_terms(s: tuple[Quad, ...], w: float, t: tuple[Quad, ...]) -> tuple[Quad, ...]:
    return (
        *(s[0] + w * t[0], s[1] + w * t[1], s[2] + w * t[2], s[3] + w * t[3]),
        *(s[4] + w * t[4], s[5] + w * t[5], s[6] + w * t[6]),
    )


@inlined
def repulsion_of(charges: Floats) -> float:
    """The ions' Coulomb energy times their distance."""
    return float(COULOMB * charges[0] * charges[1])


@inlined
def forces(poly: Floats, coulomb: float, node: int, at: tuple[float, float], r: Vector) -> Vector:
    a = gradient(poly, 2 * node, r[0] - at[0], r[1], r[2])
    b = gradient(poly, 2 * node + 1, r[3] - at[1], r[4], r[5])
    dx, dy, dz = r[3] - r[0], r[4] - r[1], r[5] - r[2]
    square = dx * dx + dy * dy + dz * dz
    k = coulomb / (square * root(square))
    fx, fy, fz = k * dx, k * dy, k * dz
    return 0 - a[0] - fx, 0 - a[1] - fy, 0 - a[2] - fz, fx - b[0], fy - b[1], fz - b[2]


@inlined
def stiffness(
    poly: Floats, coulomb: float, node: int, at: tuple[float, float], r: Vector
) -> Stiffness:
    """The Hessians of the trap at each ion, and of their repulsion."""
    dx, dy, dz = r[3] - r[0], r[4] - r[1], r[5] - r[2]
    square = dx * dx + dy * dy + dz * dz
    k = coulomb / (square * root(square))
    q = 3 * k / square
    return (
        hessian(poly, 2 * node, r[0] - at[0], r[1], r[2]),
        hessian(poly, 2 * node + 1, r[3] - at[1], r[4], r[5]),
        (q * dx * dx - k, q * dy * dy - k, q * dz * dz - k, q * dx * dy, q * dx * dz, q * dy * dz),
    )


@inlined
def watch_radial(
    poly: Floats, coulomb: float, at: tuple[float, float], r: Vector, extremes: Floats
) -> None:
    """Widen `extremes` [ion, (least, most)] to each ion's radial stiffness at the first node."""
    x = (mean(r[0]), mean(r[3]))
    repulsion = coulomb / (x[1] - x[0]) ** 3
    for ion in range(2):
        least, most = radial_curvatures(poly, ion, x[ion] - at[ion])
        extremes[ion, 0] = min(extremes[ion, 0], least - repulsion)
        extremes[ion, 1] = max(extremes[ion, 1], most - repulsion)


@inlined
def restoring(k: Stiffness, p: Vector) -> Vector:
    """The change of the forces under a small displacement p."""
    a, b = _times(k[0], p[0], p[1], p[2]), _times(k[1], p[3], p[4], p[5])
    c = _times(k[2], p[3] - p[0], p[4] - p[1], p[5] - p[2])
    return c[0] - a[0], c[1] - a[1], c[2] - a[2], 0 - c[0] - b[0], 0 - c[1] - b[1], 0 - c[2] - b[2]


@inlined
def _times(m: tuple[Quad, ...], x: Quad, y: Quad, z: Quad) -> tuple[Quad, Quad, Quad]:
    return (
        m[0] * x + m[3] * y + m[4] * z,
        m[3] * x + m[1] * y + m[5] * z,
        m[4] * x + m[5] * y + m[2] * z,
    )


@compiled()
def statics(
    table: Floats,
    grid: Floats,
    volts: Floats,
    charges: Floats,
    pseudo: Floats,
    push: Floats,
    r: Floats,
) -> tuple[Floats, Floats]:
    """Forces [case, 6] and their stiffness [case, 6, 6] at r [case, 6]; NaN for a lost ion."""
    force, matrix = np.full((len(r), 6), np.nan), np.full((len(r), 6, 6), np.nan)
    poly, work = np.empty((2, TERMS)), np.zeros((7, 6, WIDTH))
    lines, coulomb = volts.reshape(len(volts), 1, -1), repulsion_of(charges)
    for k in range(6):
        store(work, (k, k, 0), 1.0)
    for s in range(len(r)):
        for k in range(6):
            store(work, (6, k, 0), r[s, k])
        here = read(work, 6)
        points = nearest(table, grid, here)
        if points[0] >= 0:
            uniform = (push[s, 0], push[s, 1], push[s, 2])
            expand(table, points, lines, s, charges, pseudo[s], uniform, poly)
            pull = forces(poly, coulomb, 0, origins(grid, points), here)
            hessians = stiffness(poly, coulomb, 0, origins(grid, points), here)
            for i in range(6):
                force[s, i] = mean(pull[i])
                column = restoring(hessians, read(work, i))
                for j in range(6):
                    matrix[s, i, j] = -mean(column[j])
    return force, matrix
