"""The polynomial that stands for a potential near one point of the trap axis.

An ion strays micrometres along the axis but much less across it, so the polynomial is of sixth
order in x and of third in y and z.
"""

import math

import numpy as np

from dxcore.compiling import compiled
from dxcore.units import Floats, Integers
from electrodes.simd import WIDTH, Quad, inlined, load, store

POWERS: tuple[tuple[int, int, int], ...] = tuple(
    (i, j, k)
    for j, k, count in (
        *((0, 0, 7), (1, 0, 4), (0, 1, 4)),
        *((2, 0, 3), (1, 1, 3), (0, 2, 3)),
        *((3, 0, 1), (2, 1, 1), (1, 2, 1), (0, 3, 1)),
    )
    for i in range(count)
)
TERMS = len(POWERS)
_HIGHEST = max(map(max, POWERS))


def term(i: int, j: int = 0, k: int = 0) -> int:
    """Where the coefficient of x^i y^j z^k is."""
    return POWERS.index((i, j, k))


LINEAR = [term(1), term(0, 1), term(0, 0, 1)]


def axis_derivatives(offsets: Floats, orders: tuple[tuple[int, int, int], ...]) -> Floats:
    """Weights [..., order, term] that turn coefficients into derivatives at x = `offsets`."""
    powers = np.vander(offsets.ravel(), 7, increasing=True).reshape(*offsets.shape, 7)
    weights = np.zeros((*offsets.shape, len(orders), TERMS))
    for row, (nx, ny, nz) in enumerate(orders):
        for column, (i, j, k) in enumerate(POWERS):
            if (j, k) == (ny, nz) and i >= nx:
                factor = math.perm(i, nx) * math.factorial(j) * math.factorial(k)
                weights[..., row, column] = factor * powers[..., i - nx]
    return weights


@inlined
def gradient(c: Floats, n: int, x: Quad, y: Quad, z: Quad) -> tuple[Quad, Quad, Quad]:
    """The gradient of the polynomial in row n of `c`."""
    yy = c[n, 15] + x * (c[n, 16] + x * c[n, 17])
    yz = c[n, 18] + x * (c[n, 19] + x * c[n, 20])
    zz = c[n, 21] + x * (c[n, 22] + x * c[n, 23])
    x2, x3, y2, z2 = 2 * x, 3 * x, 2 * y, 2 * z
    along = c[n, 1] + x2 * c[n, 2]
    along += x * x * (3 * c[n, 3] + x * (4 * c[n, 4] + x * (5 * c[n, 5] + x * (6 * c[n, 6]))))
    along += y * (c[n, 8] + x2 * c[n, 9] + x3 * x * c[n, 10] + y * (c[n, 16] + x2 * c[n, 17]))
    along += z * (c[n, 12] + x2 * c[n, 13] + x3 * x * c[n, 14] + z * (c[n, 22] + x2 * c[n, 23]))
    along += y * z * (c[n, 19] + x2 * c[n, 20])
    across = c[n, 7] + x * (c[n, 8] + x * (c[n, 9] + x * c[n, 10]))
    across += y2 * yy + z * yz + 3 * y * y * c[n, 24] + y2 * z * c[n, 25] + z * z * c[n, 26]
    up = c[n, 11] + x * (c[n, 12] + x * (c[n, 13] + x * c[n, 14]))
    up += z2 * zz + y * yz + 3 * z * z * c[n, 27] + y2 * z * c[n, 26] + y * y * c[n, 25]
    return along, across, up


@inlined
def hessian(c: Floats, n: int, x: Quad, y: Quad, z: Quad) -> tuple[Quad, ...]:
    """The second derivatives xx, yy, zz, xy, xz and yz of the polynomial in row n of `c`."""
    xx = 2 * c[n, 2] + x * (
        6 * c[n, 3] + x * (12 * c[n, 4] + x * (20 * c[n, 5] + x * 30 * c[n, 6]))
    )
    xx += y * (2 * c[n, 9] + 6 * x * c[n, 10] + 2 * y * c[n, 17] + 2 * z * c[n, 20])
    xx += z * (2 * c[n, 13] + 6 * x * c[n, 14] + 2 * z * c[n, 23])
    yy = 2 * (c[n, 15] + x * (c[n, 16] + x * c[n, 17]) + 3 * y * c[n, 24] + z * c[n, 25])
    zz = 2 * (c[n, 21] + x * (c[n, 22] + x * c[n, 23]) + 3 * z * c[n, 27] + y * c[n, 26])
    shear = c[n, 19] + 2 * x * c[n, 20]
    xy = c[n, 8] + x * (2 * c[n, 9] + 3 * x * c[n, 10]) + 2 * y * (c[n, 16] + 2 * x * c[n, 17])
    xz = c[n, 12] + x * (2 * c[n, 13] + 3 * x * c[n, 14]) + 2 * z * (c[n, 22] + 2 * x * c[n, 23])
    yz = c[n, 18] + x * (c[n, 19] + x * c[n, 20]) + 2 * y * c[n, 25] + 2 * z * c[n, 26]
    return xx, yy, zz, xy + z * shear, xz + y * shear, yz


@inlined
def radial_curvatures(c: Floats, n: int, x: float) -> tuple[float, float]:
    """The least and the most second derivative across the axis, of row n of `c`, on the axis."""
    yy = c[n, 15] + x * (c[n, 16] + x * c[n, 17])
    yz = c[n, 18] + x * (c[n, 19] + x * c[n, 20])
    zz = c[n, 21] + x * (c[n, 22] + x * c[n, 23])
    spread = math.sqrt((yy - zz) ** 2 + yz * yz)
    return yy + zz - spread, yy + zz + spread


@compiled(fastmath={"contract"})
def by_coefficient(places: Floats, weights: Floats) -> Floats:
    """weights . gradient, per unit of each coefficient: [place, term, row x phase].

    `places` is [place, xyz, phase], from the polynomial's origin, and `weights` is [place, row,
    xyz, phase].
    """
    count, rows = weights.shape[:2]
    out = np.empty((count, TERMS, rows * WIDTH))
    powers, slopes = np.ones((3, _HIGHEST + 1, WIDTH)), np.zeros((3, _HIGHEST + 1, WIDTH))
    for n in range(count):
        for axis in range(3):
            for k in range(1, _HIGHEST + 1):
                lower = load(powers, (axis, k - 1, 0))
                store(slopes, (axis, k, 0), k * lower)
                store(powers, (axis, k, 0), load(places, (n, axis, 0)) * lower)
        for t, (i, j, k) in enumerate(POWERS):
            x, y, z = load(powers, (0, i, 0)), load(powers, (1, j, 0)), load(powers, (2, k, 0))
            a, b = load(slopes, (0, i, 0)) * y * z, x * load(slopes, (1, j, 0)) * z
            c = x * y * load(slopes, (2, k, 0))
            for row in range(rows):
                total = a * load(weights, (n, row, 0, 0)) + b * load(weights, (n, row, 1, 0))
                store(out, (n, t, WIDTH * row), total + c * load(weights, (n, row, 2, 0)))
    return out


def monomial_derivatives(offsets: Floats) -> tuple[Floats, Floats]:
    """Each term's gradient [..., term, xyz] and Hessian [..., term, xyz, xyz] at `offsets`."""
    powers, units = np.array(POWERS), np.eye(3, dtype=int)

    def derivative(order: Integers) -> Floats:
        factors = [math.prod(map(math.perm, power, order)) for power in POWERS]
        return factors * np.prod(offsets[..., None, :] ** np.maximum(powers - order, 0), axis=-1)

    second = [np.stack([derivative(a + b) for b in units], axis=-1) for a in units]
    return np.stack([derivative(unit) for unit in units], axis=-1), np.stack(second, axis=-1)
