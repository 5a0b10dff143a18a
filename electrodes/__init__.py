"""From a cooling protocol to the integer codes that a DAC plays on a real trap.

Start with `design_waveform`. What this module exports is the public interface; the rest is private.
"""

from electrodes.calibration.calibration import Calibration, calibrate
from electrodes.calibration.counts import Counts
from electrodes.calibration.log import Experiment, check_result
from electrodes.calibration.measurements import Result
from electrodes.calibration.model import (
    OPTIONAL_MEASUREMENTS,
    CalibrationOptions,
    CalibrationSetup,
    Precisions,
)
from electrodes.calibration.probes import Probe
from electrodes.calibration.report import Finding
from electrodes.calibration.sidebands import Laser, Pulse
from electrodes.calibration.simulated import SimulatedLab
from electrodes.calibration.state import Milestone
from electrodes.calibration.statics import Hold
from electrodes.calibration.trials import Play
from electrodes.design.ideal import IdealDesign, design_ideal
from electrodes.design.search import design_on, design_waveform
from electrodes.drive import drive_for
from electrodes.errors.budget import ErrorBudget, Limit
from electrodes.errors.ensembles import tolerable_kinds
from electrodes.errors.kinds import ERROR_KINDS, ErrorKind, KnownErrors
from electrodes.errors.simulation import Replay, Scenario
from electrodes.hardware.channel_map import MapRow, format_map, parse_map
from electrodes.hardware.channels import Channel, Hardware
from electrodes.hardware.dacs import Dac, Spur
from electrodes.hardware.event_queue import DMA_EVENT_NS, EventQueue
from electrodes.hardware.filters import (
    LineFilter,
    butterworth,
    in_series,
    poles_and_zeros,
    rc,
    rc_ladder,
)
from electrodes.hardware.presets import DAC_PRESETS, dac
from electrodes.hardware.segments import shuttler_schedule
from electrodes.hardware.splines import Splines
from electrodes.hardware.step_response import StepFit, cutoff_warnings, fit_step_response
from electrodes.importers.capability import Capability, capability
from electrodes.importers.contents import Layout
from electrodes.importers.importing import (
    FIT_VERSION,
    ImportedTrap,
    fit_warnings,
    import_trap,
    read_layout,
)
from electrodes.importers.options import MAX_UPLOAD_BYTES, ImportOptions, PseudopotentialScale
from electrodes.importers.scans.scan import Scan, ScanOptions, read_scan
from electrodes.importers.scope.clipping import check_not_clipped
from electrodes.importers.scope.trace import Trace, check_trace, read_trace
from electrodes.importers.text import decode_text
from electrodes.motion.verdict import Trajectory, Verdict
from electrodes.rig import Rf, Rig
from electrodes.trap.basis import Basis, FitErrors
from electrodes.trap.frames import seen_from, whole_trap
from electrodes.trap.hoa2 import HOA2_GEOMETRY, hoa2
from electrodes.voltages.ends import Zones
from electrodes.voltages.meeting import seen_between
from electrodes.voltages.ramps import Ramps
from electrodes.waveform import Attempt, Waveform

__all__ = [
    "DAC_PRESETS",
    "DMA_EVENT_NS",
    "ERROR_KINDS",
    "FIT_VERSION",
    "HOA2_GEOMETRY",
    "MAX_UPLOAD_BYTES",
    "OPTIONAL_MEASUREMENTS",
    "Attempt",
    "Basis",
    "Calibration",
    "CalibrationOptions",
    "CalibrationSetup",
    "Capability",
    "Channel",
    "Counts",
    "Dac",
    "ErrorBudget",
    "ErrorKind",
    "EventQueue",
    "Experiment",
    "Finding",
    "FitErrors",
    "Hardware",
    "Hold",
    "IdealDesign",
    "ImportOptions",
    "ImportedTrap",
    "KnownErrors",
    "Laser",
    "Layout",
    "Limit",
    "LineFilter",
    "MapRow",
    "Milestone",
    "Play",
    "Precisions",
    "Probe",
    "PseudopotentialScale",
    "Pulse",
    "Ramps",
    "Replay",
    "Result",
    "Rf",
    "Rig",
    "Scan",
    "ScanOptions",
    "Scenario",
    "SimulatedLab",
    "Splines",
    "Spur",
    "StepFit",
    "Trace",
    "Trajectory",
    "Verdict",
    "Waveform",
    "Zones",
    "butterworth",
    "calibrate",
    "capability",
    "check_not_clipped",
    "check_result",
    "check_trace",
    "cutoff_warnings",
    "dac",
    "decode_text",
    "design_ideal",
    "design_on",
    "design_waveform",
    "drive_for",
    "fit_step_response",
    "fit_warnings",
    "format_map",
    "hoa2",
    "import_trap",
    "in_series",
    "parse_map",
    "poles_and_zeros",
    "rc",
    "rc_ladder",
    "read_layout",
    "read_scan",
    "read_trace",
    "seen_between",
    "seen_from",
    "shuttler_schedule",
    "tolerable_kinds",
    "whole_trap",
]
