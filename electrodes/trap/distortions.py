"""Generic ways in which a real trap's potentials differ from their table.

They use the table alone, so they suit any trap. An electrode that is a little too large, shifted,
too wide or tilted has its potential changed by a few of that potential's own derivatives. Charges
on the surface add a harmonic potential that is as smooth as their distance makes it.
"""

import math
from functools import cache

import numpy as np

from dxcore.units import Floats
from electrodes.trap.taylor import POWERS, TERMS, term

# Derivatives, and their weight per um of error in the edges, in powers of the trap's length scale.
# A change in the width w of an electrode acts as (1 + w^2 D^2 / 12 - w^4 D^4 / 720) / w.
SHAPES = (
    ("", 4.0),
    ("x", 1.0),
    ("y", 1.0),
    ("z", 1.0),
    ("xx", 1 / 6),
    ("yy", 1 / 6),
    ("xy", 1 / 15),
    ("xz", 1 / 15),
    ("yz", 1 / 15),
    ("xxx", 1 / 100),
    ("xxxx", 1 / 400),
)

# Waves along the axis with 0, 1 and 2 turns around it. The shortest is e^-10 of the longest.
_WAVES = (10, 7, 4)
# So many waves repeat after so many length scales, and a multiple of them after that multiple.
_REPEAT = 6.0
_UNRELATED = 3.0  # Charges have no effect in common at places that are so many length scales apart.


def shape_errors(table: Floats, spacing_um: float, length_um: float) -> Floats:
    """[point, column, shape, term]: each of `SHAPES` of a table [point, column, term], per um."""
    known = {"": table}
    for axes, _ in SHAPES[1:]:
        known[axes] = derivative(known[axes[1:]], axes[0], spacing_um)
    return np.stack([known[axes] * w * length_um ** (len(axes) - 1) for axes, w in SHAPES], axis=2)


def derivative(table: Floats, axis: str, spacing_um: float) -> Floats:
    """The table [point, ..., term] of a harmonic potential's derivative along x, y or z."""
    if axis == "x":
        return np.gradient(table, spacing_um, axis=0)
    found, (dj, dk) = np.zeros_like(table), (axis == "y", axis == "z")
    for n, (i, j, k) in enumerate(POWERS):
        if (i, j + dj, k + dk) in POWERS:
            found[..., n] = table[..., term(i, j + dj, k + dk)] * ((j + 1) if dj else (k + 1))
        elif i:  # beyond the table's order, but the slope of the term before
            found[..., n] = np.gradient(found[..., n - 1], spacing_um, axis=0) / i
    for i in range(3):  # what the table's order leaves open, Laplace's equation fixes
        across = [term(i, 2), term(i, 0, 2)]
        excess = found[..., across].sum(axis=-1) + math.comb(i + 2, 2) * found[..., term(i + 2)]
        found[..., across] -= excess[..., None] / 2
    return found


def patch_parts(length_um: float, way_um: float) -> int:
    """How many parts a potential needs so as not to repeat itself along the ions' way."""
    return len(_patch_waves(_repeats(length_um, way_um))[0])


def _repeats(length_um: float, way_um: float) -> int:
    return math.ceil((way_um / length_um + _UNRELATED) / _REPEAT)


def patch_potentials(x_um: Floats, length_um: float, way_um: float = 0.0) -> Floats:
    """[point, term, part]: independent normal weights of rms 1 give a potential of rms 1."""
    waves, shapes, phases = _patch_waves(_repeats(length_um, way_um))
    k, orders = waves / length_um, np.array(POWERS)
    angle = np.outer(x_um, k)[:, None] + phases + np.pi / 2 * orders[:, :1]
    factorials = np.array([math.factorial(i) for i in orders[:, 0]])[:, None]
    return np.asarray(shapes * k ** orders.sum(axis=1)[:, None] / factorials * np.cos(angle))


@cache
def _patch_waves(repeats: int) -> tuple[Floats, Floats, Floats]:
    """Each part's wave number times the length, its weight [term, part] and its phase.

    Across the axis a wave is I_m(k r) cos(m theta), here by its powers of k y and k z.
    """
    across = [
        (0, {(0, 0): 1, (2, 0): 1 / 4, (0, 2): 1 / 4}),
        (1, {(1, 0): 1, (3, 0): 1 / 8, (1, 2): 1 / 8}),
        (1, {(0, 1): 1, (0, 3): 1 / 8, (2, 1): 1 / 8}),
        (2, {(2, 0): 1 / 4, (0, 2): -1 / 4}),
        (2, {(1, 1): 1 / 2}),
    ]
    every = 2 * np.pi / (repeats * _REPEAT) * (np.arange(repeats * _WAVES[0]) + 0.5)
    spectrum = np.sqrt(every) * np.exp(-every)
    spectrum /= np.linalg.norm(spectrum)
    parts = [
        (every[n], [spectrum[n] * powers.get(power[1:], 0.0) for power in POWERS], phase)
        for m, powers in across
        for n in range(repeats * _WAVES[m])
        for phase in (0.0, -np.pi / 2)
    ]
    waves, shapes, phases = map(np.array, zip(*parts, strict=True))
    return waves, shapes.T, phases


def field_gradient(x_um: Floats) -> Floats:
    """[point, term]: the harmonic potential whose axial field is x."""
    table = np.zeros((len(x_um), TERMS))
    table[:, 0], table[:, term(1)], table[:, term(2)] = -(x_um**2) / 2, -x_um, -1 / 2
    table[:, [term(0, 2), term(0, 0, 2)]] = 1 / 4
    return table
