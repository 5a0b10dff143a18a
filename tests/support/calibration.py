"""The lab that the tests of a calibration describe."""

from dataclasses import replace

import electrodes
from dxcore import CoolingRequest
from electrodes import (
    CalibrationSetup,
    Hardware,
    Rf,
    Rig,
    hoa2,
)

DAC = electrodes.dac(period_ns=200, noise_nv_per_rthz=8)
HARDWARE = Hardware.plain(DAC, hoa2().driven, electrodes.rc([150, 400]))
RIG = Rig(hoa2(), HARDWARE, Rf(), CoolingRequest().ions, heating_quanta_per_s=300)
SETUP = CalibrationSetup(RIG, park=True)


def with_hardware(dac=DAC, line=(150, 400), **more):
    return replace(RIG, hardware=Hardware.plain(dac, hoa2().driven, electrodes.rc(line)), **more)
