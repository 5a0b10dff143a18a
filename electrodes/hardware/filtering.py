"""The compiled loops of the chain.

`system` [row, column, channel] holds the filters over half a step, from `discretise_all`. There are
at least four channels, and the rows of sensitivities come in fours.
"""

import numpy as np

from dxcore.compiling import compiled
from dxcore.units import Floats, Integers
from electrodes.simd import WIDTH, load, store


@compiled()
def forward(system: Floats, held: Floats) -> Floats:
    """The lines [step, node, channel], exact for inputs `held` [step, channel] over each step."""
    order, (steps, channels) = len(system) - 1, held.shape
    groups = (channels + WIDTH - 1) // WIDTH
    lines, state = np.empty((steps, 3, channels)), np.zeros((groups, 3, order, WIDTH))
    for step in range(steps):
        for g in range(groups):
            c = min(WIDTH * g, channels - WIDTH)  # the last four may overlap those before
            rest = load(held, (0, c))
            change = load(held, (step, c)) - rest
            for node in range(3):
                for i in range(0 if node < 2 else order, order + 1):
                    total = load(system, (i, order, c)) * change
                    for j in range(order):
                        total += load(system, (i, j, c)) * load(state, (g, node, j, 0))
                    if i < order:
                        store(state, (g, node + 1, i, 0), total)
                    else:
                        store(lines, (step, node, c), total + rest)
            for i in range(order):
                store(state, (g, 0, i, 0), load(state, (g, 2, i, 0)))
    return lines


@compiled()
def backward(system: Floats, by_line: Floats, state: Floats) -> Floats:
    """The transpose of `forward`, for a block [step, node, channel, row].

    `state` [channel, order, row] comes from the block after it, and is left for the one before.
    """
    order, (steps, _, channels, rows) = len(system) - 1, by_line.shape
    by_held, later = np.empty((steps, channels, rows)), np.empty((order, WIDTH))
    for step in range(steps - 1, -1, -1):
        for c in range(channels):
            for r in range(0, rows, WIDTH):
                pull = load(by_line, (step, 2, c, r))
                by_input = system[order, order, c] * pull
                for j in range(order):
                    store(state, (c, j, r), load(state, (c, j, r)) + system[order, j, c] * pull)
                for node in (1, 0):
                    pull = load(by_line, (step, node, c, r))
                    by_input += system[order, order, c] * pull
                    for i in range(order):
                        store(later, (i, 0), load(state, (c, i, r)))
                        by_input += system[i, order, c] * load(later, (i, 0))
                    for j in range(order):
                        total = system[order, j, c] * pull
                        for i in range(order):
                            total += system[i, j, c] * load(later, (i, 0))
                        store(state, (c, j, r), total)
                store(by_held, (step, c, r), by_input)
    return by_held


@compiled()
def gather(by_held: Floats, first: int, starts: Integers, by_volt: Floats) -> None:
    """Add each step of a block that begins with step `first` to the sample that is held then."""
    sample = 0
    for step in range(len(by_held)):
        while sample + 1 < len(starts) and starts[sample + 1] <= first + step:
            sample += 1
        for c in range(by_held.shape[1]):
            for r in range(0, by_held.shape[2], WIDTH):
                total = load(by_volt, (sample, c, r)) + load(by_held, (step, c, r))
                store(by_volt, (sample, c, r), total)
