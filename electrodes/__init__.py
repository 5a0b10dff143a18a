"""From a cooling protocol to the integer codes that a DAC plays on a real trap.

Start with `design_waveform`. What this module exports is the public interface; the rest is private.
"""

from electrodes.basis import Basis
from electrodes.budget import ErrorBudget
from electrodes.dacs import DAC_PRESETS, Dac, dac
from electrodes.filters import LineFilter, butterworth, poles_and_zeros, rc, rc_ladder
from electrodes.hardware import Channel, Hardware
from electrodes.hoa2_model import hoa2
from electrodes.planning import design_waveform
from electrodes.playback import Scenario
from electrodes.ramps import Ramps
from electrodes.rig import Rf, Rig
from electrodes.simulation import Replay
from electrodes.step_response import fit_step_response
from electrodes.verdict import Trajectory, Verdict
from electrodes.waveform import Waveform

__all__ = [
    "DAC_PRESETS",
    "Basis",
    "Channel",
    "Dac",
    "ErrorBudget",
    "Hardware",
    "LineFilter",
    "Ramps",
    "Replay",
    "Rf",
    "Rig",
    "Scenario",
    "Trajectory",
    "Verdict",
    "Waveform",
    "butterworth",
    "dac",
    "design_waveform",
    "fit_step_response",
    "hoa2",
    "poles_and_zeros",
    "rc",
    "rc_ladder",
]
