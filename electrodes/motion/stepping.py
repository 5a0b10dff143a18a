"""The parts of a Runge-Kutta-Nystrom step. `w` is one over each coordinate's inertia."""

from dxcore.units import Floats
from electrodes.motion.forces import Vector
from electrodes.simd import inlined

Weights = tuple[float, float, float, float, float, float]


@inlined
def per_inertia(m: Floats) -> Weights:
    return 1 / m[0], 1 / m[1], 1 / m[2], 1 / m[3], 1 / m[4], 1 / m[5]


@inlined
def plus(r: Vector, a: float, d: Vector) -> Vector:
    """r + a d."""
    return (
        *(r[0] + a * d[0], r[1] + a * d[1], r[2] + a * d[2]),
        *(r[3] + a * d[3], r[4] + a * d[4], r[5] + a * d[5]),
    )


@inlined
def pushed(r: Vector, a: float, f: Vector, w: Weights) -> Vector:
    """r + a w f."""
    return (
        *(r[0] + a * w[0] * f[0], r[1] + a * w[1] * f[1], r[2] + a * w[2] * f[2]),
        *(r[3] + a * w[3] * f[3], r[4] + a * w[4] * f[4], r[5] + a * w[5] * f[5]),
    )


@inlined
def ahead(r: Vector, v: Vector, f: Vector, t: float, w: Weights) -> Vector:
    """Where a constant force leads within the time t."""
    return pushed(plus(r, t, v), t * t / 2, f, w)


@inlined
def finish(
    r: Vector, v: Vector, f: tuple[Vector, Vector, Vector], h: float, w: Weights
) -> tuple[Vector, Vector]:
    """The end of a step, from the forces at its three nodes."""
    moved = pushed(plus(r, h, v), h * h / 6, plus(f[0], 2.0, f[1]), w)
    return moved, pushed(v, h / 6, plus(plus(f[0], 4.0, f[1]), 1.0, f[2]), w)
