"""Predistortion: invert the hold and the filter, so that the electrodes follow given voltages."""

import math
from functools import cached_property

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import BSpline

from dxcore.units import Floats
from electrodes.hardware.chain import Chain
from electrodes.hardware.channels import Hardware
from electrodes.hardware.programs import Program, project

_BANDWIDTH = 10  # The ions ignore what lies above this many axial frequencies, so it is cut off.
_MOST_GAIN = 1e4  # The inverse filter amplifies by at most this factor.
_GUARD = 64  # At least this many zeros on each side keep the FFT from wrapping around.
_NODES_PER_CYCLE = 16  # The spline's images are then 100 times weaker than a correction.


class Compensator:
    """The inverse of each channel's hold and filter, for programs with the layout of `program`.

    With `every` above 1 it works on so many times fewer `nodes` than there are cycles, and
    interpolates them.
    """

    def __init__(
        self, chain: Chain, program: Program, axial_frequency_mhz: float, every: int = 1
    ) -> None:
        hardware, self._settings = chain.converter.hardware, (chain, program, axial_frequency_mhz)
        samples, self._volts_per_code = program.cycles, hardware.volts_per_code
        period, count = every * hardware.period_us, math.ceil((samples - 1) / every) + 1
        self.nodes = np.minimum(every * np.arange(count), samples - 1)
        free = sparse.diags_array(program.free.astype(float))
        self._parameters = (free @ program.inverse @ _spline(samples, count, every)).tocsr()
        tails = (math.ceil(margin / every) for margin in margins(hardware, samples))
        guard = max(_GUARD, math.ceil(1 / (axial_frequency_mhz * period)), *tails)
        self._samples, self._length = count, fft.next_fast_len(count + 2 * guard, real=True)
        frequency = fft.rfftfreq(self._length, period)
        response = chain.filters.response(frequency)
        response *= np.sinc(frequency * period)[:, None] ** (4 if every > 1 else 1)
        taper = np.exp(-((frequency / (_BANDWIDTH * axial_frequency_mhz)) ** 8))[:, None]
        self._gain = taper * response.conj() / np.maximum(np.abs(response), 1 / _MOST_GAIN) ** 2

    @cached_property
    def thinned(self) -> "Compensator":
        """For smooth corrections, which need far fewer nodes than a fast DAC has samples."""
        chain, program, frequency = self._settings
        every = int(1 / (_NODES_PER_CYCLE * frequency * chain.converter.hardware.period_us))
        return Compensator(chain, program, frequency, every) if every > 1 else self

    def apply(self, change: Floats) -> Floats:
        """The change of the parameters, for a change [node, channel] of the electrodes' volts."""
        out = self._filtered(change, self._gain)
        out[[0, -1]] = 0
        return np.asarray(self._parameters @ out / self._volts_per_code)

    def by_node(self, by_cycle: Floats) -> Floats:
        """From derivatives [cycle, ...] by the codes, to those by the codes at the nodes."""
        return project(self._settings[1].transposed(by_cycle), self._parameters)

    def transposed(self, by_node: Floats) -> Floats:
        """From derivatives [node, row, channel] by those codes, to those by the wanted volts."""
        inner = by_node / self._volts_per_code
        inner[[0, -1]] = 0
        return self._filtered(inner, self._gain.conj()[:, None])

    def _filtered(self, values: Floats, gain: Floats) -> Floats:
        spectrum = fft.rfft(values, self._length, axis=0)
        spectrum *= gain
        return np.asarray(fft.irfft(spectrum, self._length, axis=0)[: self._samples])


def _spline(samples: int, nodes: int, every: int) -> sparse.csr_array:
    if every == 1:
        return sparse.eye_array(samples, format="csr")
    basis = BSpline.design_matrix(np.arange(samples) / every, np.arange(-3.0, nodes + 3), 3)
    return basis[:, 1:-1].tocsr()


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
