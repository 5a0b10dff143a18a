"""The lab's side: which DAC output reaches which electrodes, through what, within which limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dxcore.errors import DesignError, require_between
from dxcore.units import Floats, Integers
from electrodes.hardware.dacs import Dac
from electrodes.hardware.filters import LineFilter, in_series

MAX_CHANNELS = 112
SPARE_CODES = 2  # what a design keeps clear of every limit, for the rounding that follows

_FEWEST_CODES = 300  # fewer leave the refinement and the rounding no room


@dataclass(frozen=True)
class Channel:
    """One DAC output and the electrodes on its wire.

    Args:
        number: The DAC's output, from 0.
        electrodes: Their names in the basis.
        filter: All that lies between the output and them. Default: nothing.
        gain: The channel puts out this times the DAC's nominal volts, plus `offset_v`.
        offset_v: What it puts out for a nominal 0 V.
        min_v: The least that it may put out, before the filter.
        max_v: The most, likewise.
        slew_v_per_us: The largest step between two samples, over the period.
    """

    number: int
    electrodes: tuple[str, ...]
    filter: LineFilter = field(default_factory=LineFilter)
    gain: float = 1.0
    offset_v: float = 0.0
    min_v: float = -math.inf
    max_v: float = math.inf
    slew_v_per_us: float = math.inf

    @property
    def name(self) -> str:
        return "+".join(self.electrodes)


@dataclass(frozen=True)
class Hardware:
    """A DAC and its channels. `Hardware.plain(dac, electrodes, filter)` makes one for each.

    Args:
        dac: From `dac`.
        channels: From 2 to 112, in the order of the codes' columns.
        background_v: Fixed voltages by the name of an electrode. All others are grounded.
    """

    dac: Dac
    channels: tuple[Channel, ...]
    background_v: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        two = "It takes two channels to set the ions' distance and their frequency."
        require_between("wiring.electrodes", len(self.channels), 2, MAX_CHANNELS, two)
        self.dac.check_channels([channel.number for channel in self.channels])
        for channel in self.channels:
            where = f"wiring.lines.{channel.electrodes[0]}"
            require_between(f"{where}.gain", abs(channel.gain), 0.01, 100, "That is its size.")
            require_between(f"{where}.offset_v", channel.offset_v, -100, 100)
            require_between(f"{where}.slew_v_per_us", channel.slew_v_per_us, 1e-4, math.inf)
        for channel, low, high in zip(self.channels, *self.code_range, strict=True):
            if not high - low >= _FEWEST_CODES:
                raise DesignError(
                    f"wiring.lines.{channel.electrodes[0]}.max_v",
                    f"the DAC has under {_FEWEST_CODES} codes between {channel.min_v:g} and "
                    f"{channel.max_v:g} V. Widen the limits, or hold the electrode fixed in "
                    "wiring.background_v.",
                )

    @classmethod
    def plain(
        cls, dac: Dac, electrodes: tuple[str, ...], line_filter: LineFilter | None = None
    ) -> "Hardware":
        """One channel for each electrode, numbered from 0, all with the same filter."""
        line = line_filter or LineFilter()
        return cls(dac, tuple(Channel(n, (name,), line) for n, name in enumerate(electrodes)))

    @property
    def period_us(self) -> float:
        return self.dac.period_ns * 1e-3

    @cached_property
    def filters(self) -> list[LineFilter]:
        """All that lies between each channel's codes and its electrodes."""
        whole = {
            each: in_series(self.dac.stage, each) for each in {c.filter for c in self.channels}
        }
        return [whole[channel.filter] for channel in self.channels]

    def noise_density(self, frequency_mhz: Floats) -> Floats:
        """The one-sided density [frequency, channel] on the electrodes, in V^2 per MHz."""
        return self.dac.noise_density(frequency_mhz)[:, None] * self.passed(frequency_mhz)

    def passed(self, frequency_mhz: Floats) -> Floats:
        """[frequency, channel]: the share of the noise's power that reaches the electrodes."""
        passed = {
            f: np.abs(f.response(frequency_mhz)) ** 2 for f in {c.filter for c in self.channels}
        }
        return np.column_stack([passed[channel.filter] for channel in self.channels])

    def volts(self, codes: Integers | Floats) -> Floats:
        """What codes [..., channel] put out."""
        return self._each("gain") * self.dac.volts(codes) + self._each("offset_v")

    def exact_codes(self, volts: Floats) -> Floats:
        """The codes, not yet whole, that would put out these volts [..., channel]."""
        return (volts - self._each("offset_v")) / self.volts_per_code + self.dac.zero_code

    @cached_property
    def volts_per_code(self) -> Floats:
        return self._each("gain") / self.dac.codes_per_volt

    @cached_property
    def code_range(self) -> tuple[Floats, Floats]:
        """Each channel's lowest and highest code within the DAC's range and its own limits."""
        low, high = (self.exact_codes(self._each(limit)) for limit in ("min_v", "max_v"))
        inverting = self.volts_per_code < 0
        return (
            np.maximum(np.ceil(np.where(inverting, high, low)), self.dac.lowest_code),
            np.minimum(np.floor(np.where(inverting, low, high)), self.dac.highest_code),
        )

    @cached_property
    def volt_range(self) -> tuple[Floats, Floats]:
        ends = self.volts(np.stack(self.code_range))
        return ends.min(axis=0), ends.max(axis=0)

    @cached_property
    def largest_step_v(self) -> Floats:
        """How far each channel may move from one sample to the next."""
        return self._each("slew_v_per_us") * self.period_us

    def allows(self, volts: Floats, spare_codes: float = 0.0) -> bool:
        """Whether samples [sample, channel] keep every voltage and slew limit."""
        low, high = self.volt_range
        spare = spare_codes * np.abs(self.volts_per_code)
        steps = np.abs(np.diff(volts, axis=0)) <= self.largest_step_v - 2 * spare
        inner = volts[1:-1]
        return bool(np.all((inner >= low + spare) & (inner <= high - spare)) and steps.all())

    def _each(self, name: str) -> Floats:
        if name not in self._settings:
            self._settings[name] = np.array([getattr(each, name) for each in self.channels], float)
        return self._settings[name]

    @cached_property
    def _settings(self) -> dict[str, Floats]:
        return {}
