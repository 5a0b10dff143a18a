"""The candidate waveforms of a calibration: the first, and the one for the lab as it was found."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from dxcore import CoolingRequest, DesignError
from dxcore.constraints import inner_distance_for
from dxcore.progress import Progress, silent
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import KINDS
from electrodes.calibration.model import CalibrationSetup, LabModel, ends_of
from electrodes.calibration.prediction import slowest_us
from electrodes.design.optimisation import Candidate, describe, player_for
from electrodes.design.search import find_candidate
from electrodes.hardware.programs import Program, held_until
from electrodes.motion.verdict import Start, judge
from electrodes.rig import Rig
from electrodes.waveform import Waveform

# Against 1.05 d_c, this takes a third longer and is a hundred times less sensitive to the lines.
_INNER_DISTANCE_DC = 1.2
_HEADROOM = 0.05  # This share of each channel's range is kept free at either end, for corrections.
_UNSETTLED = 0.02  # At the end, the lines may still shift the well by this share of the target.
_LONGEST_HOLD, _DRAWS = 6, 8  # The last sample is held for at most so many time constants.


def model_of(setup: CalibrationSetup, candidate: Candidate) -> LabModel:
    player = player_for(setup.rig, candidate.protocol, np.array(candidate.positions_um)).coarse()
    nuisances = [each for kind in KINDS.values() for each in kind.nuisances]
    return LabModel(player, setup.request.goal, setup.options, nuisances)


def first_candidate(setup: CalibrationSetup, rig: Rig, progress: Progress) -> Candidate:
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


def redesigned(
    setup: CalibrationSetup, candidate: Candidate, posterior: Gaussian, random: np.random.Generator
) -> Candidate:
    """The same setting if the measured lab can play it, and else the first that it can."""
    rig = model_of(setup, candidate).measured(setup.rig, posterior.mean)
    try:
        request = _pinned(setup.request, candidate)
        candidate = find_candidate(rig, request, ends_of(setup), silent, smooth=True).candidate
    except DesignError:
        candidate = first_candidate(setup, rig, silent)
    program = _settled(model_of(setup, candidate), posterior, candidate.program, random)
    return replace(candidate, program=program)


def finished(setup: CalibrationSetup, rig: Rig, candidate: Candidate) -> Waveform:
    """With its verdict and its budget on `rig`."""
    goal = setup.request.goal
    player = player_for(rig, candidate.protocol, np.array(candidate.positions_um))
    start = Start(goal.initial_quanta, goal.coolant_quanta)
    verdict = judge(player, candidate.program.codes, player.rig.conditions, start)
    if not np.isfinite(verdict.hot_quanta):
        message = "its best codes lose an ion in the lab as it was measured."
        raise DesignError("calibration", message)
    return describe(rig, candidate, verdict, goal)


def _pinned(request: CoolingRequest, candidate: Candidate) -> CoolingRequest:
    c = candidate.protocol.constraints
    return replace(
        request,
        beta_max_n_per_m3=c.beta_max_n_per_m3,
        axial_frequency_mhz=None,
        beta_share=c.beta_share,
        inner_distance_dc=None if request.inner_distance_um else c.inner_distance_dc,
    )


def _settled(
    model: LabModel, posterior: Gaussian, program: Program, random: np.random.Generator
) -> Program:
    """The program with its last codes held until lines that are not known exactly have settled.

    A temperature cannot tell a well that has not yet settled from motion within it. Cancelling the
    one with the other would leave the ion swinging afterwards.
    """
    hardware, codes, shifts = model.rig.hardware, program.codes, []
    per_volt = model.player.rest(codes, [model.rig.conditions]).shift_per_volt(model.rig)
    for vector in (posterior.mean, *posterior.draws(random, _DRAWS)):
        conditions = model.at(vector).conditions
        lines = conditions.chain.forward(codes, model.player.timing(conditions, len(codes)))
        shifts.append((lines[-1, -1] - lines[0, 0]) @ per_volt)
    variance = np.nan_to_num(np.mean((np.array(shifts[1:]) - shifts[0]) ** 2))
    constants = np.log(variance / (_UNSETTLED * model.goal.target_quanta) + 1e-9) / 2
    more = math.ceil(
        slowest_us(hardware) * np.clip(constants, 0, _LONGEST_HOLD) / hardware.period_us
    )
    return held_until(program, hardware.dac.padded_length(len(codes) + more))
