"""The one way from codes to the volts on the electrodes.

    codes -> Converter -> volts [sample, channel] -> Hold -> held [step, channel]
          -> Filters -> lines [step, node, channel]

Time runs in the integrator's steps, each with three nodes: its start, middle and end. Every stage
has its `forward` action and its `transposed`, which carries sensitivities back. Those have one more
axis, the last, with a row for each quantity. For every step at once they would not fit in the
processor's cache, so they travel in blocks of steps, the last block first.

A DAC that plays splines needs only another stage in place of `Hold`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dxcore.units import Floats, Integers
from electrodes.hardware import filtering
from electrodes.hardware.channels import Hardware
from electrodes.hardware.filters import LineFilter, discretise_all


@dataclass(frozen=True, eq=False)
class Timing:
    """Sample n begins with step `starts[n]`, and the last one is held until there are `steps`."""

    step_us: float
    starts: Integers
    steps: int


@dataclass(frozen=True, eq=False)
class Converter:
    """Codes to the DAC's outputs. `gain` and `offset_v` [channel] act beyond the described ones."""

    hardware: Hardware
    gain: Floats
    offset_v: Floats

    def forward(self, codes: Floats | Integers) -> Floats:
        return self.gain * self.hardware.volts(codes) + self.offset_v

    def transposed(self, by_volt: Floats) -> Floats:
        return by_volt * (self.gain * self.hardware.volts_per_code)[:, None]


@dataclass(frozen=True, eq=False)
class Hold:
    """Each sample stays until the next one is due."""

    period_ns: int

    def step_us(self, longest_us: float) -> float:
        """The longest step within the limit that has every edge on a boundary."""
        period = self.period_ns * 1e-3
        return period / math.ceil(period / longest_us)

    def timing(self, samples: int, step_us: float, wait_us: float) -> Timing:
        edges = np.arange(samples + 1) * round(self.period_ns * 1e-3 / step_us)
        return Timing(step_us, edges[:-1], int(edges[-1]) + round(wait_us / step_us))

    def forward(self, volts: Floats, timing: Timing) -> Floats:
        return np.repeat(volts, np.diff(timing.starts, append=timing.steps), axis=0)

    def transposed(self, blocks: Iterable[Floats], timing: Timing) -> Floats:
        by_volt, end = None, timing.steps
        for block in blocks:
            if by_volt is None:
                by_volt = np.zeros((len(timing.starts), *block.shape[1:]))
            end -= len(block)
            filtering.gather(block, end, timing.starts, by_volt)
        assert by_volt is not None
        return by_volt


@dataclass(frozen=True, eq=False)
class Filters:
    """Each channel's filter, settled at the start, with all its corners times `speed` [channel].

    If all are plain wires, a line is constant within a step, and one node stands for the three.
    """

    lines: tuple[LineFilter, ...]
    speed: Floats

    def forward(self, held: Floats, timing: Timing) -> Floats:
        if not self._order:
            return held[:, None]
        return filtering.forward(self._system(timing.step_us), held)

    def transposed(self, blocks: Iterable[Floats], timing: Timing) -> Iterator[Floats]:
        state = None
        for block in blocks:
            if state is None:
                state = np.zeros((len(self.lines), self._order, block.shape[-1]))
            if self._order:
                yield filtering.backward(self._system(timing.step_us), block, state)
            else:
                yield block[:, 0]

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
            self._systems[step_us] = discretise_all(self.lines, self.speed * step_us / 2)
        return self._systems[step_us]


@dataclass(frozen=True, eq=False)
class Chain:
    converter: Converter
    hold: Hold
    filters: Filters

    @classmethod
    def of(cls, hardware: Hardware) -> "Chain":
        ones = np.ones(len(hardware.channels))
        return cls(
            Converter(hardware, ones, 0 * ones),
            Hold(hardware.dac.period_ns),
            Filters(tuple(hardware.filters), ones),
        )

    def forward(self, codes: Floats | Integers, timing: Timing) -> Floats:
        return self.filters.forward(
            self.hold.forward(self.converter.forward(codes), timing), timing
        )

    def transposed(self, blocks: Iterable[Floats], timing: Timing) -> Floats:
        """From sensitivities to the lines, to those to the codes [sample, channel, row]."""
        by_held = self.filters.transposed(blocks, timing)
        return self.converter.transposed(self.hold.transposed(by_held, timing))
