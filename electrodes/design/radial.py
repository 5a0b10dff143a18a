"""The band of radial frequencies in which a waveform must not drive the hot ion.

A real radial frequency is off by percent. An image of the waveform about a multiple of the sample
rate that misses the model's radial modes may well hit the real ones.
"""

import math

import numpy as np

from dxcore.units import Floats
from electrodes.errors.kinds import conditions_with
from electrodes.motion.playback import Codes, Player, Trial
from electrodes.rig import Rig

RADIAL_DOUBT = 0.025  # of the rf amplitude: a little more than a typical lab's error

_MOST_SIDEBANDS = 16
_SLIP_RADIANS = 2.5  # between neighbours, over the whole waveform


def radial_radians(rig: Rig, samples: int) -> float:
    """The hot ion's radial phase over so many samples."""
    return float(rig.secular_omegas[0] * samples * rig.hardware.period_us)


def radial_errors(rig: Rig, samples: int) -> Floats:
    """Relative errors of the radial frequency, so close that no resonance fits between them."""
    needed = math.ceil(RADIAL_DOUBT * radial_radians(rig, samples) / _SLIP_RADIANS)
    count = min(_MOST_SIDEBANDS, needed)
    return RADIAL_DOUBT * np.r_[-count:0, 1 : count + 1] / count


def detuned(rig: Rig, samples: int, initial_quanta: float) -> list[Trial]:
    """One trial for each frequency of the band; none if the trap's rf is not known."""
    errors = [] if rig.basis.axial_only else radial_errors(rig, samples).tolist()
    cases = (conditions_with(rig, {"rf_amplitude_error": error}) for error in errors)
    return [Trial(conditions, math.sqrt(initial_quanta)) for conditions in cases]


def worst_radial_quanta(player: Player, codes: Codes, initial_quanta: float) -> float:
    """The most that the hot ion's radial modes gain anywhere in the band."""
    trials = detuned(player.rig, len(codes), initial_quanta)
    return float(player.play(codes, trials).quanta[:, 0, 1:].sum(axis=1).max()) if trials else 0.0
