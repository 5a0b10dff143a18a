"""The compiled loops of the chain.

`system` [row, column, channel] holds the filters over one step, from `discretise_all`. Its columns
are the state and then the input. Its rows are the next state, and then the output at the three
nodes. `forward` takes at least four channels, and the rows of sensitivities come in fours.
"""

import numpy as np

from dxcore.compiling import compiled
from dxcore.units import Floats, Integers
from electrodes.simd import WIDTH, load, store


@compiled()
def forward(system: Floats, held: Floats) -> Floats:
    """The lines [step, node, channel], exact for inputs `held` [step, channel] over each step."""
    order, (steps, channels) = len(system) - 3, held.shape
    groups = (channels + WIDTH - 1) // WIDTH
    lines, states = np.empty((steps, 3, channels)), np.zeros((2, groups, order, WIDTH))
    for step in range(steps):
        now = step & 1
        for g in range(groups):
            c = min(WIDTH * g, channels - WIDTH)  # the last four may overlap those before
            rest = load(held, (0, c))
            change = load(held, (step, c)) - rest
            for i in range(order + 3):
                total = load(system, (i, order, c)) * change
                for j in range(order):
                    total += load(system, (i, j, c)) * load(states, (now, g, j, 0))
                if i < order:
                    store(states, (1 - now, g, i, 0), total)
                else:
                    store(lines, (step, i - order, c), total + rest)
    return lines


@compiled(fastmath={"contract"})
def backward(system: Floats, by_line: Floats, state: Floats) -> Floats:
    """The transpose of `forward`, for a block [step, node, channel, row].

    `state` [channel, order, row] comes from the block after it, and is left for the one before.
    """
    order, (steps, _, channels, rows) = len(system) - 3, by_line.shape
    by_held, earlier = np.empty((steps, channels, rows)), np.empty((order, rows))
    matrices = np.ascontiguousarray(system.T)
    for step in range(steps - 1, -1, -1):
        for c in range(channels):
            for r in range(0, rows, WIDTH):
                start = load(by_line, (step, 0, c, r))
                middle, end = load(by_line, (step, 1, c, r)), load(by_line, (step, 2, c, r))
                for j in range(order + 1):
                    total = matrices[c, j, order] * start
                    total += matrices[c, j, order + 1] * middle
                    total += matrices[c, j, order + 2] * end
                    for i in range(order):
                        total += matrices[c, j, i] * load(state, (c, i, r))
                    if j < order:
                        store(earlier, (j, r), total)
                    else:
                        store(by_held, (step, c, r), total)
                for j in range(order):
                    store(state, (c, j, r), load(earlier, (j, r)))
    return by_held


@compiled()
def gather(by_held: Floats, first: int, starts: Integers, by_volt: Floats) -> None:
    """Add each step of a block that begins with step `first` to the sample that is held then."""
    sample = max(0, int(np.searchsorted(starts, first)) - 1)
    for step in range(len(by_held)):
        while sample + 1 < len(starts) and starts[sample + 1] <= first + step:
            sample += 1
        for c in range(by_held.shape[1]):
            for r in range(0, by_held.shape[2], WIDTH):
                total = load(by_volt, (sample, c, r)) + load(by_held, (step, c, r))
                store(by_volt, (sample, c, r), total)


@compiled()
def effect(change: Floats, by_signal: Floats) -> Floats:
    """[channel, row]: the sum over time of `change` [instant, channel] times its sensitivities."""
    total = np.zeros(by_signal.shape[1:])
    for n in range(len(change)):
        for c in range(change.shape[1]):
            for r in range(0, by_signal.shape[2], WIDTH):
                store(
                    total, (c, r), load(total, (c, r)) + change[n, c] * load(by_signal, (n, c, r))
                )
    return total


@compiled(fastmath=True)
def converted(codes: Floats, lowest: int, bit_errors: Floats, bow: Floats) -> Floats:
    """Codes [sample, channel] with the nonlinear errors of a `Converter`, in steps."""
    found, bits = codes.copy(), bit_errors.shape[1]
    for n in range(len(codes)):
        for c in range(codes.shape[1]):
            u = (codes[n, c] - lowest) / 2 ** (bits - 1) - 1
            total = bow[c, 0] * (1.5 * u * u - 0.5) + bow[c, 1] * u * (2.5 * u * u - 1.5)
            if abs(codes[n, c] - np.rint(codes[n, c])) < 1e-6:
                binary = int(np.rint(codes[n, c])) - lowest
                for bit in range(bits):
                    total += ((binary >> bit & 1) - 0.5) * bit_errors[c, bit]
            found[n, c] += total
    return found


@compiled(fastmath=True)
def with_tails(lines: Floats, sizes: Floats, rates: Floats) -> Floats:
    """Lines [step, node, channel] of which the shares `sizes` [channel, tail] follow at these
    `rates` for each step.
    """
    steps, nodes, channels = lines.shape
    found, arrived = np.empty_like(lines), np.empty((len(rates), channels))
    arrived[:], shares = lines[0, 0], np.ascontiguousarray(sizes.T)
    prompt, level, rise = 1 - sizes.sum(axis=1), np.empty(channels), np.empty(channels)
    for step in range(steps):
        middle, level[:], rise[:] = lines[step, nodes // 2], 0.0, 0.0
        for k in range(len(rates)):
            for c in range(channels):
                gain = rates[k] * (middle[c] - arrived[k, c])
                level[c] += shares[k, c] * arrived[k, c]
                rise[c] += shares[k, c] * gain
                arrived[k, c] += gain
        for node in range(nodes):
            part = node / 2 if nodes > 1 else 0.5
            for c in range(channels):
                found[step, node, c] = prompt[c] * lines[step, node, c] + level[c] + part * rise[c]
    return found
