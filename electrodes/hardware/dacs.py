"""DACs, which play samples or splines. Volts become integer codes here and nowhere else."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from dxcore.errors import DesignError, require_between
from dxcore.units import Floats, Integers
from electrodes.hardware.event_queue import EventQueue
from electrodes.hardware.filters import LineFilter

MAX_SAMPLES = 100_000
MAX_PERIOD_NS = 100_000


@dataclass(frozen=True)
class Board:
    """What is published of a board's analogue side: its output `stage`, and its white noise in
    nV per root hertz, one-sided, before and after that stage.
    """

    stage: LineFilter
    noise_before: float
    noise_after: float


@dataclass(frozen=True)
class Spur:
    """A sine on every channel, such as a switching supply leaves. Its phases are independent."""

    frequency_khz: float
    rms_uv: float

    def __post_init__(self) -> None:
        require_between("dac.spurs.frequency_khz", self.frequency_khz, 1e-3, 1e4)
        require_between("dac.spurs.rms_uv", self.rms_uv, 0, 1e5)


@dataclass(frozen=True)
class Dac:
    """A device and its sample period. It puts out (code - zero_code) / codes_per_volt.

    Periods run from `shortest_period_ns` in steps of `period_step_ns`. A serial device needs
    `ns_per_channel` for each channel in use, and its driver `ns_per_sample` more. A device with
    banks of `bank_size` outputs needs `shared_bank_period_ns` once two outputs of a bank are in
    use. A waveform has at least `min_samples`, and a multiple of `sample_step`. With a `latch_ns`,
    the outputs change only on the ticks of a clock with that period.

    `output_stage` "published" puts the `board`'s stage before each channel's filter.
    `noise_nv_per_rthz` is white noise where it enters that filter, in place of the board's.
    `event_spreading` and `dma_event_ns` describe the `event_queue` of an ARTIQ crate.

    One that `plays_splines` has its clock cycle as its period. If a clock's period is no whole
    number of nanoseconds, each sample is a `repeat` of so many of the device's. `spurs` enter each
    channel where the noise does.
    """

    preset: str
    description: str
    period_ns: int
    shortest_period_ns: int
    period_step_ns: int = 1
    channel_count: int = 32
    bits: int = 16
    limit_v: float = 10.0
    codes_per_volt: float = 3276.8
    zero_code: int = 0
    lowest_code: int = -32768
    highest_code: int = 32767
    max_samples: int = MAX_SAMPLES
    min_samples: int = 1
    sample_step: int = 1
    ns_per_channel: int = 0
    bank_size: int = 1
    shared_bank_period_ns: int = 0
    adjustable: bool = False
    caution: str = ""  # what a waveform for it has to assume
    ns_per_sample: int = 0
    latch_ns: float = 0.0
    rtio_clock_mhz: int | None = None
    board: Board | None = None
    output_stage: str | None = None
    noise_nv_per_rthz: float | None = None
    event_spreading: bool = False
    dma_event_ns: float | None = None
    plays_splines: bool = False
    longest_period_ns: int = MAX_PERIOD_NS
    repeat: int = 1
    spurs: tuple[Spur, ...] = ()

    @property
    def clock_ns(self) -> float:
        """How long each of the device's own samples lasts."""
        return self.period_ns if self.repeat == 1 else self.period_ns / self.repeat

    @property
    def event_queue(self) -> EventQueue:
        return EventQueue(self.event_spreading, self.dma_event_ns or EventQueue.event_ns)

    @property
    def stage(self) -> LineFilter:
        """What lies between the codes and each channel's own filter."""
        return self.board.stage if self.board and self.output_stage else LineFilter()

    def noise_density(self, frequency_mhz: Floats) -> Floats:
        """The one-sided density that enters each channel's own filter, in V^2 per MHz."""
        before, after = 0.0, self.noise_nv_per_rthz or 0.0
        if self.board and self.noise_nv_per_rthz is None:
            before, after = self.board.noise_before, self.board.noise_after
        return np.asarray(
            1e-12 * (np.abs(before * self.stage.response(frequency_mhz)) ** 2 + after**2)
        )

    @property
    def clock_phases(self) -> int:
        """In how many ways the samples can fall between the latch's ticks."""
        return (Fraction(self.period_ns) / Fraction(self.latch_ns or 1)).denominator

    @property
    def edge_grid_ns(self) -> float:
        """Every edge is a multiple of this after the first."""
        return self.latch_ns if self.clock_phases > 1 else self.period_ns

    def edges_ns(self, samples: int, phase: int = 0) -> Floats:
        """When each sample begins and the last one ends, from the first on."""
        ticks = (
            self.period_ns / self.edge_grid_ns * np.arange(samples + 1) + phase / self.clock_phases
        )
        ticks = np.ceil(ticks - 1e-6)
        return np.asarray(self.edge_grid_ns * (ticks - ticks[0]))

    def binary(self, codes: ArrayLike) -> Integers:
        """The nearest codes in offset binary, as the converter's switches have them."""
        return np.asarray(np.rint(codes) - self.zero_code + 2 ** (self.bits - 1), np.int64)

    def volts(self, codes: ArrayLike) -> Floats:
        return np.asarray((np.asarray(codes) - self.zero_code) / self.codes_per_volt)

    def codes(self, volts: ArrayLike, field: str = "volts") -> Integers:
        """The nearest codes. A voltage beyond the range is refused, never clipped or wrapped."""
        wanted = np.asarray(volts, float)
        with np.errstate(over="ignore"):
            codes = np.rint(wanted * self.codes_per_volt) + self.zero_code
        outside = ~((codes >= self.lowest_code) & (codes <= self.highest_code))
        if outside.any():
            low, high = self.volts([self.lowest_code, self.highest_code])
            raise DesignError(
                field,
                f"{wanted[outside].flat[0]:.7g} V is outside the range of the {self.preset} DAC: "
                f"use {low:.7g} to {high:.7g} V.",
            )
        return np.asarray(codes, np.int64)

    @property
    def lacks_spreading(self) -> bool:
        """Whether it is a Shuttler that could play far shorter segments with event spreading."""
        return self.preset == "shuttler" and not self.event_spreading

    def padded_length(self, samples: int) -> int:
        """The length at which the device can play this many samples."""
        step = self.sample_step // math.gcd(self.sample_step, self.repeat)
        length = step * math.ceil(max(samples, self.min_samples / self.repeat) / step)
        if length > self.max_samples:
            remedy = "a quicker protocol" if self.plays_splines else "a longer period"
            raise DesignError(
                "duration_us" if self.plays_splines else "dac.period_ns",
                f"the waveform needs {length} samples of {self.period_ns} ns, above the limit of "
                f"{self.max_samples} for the {self.preset} DAC. Use {remedy}.",
            )
        return length

    def shortest_period_for(self, channels: Sequence[int]) -> int:
        serial = self.ns_per_channel * len(channels) + self.ns_per_sample
        return max(self._least_accepted_ns(channels), serial)

    def _least_accepted_ns(self, channels: Sequence[int]) -> int:
        """Without the driver's overhead: a period that lacks only that gets a warning."""
        banks = Counter(channel // self.bank_size for channel in channels)
        shared = self.shared_bank_period_ns if max(banks.values(), default=0) > 1 else 0
        return max(self.shortest_period_ns, self.ns_per_channel * len(channels), shared)

    def check_channels(self, channels: Sequence[int]) -> None:
        """Refuse outputs that the device lacks, or cannot update within its period."""
        if len(set(channels)) > self.channel_count:
            raise DesignError(
                "wiring.channels",
                f"these electrodes need {len(set(channels))} outputs, and the {self.preset} DAC "
                f"has {self.channel_count}. Join those that face each other across the axis in "
                "wiring.joined, or drive fewer.",
            )
        for channel, uses in Counter(channels).items():
            if uses > 1:
                raise DesignError(
                    "wiring.channels",
                    f"channel {channel} is used twice. Give each electrode its own, or list "
                    "electrodes that share a wire in wiring.joined.",
                )
            if not 0 <= channel < self.channel_count:
                raise DesignError(
                    "wiring.channels",
                    f"the {self.preset} DAC has no channel {channel}: it counts from 0 to "
                    f"{self.channel_count - 1}. Renumber the channels, drive fewer electrodes, or "
                    "join some in wiring.joined.",
                )
        needed = self.shortest_period_for(channels)
        if self.period_ns < self._least_accepted_ns(channels):
            remedy = (
                "drive fewer channels"
                if self.ns_per_channel
                else f"only one output in each bank of {self.bank_size}"
            )
            raise DesignError(
                "dac.period_ns",
                f"{self.period_ns} ns is too short for these {len(channels)} channels of the "
                f"{self.preset} DAC. Use at least {needed} ns, or {remedy}.",
            )
