"""The slow way from a waveform's first sample to wells that lie along its course, and back."""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from dxcore.units import Integers
from electrodes.calibration.model import LabModel
from electrodes.calibration.prediction import slowest_us
from electrodes.hardware.channels import SPARE_CODES
from electrodes.hardware.programs import Program, SampleProgram
from electrodes.hardware.segments import native, shortest_us
from electrodes.voltages.sampling import MappedProtocol
from electrodes.voltages.transport import eased

_CYCLES, _SETTLING = 25, 6  # An approach lasts so many motional cycles and time constants.
_CUBICS = 7  # On a spline DAC, it lasts long enough for so many segments.
_SLOWER = 3  # It takes so many times as long as the waveform does, and so keeps its slew limits.


class Approach:
    """`course` gives the electrodes' voltages at any sample, which need not be whole."""

    def __init__(self, model: LabModel, mapped: MappedProtocol) -> None:
        self.hardware, self.omega = model.rig.hardware, model.player.axial_omega
        self.course = CubicSpline(np.arange(len(mapped.course)), mapped.course)

    def ways(self, end: float, codes: Integers) -> list[Program]:
        """To `codes` near the sample `end`, and back. There are none if they exceed a limit."""
        hardware = self.hardware
        duration = max(
            _CYCLES * 2 * math.pi / self.omega,
            _SETTLING * slowest_us(hardware),
            _SLOWER * end * hardware.period_us,
        )
        if hardware.dac.plays_splines:
            duration = max(duration, shortest_us(hardware, _CUBICS))
        count = math.ceil(duration / hardware.period_us)
        done = eased(np.arange(count + 1) / count)
        volts = self.course(done * end) + done[:, None] * (hardware.volts(codes) - self.course(end))
        there = SampleProgram(hardware.exact_codes(volts))
        length, back = hardware.dac.padded_length(count + 1), SampleProgram(there.parameters[::-1])
        ways = [
            native(hardware, e, self.omega).quantise().held_until(length) for e in (there, back)
        ]
        return ways if all(each.keeps_limits(hardware, SPARE_CODES) for each in ways) else []
