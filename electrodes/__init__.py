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
from electrodes.traps.capability import Capability, capability
from electrodes.traps.importing import ImportedTrap, import_trap
from electrodes.traps.options import ImportOptions
from electrodes.verdict import Trajectory, Verdict
from electrodes.waveform import Waveform

__all__ = [
    "DAC_PRESETS",
    "Basis",
    "Capability",
    "Channel",
    "Dac",
    "ErrorBudget",
    "Hardware",
    "ImportOptions",
    "ImportedTrap",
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
    "capability",
    "dac",
    "design_waveform",
    "fit_step_response",
    "hoa2",
    "import_trap",
    "poles_and_zeros",
    "rc",
    "rc_ladder",
]
