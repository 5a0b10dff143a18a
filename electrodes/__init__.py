"""From a cooling protocol to the integer codes that a DAC plays on a real trap.

Start with `design_waveform`. What this module exports is the public interface; the rest is private.
"""

from electrodes.design.ideal import IdealDesign, design_ideal
from electrodes.design.search import design_waveform
from electrodes.errors.budget import ErrorBudget
from electrodes.errors.kinds import ERROR_KINDS, ErrorKind
from electrodes.errors.simulation import Replay, Scenario
from electrodes.hardware.channels import Channel, Hardware
from electrodes.hardware.dacs import DAC_PRESETS, Dac, dac
from electrodes.hardware.filters import LineFilter, butterworth, poles_and_zeros, rc, rc_ladder
from electrodes.hardware.step_response import fit_step_response
from electrodes.importers.capability import Capability, capability
from electrodes.importers.importing import ImportedTrap, import_trap
from electrodes.importers.options import ImportOptions
from electrodes.motion.verdict import Trajectory, Verdict
from electrodes.rig import Rf, Rig
from electrodes.trap.basis import Basis
from electrodes.trap.hoa2 import hoa2
from electrodes.voltages.ramps import Ramps
from electrodes.waveform import Attempt, Waveform

__all__ = [
    "DAC_PRESETS",
    "ERROR_KINDS",
    "Attempt",
    "Basis",
    "Capability",
    "Channel",
    "Dac",
    "ErrorBudget",
    "ErrorKind",
    "Hardware",
    "IdealDesign",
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
    "design_ideal",
    "design_waveform",
    "fit_step_response",
    "hoa2",
    "import_trap",
    "poles_and_zeros",
    "rc",
    "rc_ladder",
]
