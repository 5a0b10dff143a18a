"""Compiled 3D motion of two ions under held, filtered samples, and its adjoint.

Beside the layouts of `forces`: `system` [row, column, channel] holds the filters over half a step,
from `discretise_all`, and `timing` is the step, the steps per sample and the steps in all. A step
has three nodes: its start, middle and end.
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
    plus,
    read,
    restoring,
    stiffness,
    write,
)
from electrodes.simd import WIDTH, Quad, inlined, load, store
from electrodes.trap.taylor import TERMS, gradient


@inlined
def _filter_step(system: Floats, state: Floats, rest: Floats, lines: Floats) -> None:
    """The line voltages at the three nodes. `state` is [node, row, channel]; the input is last."""
    order = len(system) - 1
    for c in range(0, len(rest), WIDTH):
        for node in range(3):
            for i in range(0 if node < 2 else order, order + 1):
                total = load(system, (i, order, c)) * load(state, (0, order, c))
                for j in range(order):
                    total += load(system, (i, j, c)) * load(state, (node, j, c))
                if i < order:
                    store(state, (node + 1, i, c), total)
                else:
                    store(lines, (node, c), total + load(rest, (c,)))
        for i in range(order):
            store(state, (0, i, c), load(state, (2, i, c)))


@inlined
def _finish(
    r: Vector, v: Vector, f: tuple[Vector, Vector, Vector], h: float, w: tuple[float, float]
) -> tuple[Vector, Vector]:
    """The end of a Runge-Kutta-Nystrom step, from its three forces; w is h over each mass."""
    moved = plus(plus(r, h, h, v), h * w[0] / 6, h * w[1] / 6, plus(f[0], 2.0, 2.0, f[1]))
    return moved, plus(v, w[0] / 6, w[1] / 6, plus(plus(f[0], 4.0, 4.0, f[1]), 1.0, 1.0, f[2]))


@inlined
def _ahead(
    r: Vector, v: Vector, f: Vector, share: float, h: float, w: tuple[float, float]
) -> Vector:
    """Where a constant force leads within a share of the step."""
    t = share * h
    return plus(plus(r, t, t, v), t * share * w[0] / 2, t * share * w[1] / 2, f)


@compiled()
def advance(
    table: Floats,
    grid: Floats,
    volts: Floats,
    system: Floats,
    pseudo: Floats,
    push: tuple[float, float, float],
    masses: Floats,
    timing: tuple[float, int, int],
    ions: Floats,
    path: Floats,
    drive: Floats,
) -> Floats:
    """Play `volts` [sample, channel], moving `ions` [(position, velocity), 6, phase] in place.

    Unless they are empty, `path` [3 step + node, 6, phase] and `drive` [step, node, channel] record
    the motion and the lines. Returns the final line voltages. A lost ion makes `ions` NaN.
    """
    h, per_sample, steps = timing
    order, channels = len(system) - 1, volts.shape[1]
    width = WIDTH * ((channels + WIDTH - 1) // WIDTH)
    wide, rest = np.zeros((order + 1, order + 1, width)), np.zeros(width)
    for c in range(channels):
        rest[c] = volts[0, c]
        for i in range(order + 1):
            for j in range(order + 1):
                wide[i, j, c] = system[i, j, c]
    state, lines, poly = np.zeros((3, order + 1, width)), np.empty((3, width)), np.empty((6, TERMS))
    nodes = 3 if order else 1  # a bare wire is constant within a step
    w = (h / masses[0], h / masses[1])
    r, v = read(ions, 0), read(ions, 1)
    for step in range(steps):
        if step % per_sample == 0 and step // per_sample < len(volts):
            for c in range(channels):
                state[0, order, c] = volts[step // per_sample, c] - rest[c]
        _filter_step(wide, state, rest, lines)
        points = nearest(table, grid, r)
        if points[0] < 0:
            ions.fill(np.nan)
            return lines[2, :channels]
        expand(table, points, lines, nodes, pseudo, push, poly)
        at = origins(grid, points)
        first = forces(poly, 0, at, r)
        half = _ahead(r, v, first, 0.5, h, w)
        middle = forces(poly, nodes // 2, at, half)
        last = forces(poly, nodes - 1, at, _ahead(r, v, middle, 1.0, h, w))
        before = r
        r, v = _finish(r, v, (first, middle, last), h, w)
        if len(path):
            write(path, 3 * step, before)
            write(path, 3 * step + 1, half)
            write(path, 3 * step + 2, r)
            for node in range(3):
                for c in range(channels):
                    drive[step, node, c] = lines[node, c]
    write(ions, 0, r)
    write(ions, 1, v)
    return lines[2, :channels]


@inlined
def _filter_back(
    system: Floats, c: int, pull: Floats, state: Floats, n: int, spare: Floats
) -> None:
    """The transpose of `_filter_step` for channel c, given the sensitivity `pull` [node, phase].

    state[n] is [row, phase]; its last row gathers the sensitivity to the input.
    """
    order = len(system) - 1
    for node in range(2, -1, -1):
        for i in range(order):
            store(spare, (i, 0), load(state, (n, i, 0)))
        for j in range(order + 1):
            total = system[order, j, c] * load(pull, (node, 0))
            if node == 2 or j == order:
                total += load(state, (n, j, 0))
            for i in range(order if node < 2 else 0):
                total += system[i, j, c] * load(spare, (i, 0))
            store(state, (n, j, 0), total)


@compiled()
def sensitivities(
    table: Floats,
    grid: Floats,
    samples: int,
    system: Floats,
    pseudo: Floats,
    masses: Floats,
    timing: tuple[float, int, int],
    path: Floats,
    drive: Floats,
    p: Floats,
    rate: Floats,
    by_line: Floats,
) -> Floats:
    """How functionals of the final state change with each sample, in one backward pass.

    Functional f is m (rate[f] . r + p[f] . v) + by_line[f] . lines. Its response p [f, 6, phase]
    to an impulse obeys the linearised motion, run backward in time. The result is
    [sample, functional, channel, phase].
    """
    h, per_sample, steps = timing
    order, channels, functionals = len(system) - 1, drive.shape[2], len(p)
    w = (h / masses[0], h / masses[1])
    out = np.zeros((samples, functionals, channels, WIDTH))
    state = np.zeros((functionals * channels, order + 1, WIDTH))
    spare, pull = np.empty((order + 1, WIDTH)), np.empty((3, WIDTH))
    poly, slopes = np.empty((6, TERMS)), np.empty((3 * channels, 6, WIDTH))
    lines, rows = np.empty((3, channels)), table.reshape(-1, TERMS)
    for step in range(steps - 1, -1, -1):
        points = nearest(table, grid, read(path, 3 * step))
        if points[0] < 0:  # an ion was lost, and nothing can be said
            out.fill(0.0)
            return out
        at = origins(grid, points)
        for node in range(3):
            r = read(path, 3 * step + node)
            for c in range(channels):
                lines[node, c] = drive[step, node, c]
                a = gradient(rows, points[0] * table.shape[1] + c, r[0] - at[0], r[1], r[2])
                b = gradient(rows, points[1] * table.shape[1] + c, r[3] - at[1], r[4], r[5])
                write(slopes, 3 * c + node, a + b)
        expand(table, points, lines, 3, pseudo, (0.0, 0.0, 0.0), poly)
        early_k = stiffness(poly, 0, at, read(path, 3 * step))
        middle_k = stiffness(poly, 1, at, read(path, 3 * step + 1))
        late_k = stiffness(poly, 2, at, read(path, 3 * step + 2))
        sample = min(step // per_sample, samples - 1)
        for f in range(functionals):
            late, speed = read(p, f), read(rate, f)
            first = restoring(late_k, late)
            half = _ahead(late, speed, first, 0.5, h, w)
            middle = restoring(middle_k, half)
            last = restoring(early_k, _ahead(late, speed, middle, 1.0, h, w))
            early, speed = _finish(late, speed, (first, middle, last), h, w)
            half = plus(half, h * w[0] / 24, h * w[1] / 24, plus(middle, -1.0, -1.0, first))
            write(p, f, early)
            write(rate, f, speed)
            for c in range(channels):
                final = by_line[f, c] if step == steps - 1 else 0.0
                store(pull, (0, 0), -h / 6 * _dot(early, read(slopes, 3 * c)))
                store(pull, (1, 0), -h / 1.5 * _dot(half, read(slopes, 3 * c + 1)))
                store(pull, (2, 0), final - h / 6 * _dot(late, read(slopes, 3 * c + 2)))
                n = f * channels + c
                store(state, (n, order, 0), load(out, (sample, f, c, 0)))
                _filter_back(system, c, pull, state, n, spare)
                store(out, (sample, f, c, 0), load(state, (n, order, 0)))
    return out


@inlined
def _dot(a: Vector, b: Vector) -> Quad:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + (a[3] * b[3] + a[4] * b[4] + a[5] * b[5])
