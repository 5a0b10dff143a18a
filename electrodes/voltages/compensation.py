"""Undo the hold and the filter: which samples make the electrodes follow a wanted course."""

import math

import numpy as np
from scipy import fft

from dxcore.units import Floats
from electrodes.hardware.chain import Chain
from electrodes.hardware.channels import Hardware

_BANDWIDTH = 10  # in axial frequencies; the ions ignore the rest, and inverting it costs volts
_MOST_GAIN = 1e4
_GUARD = 64


class Compensator:
    """The inverse of each channel's hold and filter, for waveforms of one length."""

    def __init__(self, chain: Chain, samples: int, axial_frequency_mhz: float) -> None:
        hardware = chain.converter.hardware
        period = hardware.period_us
        guard = max(
            _GUARD, math.ceil(1 / (axial_frequency_mhz * period)), *margins(hardware, samples)
        )
        self._samples, self._length = samples, fft.next_fast_len(samples + 2 * guard, real=True)
        frequency = fft.rfftfreq(self._length, period)
        response = chain.filters.response(frequency)
        response *= np.sinc(frequency * period)[:, None]
        taper = np.exp(-((frequency / (_BANDWIDTH * axial_frequency_mhz)) ** 8))[:, None]
        self._gain = taper * response.conj() / np.maximum(np.abs(response), 1 / _MOST_GAIN) ** 2

    def apply(self, change: Floats) -> Floats:
        """The DAC's change [sample, channel] from its first sample, for the electrodes' change."""
        out = self._filtered(change, self._gain)
        out[[0, -1]] = 0
        return out

    def transposed(self, by_sample: Floats) -> Floats:
        """From sensitivities [sample, row, channel] to the DAC, to those to the wanted course."""
        inner = by_sample.copy()
        inner[[0, -1]] = 0
        return self._filtered(inner, self._gain.conj()[:, None])

    def _filtered(self, values: Floats, gain: Floats) -> Floats:
        spectrum = fft.rfft(values, self._length, axis=0)
        spectrum *= gain
        return np.asarray(fft.irfft(spectrum, self._length, axis=0)[: self._samples])


def margins(hardware: Hardware, samples: int) -> tuple[int, int]:
    """Samples to add before and after a protocol, beyond the fixed first and last.

    Undoing poles only takes derivatives. Undoing a zero has a tail: after the protocol for a
    stable one, and before it for one that stands for a delay.
    """
    zeros = [zero for line in hardware.filters for zero in line.zeros]

    def tail(side: int) -> int:
        rates = [side * zero.real for zero in zeros if side * zero.real >= 0]
        slowest = max(min(rates, default=math.inf), 1e-9)
        return min(samples // 2, math.ceil(6 / slowest / hardware.period_us))

    return tail(1), tail(-1)
