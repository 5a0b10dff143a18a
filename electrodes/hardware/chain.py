"""The one way from codes to the volts on the electrodes.

    codes -> Converter -> volts [sample, channel] -> ZeroOrderHold -> held [step, channel]
          -> Filters -> SlowTails -> lines [step, node, channel]

Time runs in the integrator's steps, each with three nodes: its start, middle and end. Every stage
has its `forward` action and its `transposed`, which carries sensitivities back. Those have one more
axis, the last, with a row for each quantity. For every step at once they would not fit in the
processor's cache, so they travel in blocks of steps, the last block first.

Every DAC puts out one code in each of its cycles, so the chain is the same for any kind of program.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dxcore.units import Complexes, Floats, Integers
from electrodes.hardware import filtering
from electrodes.hardware.channels import Hardware
from electrodes.hardware.filters import LineFilter, discretise_all
from electrodes.simd import WIDTH

# Together, these time constants give any tail from about 4 to 100 us to within a few percent.
TAIL_TIMES_US = np.array([6.0, 21.0, 75.0])
TAILS = len(TAIL_TIMES_US)


@dataclass(frozen=True, eq=False)
class Timing:
    """Sample n begins with step `starts[n]`, and the last one is held until there are `steps`."""

    step_us: float
    starts: Integers
    steps: int

    @cached_property
    def tail_weights(self) -> Floats:
        """[time constant, step]: how much of each step's voltage a slow tail holds at the end."""
        rates = (self.step_us / TAIL_TIMES_US)[:, None]
        return np.asarray(rates * (1 - rates) ** np.arange(self.steps - 1, -1, -1))


@dataclass(frozen=True, eq=False)
class Converter:
    """Codes to the DAC's outputs. `gain` and `offset_v` [channel] act beyond the described ones.

    `bit_errors` [channel, bit] is each bit's excess weight, in steps; it counts half against a
    code that lacks the bit and half toward one that has it. A code that is not whole has no bits.
    `bow_steps` [channel, 2] weighs the second and third Legendre polynomials over the full scale.
    """

    hardware: Hardware
    gain: Floats
    offset_v: Floats
    bit_errors: Floats
    bow_steps: Floats

    def forward(self, codes: Floats | Integers) -> Floats:
        if self.bit_errors.any() or self.bow_steps.any():
            lowest = self.hardware.dac.zero_code - 2 ** (self.hardware.dac.bits - 1)
            rows = np.ascontiguousarray(codes, float).reshape(-1, len(self.gain))
            codes = filtering.converted(rows, lowest, self.bit_errors, self.bow_steps).reshape(
                codes.shape
            )
        return self.gain * self.hardware.volts(codes) + self.offset_v

    def transposed(self, by_volt: Floats) -> Floats:
        """Of the mean slope: the nonlinear errors have next to none."""
        return by_volt * (self.gain * self.hardware.volts_per_code)[:, None]


@dataclass(frozen=True, eq=False)
class ZeroOrderHold:
    """Each sample stays until the next one is due; on a DAC with a `latch`, until the tick after.

    `phase` says which of the latch's phases the first sample meets. None is any of them.

    What goes wrong at an edge is much briefer than the motion, and so is an impulse there. Its
    area is `crosstalk_ns` times the jumps of the outputs beside it, less `skew_ns` [channel] times
    the channel's own jump, plus a glitch. That has the jump's sign. It is `glitch_nv_s` at a
    carry into the highest bit, and half as much for each bit lower.
    """

    hardware: Hardware
    skew_ns: Floats
    crosstalk_ns: float = 0.0
    glitch_nv_s: float = 0.0
    phase: int | None = None

    def at_each_phase(self) -> list["ZeroOrderHold"]:
        if self.phase is not None or self.hardware.dac.clock_phases == 1:
            return [self]
        return [replace(self, phase=phase) for phase in range(self.hardware.dac.clock_phases)]

    def step_us(self, longest_us: float) -> float:
        """The longest step within the limit that has every edge on a boundary."""
        grid = self.hardware.dac.edge_grid_ns * 1e-3
        return grid / math.ceil(grid / longest_us)

    def timing(self, samples: int, step_us: float, wait_us: float) -> Timing:
        edges_us = self.hardware.dac.edges_ns(samples, self.phase or 0) * 1e-3
        edges = np.rint(edges_us / step_us).astype(np.int64)
        return Timing(step_us, edges[:-1], int(edges[-1]) + round(wait_us / step_us))

    def forward(self, codes: Floats | Integers, volts: Floats, timing: Timing) -> Floats:
        held = np.repeat(volts, np.diff(timing.starts, append=timing.steps), axis=0)
        if self._coupling_us is not None:
            held[timing.starts[1:]] += np.diff(volts, axis=0) @ self._coupling_us / timing.step_us
        if self.glitch_nv_s:
            held[timing.starts[1:]] += self._glitches_v_us(codes) / timing.step_us
        return held

    def transposed(self, blocks: Iterable[Floats], timing: Timing) -> Floats:
        """A glitch does not change with a fraction of a step, and so has no part in it."""
        by_volt, end = None, timing.steps
        for block in blocks:
            if by_volt is None:
                by_volt = np.zeros((len(timing.starts), *block.shape[1:]))
            end -= len(block)
            filtering.gather(block, end, timing.starts, by_volt)
            if self._coupling_us is not None:
                first, last = np.maximum(1, timing.starts.searchsorted([end, end + len(block)]))
                by_jump = (
                    self._coupling_us / timing.step_us @ block[timing.starts[first:last] - end]
                )
                by_volt[first:last] += by_jump
                by_volt[first - 1 : last - 1] -= by_jump
        assert by_volt is not None
        return by_volt

    @cached_property
    def _coupling_us(self) -> Floats | None:
        """[jumping channel, channel]: the impulse per volt."""
        if not (self.crosstalk_ns or self.skew_ns.any()):
            return None
        numbers = np.array([channel.number for channel in self.hardware.channels])
        beside = np.abs(numbers[:, None] - numbers) == 1
        return np.asarray(1e-3 * (self.crosstalk_ns * beside - np.diag(self.skew_ns)))

    def _glitches_v_us(self, codes: Floats | Integers) -> Floats:
        dac, binary = self.hardware.dac, self.hardware.dac.binary(codes)
        highest = np.ldexp(1.0, np.frexp(binary[1:] ^ binary[:-1])[1] - dac.bits)
        way = np.sign(np.diff(binary, axis=0) * self.hardware.volts_per_code)
        return np.asarray(1e-3 * self.glitch_nv_s * way * highest)


@dataclass(frozen=True, eq=False)
class Filters:
    """Each channel's filter, settled at the start, and faster by the factor `speed` [channel].

    If all are plain wires, a line is constant within a step, and one node stands for the three.
    """

    lines: tuple[LineFilter, ...]
    speed: Floats

    def forward(self, held: Floats, timing: Timing) -> Floats:
        if not self._order:
            return held[:, None]
        system, channels = self._system(timing.step_us), held.shape[1]
        if channels >= WIDTH:
            return filtering.forward(system, held)
        repeated = np.arange(WIDTH) % channels
        lines = filtering.forward(system.take(repeated, axis=2), held.take(repeated, axis=1))
        return np.ascontiguousarray(lines[..., :channels])

    def transposed(self, blocks: Iterable[Floats], timing: Timing) -> Iterator[Floats]:
        state = None
        for block in blocks:
            if state is None:
                state = np.zeros((len(self.lines), self._order, block.shape[-1]))
            if self._order:
                yield filtering.backward(self._system(timing.step_us), block, state)
            else:
                yield block[:, 0]

    def response(self, frequency_mhz: Floats) -> Complexes:
        """[frequency, channel]."""
        each = zip(self.lines, self.speed, strict=True)
        return np.column_stack([line.response(frequency_mhz / speed) for line, speed in each])

    @property
    def nodes(self) -> int:
        return 3 if self._order else 1

    @cached_property
    def _order(self) -> int:
        return max(len(line.poles) for line in self.lines)

    @cached_property
    def _systems(self) -> dict[float, Floats]:
        return {}

    def _system(self, step_us: float) -> Floats:
        if step_us not in self._systems:
            self._systems[step_us] = discretise_all(self.lines, self.speed * step_us)
        return self._systems[step_us]


@dataclass(frozen=True, eq=False)
class SlowTails:
    """A share `sizes` [channel, time constant] of every step arrives only slowly, as dielectric
    absorption makes it. The shares are so small that derivatives by the codes leave them out.
    """

    sizes: Floats

    def forward(self, lines: Floats, timing: Timing) -> Floats:
        if not self.sizes.any():
            return lines
        return filtering.with_tails(lines, self.sizes, timing.step_us / TAIL_TIMES_US)

    def outstanding_v(self, lines: Floats, timing: Timing) -> Floats:
        """[channel]: what they still add at the end. The ions follow it, so it is no motion."""
        if not self.sizes.any():
            return np.zeros(len(self.sizes))
        arrived = timing.tail_weights @ (lines[:, lines.shape[1] // 2] - lines[0, 0])
        return np.asarray(np.sum(self.sizes.T * (arrived - (lines[-1, -1] - lines[0, 0])), axis=0))


@dataclass(frozen=True, eq=False)
class Chain:
    converter: Converter
    hold: ZeroOrderHold
    filters: Filters
    tails: SlowTails

    @classmethod
    def of(cls, hardware: Hardware) -> "Chain":
        ones = np.ones(len(hardware.channels))
        bits, bow, tails = (np.zeros((len(ones), n)) for n in (hardware.dac.bits, 2, TAILS))
        return cls(
            Converter(hardware, ones, 0 * ones, bits, bow),
            ZeroOrderHold(hardware, 0 * ones),
            Filters(tuple(hardware.filters), ones),
            SlowTails(tails),
        )

    @cached_property
    def at_each_clock_phase(self) -> list["Chain"]:
        return [replace(self, hold=hold) for hold in self.hold.at_each_phase()]

    def forward(self, codes: Floats | Integers, timing: Timing) -> Floats:
        held = self.hold.forward(codes, self.converter.forward(codes), timing)
        return self.tails.forward(self.filters.forward(held, timing), timing)

    def transposed(self, blocks: Iterable[Floats], timing: Timing) -> Floats:
        """From sensitivities to the lines, to those to the codes [sample, channel, row]."""
        by_held = self.filters.transposed(blocks, timing)
        return self.converter.transposed(self.hold.transposed(by_held, timing))
