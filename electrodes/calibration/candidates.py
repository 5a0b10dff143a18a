"""The waveforms of a calibration: the first, and the one for the lab as the holds found it."""

import contextlib
from dataclasses import replace

import numpy as np

from dxcore import CoolingRequest, DesignError
from dxcore.constraints import inner_distance_for
from dxcore.progress import Progress, silent
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import LabModel
from electrodes.calibration.settling import with_tail
from electrodes.calibration.state import CalibrationSetup, State, ends_of
from electrodes.design.optimisation import Candidate, describe, player_for
from electrodes.design.search import find_candidate
from electrodes.hardware.programs import SampleProgram
from electrodes.motion.verdict import Start, judge
from electrodes.rig import Rig
from electrodes.voltages.sampling import MappedProtocol
from electrodes.waveform import Waveform

# Against 1.05 d_c, this takes a third longer and is a hundred times less touchy about the lines.
_INNER_DISTANCE_DC = 1.2
_HEADROOM = 0.05  # of each channel's range, at either end


def model_of(setup: CalibrationSetup, draft: Candidate) -> LabModel:
    player = player_for(setup.rig, draft.protocol, np.array(draft.positions_um)).coarse()
    return LabModel(player, setup.request.goal, setup.options)


def first_draft(setup: CalibrationSetup, rig: Rig, progress: Progress) -> Candidate:
    """The waveform that is easiest to calibrate, of those that the request leaves open.

    That is a smooth one, with the ions a little further apart and some volts to spare.
    """
    request, hardware, ends = setup.request, rig.hardware, ends_of(setup)
    if request.inner_is_free and not request.duration_us:
        low, high = hardware.volt_range
        spare = _HEADROOM * (high - low) * (request.beta_is_free and not setup.ramps)
        limits = zip(hardware.channels, low + spare, high - spare, strict=True)
        channels = tuple(replace(c, min_v=least, max_v=most) for c, least, most in limits)
        roomy = replace(rig, hardware=replace(hardware, channels=channels))
        inner = inner_distance_for(request.beta_share or 1.0, _INNER_DISTANCE_DC)
        with contextlib.suppress(DesignError):
            wider = replace(request, inner_distance_dc=inner)
            return find_candidate(roomy, wider, ends, progress, smooth=True).candidate
    with contextlib.suppress(DesignError):
        return find_candidate(rig, request, ends, progress, smooth=True).candidate
    return find_candidate(rig, request, ends, progress).candidate


def samples_for(setup: CalibrationSetup, model: LabModel, state: State) -> MappedProtocol:
    """The draft's protocol on the lab as it is now believed to be, or else as it is described."""
    protocol = state.draft.protocol
    try:
        return ends_of(setup).sample(
            model.measured(model.rig, state.belief.mean), protocol, model.goal
        )
    except DesignError:
        return ends_of(setup).sample(
            model.measured(model.rig, state.prior.mean), protocol, model.goal
        )


def redesigned(
    setup: CalibrationSetup, draft: Candidate, belief: Gaussian, random: np.random.Generator
) -> Candidate:
    """The same setting if the measured lab can play it, and else the first that it can."""
    rig = model_of(setup, draft).measured(setup.rig, belief.mean)
    try:
        request = _pinned(setup.request, draft)
        draft = find_candidate(rig, request, ends_of(setup), silent, smooth=True).candidate
    except DesignError:
        draft = first_draft(setup, rig, silent)
    codes = with_tail(model_of(setup, draft), belief, draft.program.codes, random)
    return replace(draft, program=SampleProgram(codes.astype(float)))


def finished(setup: CalibrationSetup, rig: Rig, draft: Candidate) -> Waveform:
    """With its verdict and its budget on `rig`."""
    player, goal = player_for(rig, draft.protocol, np.array(draft.positions_um)), setup.request.goal
    start = Start(goal.initial_quanta, goal.coolant_quanta)
    verdict = judge(player, draft.program.codes, player.rig.conditions, start)
    if not np.isfinite(verdict.hot_quanta):
        raise DesignError(
            "calibration", "its best codes lose an ion in the lab as it was measured."
        )
    return describe(rig, draft, verdict, goal)


def _pinned(request: CoolingRequest, draft: Candidate) -> CoolingRequest:
    c = draft.protocol.constraints
    inner = None if request.inner_distance_um else c.inner_distance_dc
    return replace(
        request,
        beta_max_n_per_m3=c.beta_max_n_per_m3,
        axial_frequency_mhz=None,
        beta_share=c.beta_share,
        inner_distance_dc=inner,
    )
