"""How many segments a spline DAC can play, and when they should begin.

A Shuttler is limited by ARTIQ's event queue. A segment takes nine events for each channel and one
for its trigger. Either all of them are queued before the first trigger, or DMA must write each
segment's while the one before it plays. A PDQ is limited by its memory, and by the time that it
takes to read a line.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dxcore.units import Floats, Integers
from electrodes.hardware.channels import Hardware
from electrodes.hardware.dacs import Dac
from electrodes.hardware.programs import Program
from electrodes.hardware.splines import SplineProgram

# A Shuttler's call to set a channel takes so many cycles, each with one event. The next call may
# come one cycle after a trigger, and the next trigger so many cycles after the last call.
_CALL_CYCLES, _AFTER_TRIGGER, _BEFORE_TRIGGER = 9, 1, 18

FEWEST_CUBICS = 4  # Fewer cannot bring the ions together and part them.

_PDQ_WORDS = (8192, 6144, 6144)  # The three channels of a board have so much memory,
_FRAME_TABLE, _ENDING, _CUBIC = 32, 5, 11  # and these take so many words: a constant ends a frame.
_PDQ_SHORTEST = 12  # A line lasts at least so many cycles, in which the next cubic is read.
_LONGEST = 9_000  # Over more cycles, the last bit of a3 could move a curve by over two codes.
_SEGMENTS_PER_CYCLE = 3  # More in a motional cycle would gain nothing.
_GRID, _POINTS_PER_CELL = 120, 4  # Segments may begin at so many times, each with so many points.


@dataclass(frozen=True)
class SegmentLimits:
    """A program has up to `most` cubics, each of at least `shortest` cycles, and a constant."""

    most: float
    shortest: int

    def fitting(self, cycles: int) -> int:
        return int(min(self.most, (cycles - 1) // self.shortest))


def segment_limits(dac: Dac, outputs: list[int]) -> list[SegmentLimits]:
    """Each way in which this DAC can play on these outputs."""
    if dac.preset == "pdq":
        words = min(_PDQ_WORDS[output % len(_PDQ_WORDS)] for output in outputs)
        return [SegmentLimits((words - _FRAME_TABLE - _ENDING) // _CUBIC, _PDQ_SHORTEST)]
    # The first segment's calls are made beforehand, so only its trigger is in the queue.
    queued = (dac.event_queue.capacity - 2) // (_CALL_CYCLES * len(outputs) + 1)
    sustained = _sustained_cycles(dac, len(outputs))
    return [
        SegmentLimits(queued, _quickest_cycles(len(outputs))),
        SegmentLimits(math.inf, sustained),
    ]


def _quickest_cycles(channels: int) -> int:
    return _AFTER_TRIGGER + _CALL_CYCLES * channels + _BEFORE_TRIGGER


def _sustained_cycles(dac: Dac, channels: int) -> int:
    """An event's cost was measured on other devices, so this is rounded up to a microsecond."""
    writing_ns = (_CALL_CYCLES * channels + 1) * dac.event_queue.event_ns
    whole_us = math.ceil((writing_ns + _quickest_cycles(0) * dac.period_ns) / 1000)
    return max(_quickest_cycles(channels), whole_us * 1000 // dac.period_ns)


@dataclass(frozen=True)
class Schedule:
    """The cycles of a Shuttler's `calls` [segment, channel] for each segment after the first."""

    calls: Integers
    underflows: bool


def shuttler_schedule(dac: Dac, start_cycles: Sequence[int], channels: int) -> Schedule:
    """Each segment's calls are spread over the one before, since DMA falls behind a burst."""
    triggers = np.array(start_cycles)
    spacing = (np.diff(triggers) - _quickest_cycles(0)) // channels
    calls = triggers[:-1, None] + _AFTER_TRIGGER + np.outer(spacing, np.arange(channels))
    due = np.sort(np.append(np.add.outer(calls, np.arange(_CALL_CYCLES)), triggers))
    return Schedule(calls, dac.event_queue.first_underflow(dac.period_ns * due) is not None)


def limits_for(hardware: Hardware, cycles: int) -> SegmentLimits:
    """The way that fits the most cubics into so many cycles."""
    ways = segment_limits(hardware.dac, [each.number for each in hardware.channels])
    return max(ways, key=lambda each: (each.fitting(cycles), each.most))


def shortest_us(hardware: Hardware, cubics: int) -> float:
    """The least time in which the DAC plays so many."""
    ways = segment_limits(hardware.dac, [each.number for each in hardware.channels])
    return hardware.period_us * (
        1 + min(cubics * each.shortest for each in ways if each.most >= cubics)
    )


def native(
    hardware: Hardware, program: Program, omega: float, pull: Floats | None = None
) -> Program:
    """The program as the kind that this DAC plays, for ions that swing at `omega`.

    Its segments begin where they leave the least error of the force on the ions, if each channel
    has this `pull`.
    """
    if not hardware.dac.plays_splines:
        return program
    codes, limits = program.render(), limits_for(hardware, program.cycles)
    cycles = omega * hardware.period_us * len(codes) / math.tau
    wanted = max(math.ceil(_SEGMENTS_PER_CYCLE * cycles), math.ceil(len(codes) / _LONGEST))
    count = min(limits.fitting(len(codes)), wanted) if np.ptp(codes, axis=0).any() else 0
    starts = np.linspace(0, len(codes) - 1, count + 1).astype(np.int64)
    if 1 < count < min(wanted, _GRID // 4):
        starts = _best_starts(codes * (1 if pull is None else pull), limits, count, starts)
    return with_starts(hardware, starts, len(codes)).fitted_to(codes)


def with_starts(hardware: Hardware, starts: Integers, cycles: int) -> SplineProgram:
    """With every parameter at zero."""
    parameters = np.zeros((4 * len(starts) - 3, len(hardware.channels)))
    continuous = bool(np.isfinite(hardware.largest_step_v).any())
    return SplineProgram(parameters, hardware.dac.preset, starts, cycles, continuous)


def _best_starts(forces: Floats, limits: SegmentLimits, count: int, even: Integers) -> Integers:
    """By dynamic programming on a grid. The `even` ones serve if that is too coarse for any."""
    grid = np.linspace(0, len(forces) - 1, _GRID + 1).astype(np.int64)
    points = np.linspace(0, len(forces) - 1, _GRID * _POINTS_PER_CELL + 1).astype(int)
    curves, sizes, _ = np.linalg.svd(forces[points] - forces[0], full_matrices=False)
    curves, errors = (curves * sizes)[:, :6], np.full((_GRID + 1, _GRID + 1), np.inf)
    for cells in range(1, _GRID + 1):
        size = cells * _POINTS_PER_CELL + 1
        cubics = np.linalg.qr(np.vander(np.linspace(-1, 1, size), 4))[0]
        windows = sliding_window_view(curves, size, axis=0)[::_POINTS_PER_CELL]
        left = windows - windows @ cubics @ cubics.T
        errors[np.arange(len(windows)), np.arange(cells, _GRID + 1)] = np.sum(left**2, axis=(1, 2))
    lengths = grid - grid[:, None]
    errors[(lengths < limits.shortest) | (lengths > _LONGEST)] = np.inf
    least, choices = errors[0], []
    for _ in range(count - 1):
        choices.append(np.argmin(least[:, None] + errors, axis=0))
        least = np.min(least[:, None] + errors, axis=0)
    ends = [_GRID]
    for choice in reversed(choices):
        ends.append(choice[ends[-1]])
    return grid[[0, *ends[::-1]]] if np.isfinite(least[-1]) else even
