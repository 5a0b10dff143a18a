"""Compiled 3D motion of two ions in the rf pseudopotential, and its adjoint.

Beside the layouts of `forces`: `lines` is [step, node, channel], as the chain gives it, and `h` is
the step. `inertia` is [6], like a vector.
"""

import numpy as np

from dxcore.compiling import compiled
from dxcore.units import Floats
from electrodes.motion.forces import (
    Vector,
    expand,
    forces,
    nearest,
    origins,
    read,
    repulsion_of,
    restoring,
    stiffness,
    watch_radial,
    write,
)
from electrodes.motion.stepping import ahead, finish, per_inertia, plus, pushed
from electrodes.simd import WIDTH, Quad, inlined, store
from electrodes.trap.taylor import TERMS, gradient


@compiled()
def advance(
    table: Floats,
    grid: Floats,
    lines: Floats,
    charges: Floats,
    pseudo: Floats,
    push: tuple[float, float, float],
    inertia: Floats,
    h: float,
    ions: Floats,
    path: Floats,
    radial: Floats,
) -> None:
    """Move `ions` [(position, velocity), 6, phase] in place. A lost ion makes them NaN.

    Unless it is empty, `path` [3 step + node, 6, phase] records the motion. `radial` [ion, 2] is
    widened to the least and the most radial stiffness on the way.
    """
    nodes, poly, w = lines.shape[1], np.empty((6, TERMS)), per_inertia(inertia)
    r, v, coulomb = read(ions, 0), read(ions, 1), repulsion_of(charges)
    for step in range(len(lines)):
        points = nearest(table, grid, r)
        if points[0] < 0:
            ions.fill(np.nan)
            return
        expand(table, points, lines, step, charges, pseudo, push, poly)
        at = origins(grid, points)
        watch_radial(poly, coulomb, at, r, radial)
        first = forces(poly, coulomb, 0, at, r)
        half = ahead(r, v, first, h / 2, w)
        middle = forces(poly, coulomb, nodes // 2, at, half)
        last = forces(poly, coulomb, nodes - 1, at, ahead(r, v, middle, h, w))
        before = r
        r, v = finish(r, v, (first, middle, last), h, w)
        if len(path):
            write(path, 3 * step, before)
            write(path, 3 * step + 1, half)
            write(path, 3 * step + 2, r)
    write(ions, 0, r)
    write(ions, 1, v)


@compiled()
def respond(
    table: Floats,
    grid: Floats,
    lines: Floats,
    charges: Floats,
    pseudo: Floats,
    inertia: Floats,
    h: float,
    path: Floats,
    p: Floats,
    rate: Floats,
    responses: Floats,
) -> Floats:
    """How functionals of the final state change with the lines, over some steps taken backward.

    Functional f is inertia (rate[f] . r + p[f] . v). Its response p [f, 6, phase] to an impulse
    obeys the linearised motion, run backward in time; `p` and `rate` are moved in place, and
    `responses` [step x functional, 6, phase] records p in the middle of each step. The result is
    [step, node, channel, functional x phase].
    """
    (steps, nodes, channels), functionals, w = lines.shape, len(p), per_inertia(inertia)
    by_line = np.empty((steps, nodes, channels, functionals * WIDTH))
    poly, slopes = np.empty((6, TERMS)), np.empty((3 * channels, 6, WIDTH))
    rows, coulomb, points = table.reshape(-1, TERMS), repulsion_of(charges), (-1, -1)
    for step in range(steps - 1, -1, -1):
        later, points = points, nearest(table, grid, read(path, 3 * step))
        if points[0] < 0:  # an ion was lost, and nothing can be said
            by_line.fill(0.0)
            return by_line
        at = origins(grid, points)
        is_known = points == later  # This step ends where the one after it began.
        for c in range(channels * is_known):
            write(slopes, 3 * c + 2, read(slopes, 3 * c))
        for node in range(3 - is_known):
            r = read(path, 3 * step + node)
            for c in range(channels):
                a = gradient(rows, points[0] * table.shape[1] + c, r[0] - at[0], r[1], r[2])
                b = gradient(rows, points[1] * table.shape[1] + c, r[3] - at[1], r[4], r[5])
                write(slopes, 3 * c + node, _scaled(charges[0], a) + _scaled(charges[1], b))
        expand(table, points, lines, step, charges, pseudo, (0.0, 0.0, 0.0), poly)
        early_k = stiffness(poly, coulomb, 0, at, read(path, 3 * step))
        middle_k = stiffness(poly, coulomb, nodes // 2, at, read(path, 3 * step + 1))
        late_k = stiffness(poly, coulomb, nodes - 1, at, read(path, 3 * step + 2))
        for f in range(functionals):
            late, speed = read(p, f), read(rate, f)
            first = restoring(late_k, late)
            half = ahead(late, speed, first, h / 2, w)
            middle = restoring(middle_k, half)
            last = restoring(early_k, ahead(late, speed, middle, h, w))
            early, speed = finish(late, speed, (first, middle, last), h, w)
            half = pushed(half, h * h / 24, plus(middle, -1.0, first), w)
            write(p, f, early)
            write(rate, f, speed)
            write(responses, step * functionals + f, half)
            for c in range(channels):
                start = -h / 6 * _dot(early, read(slopes, 3 * c))
                centre = -h / 1.5 * _dot(half, read(slopes, 3 * c + 1))
                end = -h / 6 * _dot(late, read(slopes, 3 * c + 2))
                if nodes == 1:
                    store(by_line, (step, 0, c, WIDTH * f), start + centre + end)
                else:
                    store(by_line, (step, 0, c, WIDTH * f), start)
                    store(by_line, (step, 1, c, WIDTH * f), centre)
                    store(by_line, (step, 2, c, WIDTH * f), end)
    return by_line


@inlined
def _scaled(factor: float, a: tuple[Quad, Quad, Quad]) -> tuple[Quad, Quad, Quad]:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def _dot(a: Vector, b: Vector) -> Quad:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + (a[3] * b[3] + a[4] * b[4] + a[5] * b[5])
