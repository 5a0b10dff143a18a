"""The candidate waveforms of a calibration: the first, and the one for the lab as it was found."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dxcore import CoolingRequest, DesignError
from dxcore.constraints import inner_distance_for
from dxcore.progress import Progress, silent
from dxcore.work import OutOfWorkError, limited
from electrodes.calibration.excitation import laser_errors
from electrodes.calibration.feasibility import check_margin
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import KINDS
from electrodes.calibration.model import CalibrationSetup, LabModel, ends_of
from electrodes.calibration.prediction import (
    FLOOR,
    JITTER,
    UNCERTAINTY,
    Prediction,
    nonlinearity,
    predict,
    slowest_us,
    under_errors,
)
from electrodes.calibration.sidebands import readable_quanta
from electrodes.design.methods import method_of
from electrodes.design.optimisation import Candidate, Solution, describe, player_for
from electrodes.design.search import find_candidate, search_without_advice
from electrodes.errors.ensembles import Ensemble
from electrodes.hardware.channels import Hardware
from electrodes.hardware.programs import Program
from electrodes.motion.verdict import Start, Verdict, judge
from electrodes.rig import Rig
from electrodes.waveform import Spread, Waveform

UNWATCHED_DRIFT = 0.2  # The field may drift by this share of the tolerated one without a check.

# Against 1.05 d_c, this takes a third longer and is a hundred times less sensitive to the lines.
_INNER_DISTANCE_DC = 1.2
_HEADROOM = 0.05  # This share of each channel's range is kept free at either end, for corrections.
_COMFORTABLE = 0.6  # A floor above this share of the target makes a quicker protocol preferable.
_NEARLY_LINEAR, _WEAKER = 1.0, 0.55  # More quanta of nonlinearity call for beta_max so reduced.
_FAR_FROM_LINEAR, _AMPLE = 15.0, 0.45  # With less, the floor must stay under this share instead.
# The lab is waiting, so a weaker well may take only so many times the first's work, or else this.
_MORE_WORK, _LEAST_WORK = 2.0, 5e9
_MARGINS_WORK = 8e9  # A margin for drift may cost this, twice a design for about 1 V/m.
_EASIER = 10.0  # Trials remove uncertainty so much more easily than they overcome nonlinearity.
_UNSETTLED = 0.02  # At the end, the lines may still shift the well by this share of the target.
_USUAL_HOLD = 2  # That takes about so many of their time constants.
_LONGEST_HOLD, _DRAWS = 6, 8  # The last sample is held for at most so many time constants.


def model_of(setup: CalibrationSetup, candidate: Candidate) -> LabModel:
    player = player_for(setup.rig, candidate.protocol, np.array(candidate.positions_um)).coarse()
    nuisances = [each for kind in KINDS.values() for each in kind.nuisances]
    nuisances += laser_errors(options := setup.options)
    if options.laser:
        pairs = zip(options.lasers[: options.ions_read], player.rig.masses, strict=False)
        readable = min(readable_quanta(each.lamb_dicke(m, player.axial_omega)) for each, m in pairs)
        options = replace(options, hottest_quanta=min(options.hottest_quanta, readable))
    ensemble = Ensemble()
    if setup.request.tolerance:
        ensemble = (
            method_of(setup.request).training(player.rig, candidate.protocol.constraints).ensemble
        )
    return LabModel(player, setup.request.goal, options, nuisances, ensemble)


def first_candidate(
    setup: CalibrationSetup, rig: Rig, progress: Progress, to_confirm: bool = True
) -> Candidate:
    """The waveform that is easiest to calibrate, of those that the request leaves open.

    That is a smooth one, with the ions a little further apart and some volts to spare, unless it
    gathers too much heat. If it is one `to_confirm`, and no calibration could show it to meet the
    target, this raises `DesignError`.
    """
    request, hardware, target = setup.request, rig.hardware, setup.request.target_quanta
    rig = _with_noise(rig) if to_confirm else rig
    choices = [(rig, request, True), (rig, request, False)]
    if request.inner_is_free and not request.duration_us:
        low, high = hardware.volt_range
        spare = _HEADROOM * (high - low) * (request.beta_is_free and not setup.ramps)
        limits = zip(hardware.channels, low + spare, high - spare, strict=True)
        channels = tuple(replace(c, min_v=least, max_v=most) for c, least, most in limits)
        roomy = replace(rig, hardware=replace(hardware, channels=channels))
        inner = inner_distance_for(request.beta_share or 1.0, _INNER_DISTANCE_DC)
        choices.insert(0, (roomy, replace(request, inner_distance_dc=inner), True))
    found: list[tuple[dict[str, float], Candidate]] = []
    for own_rig, own_request, smooth in choices:
        try:
            solution = find_candidate(own_rig, own_request, ends_of(setup), progress, smooth)
        except DesignError as error:
            refusal = error
            continue
        found.append((_floor(rig, solution.verdict), solution.candidate))
        if sum(found[-1][0].values()) < _COMFORTABLE * target or own_rig is rig:
            break
    if not found:
        raise refusal
    floor, candidate = min(found, key=lambda each: sum(each[0].values()))
    if to_confirm:
        check_margin(setup, floor)
    return candidate


def _with_margin(setup: CalibrationSetup, rig: Rig, request: CoolingRequest) -> Solution | None:
    """A design for more than the tolerated field, if that is soon found and gathers little heat.

    The lab's field drifts between its checks, and beyond the field that it was designed for, a
    protocol's result rises steeply.
    """
    tolerance = request.tolerance
    if not (tolerance and tolerance.stray_field_v_per_m) or request.duration_us:
        return None
    field = (1 + UNWATCHED_DRIFT) * tolerance.stray_field_v_per_m
    with suppress(DesignError, OutOfWorkError), limited(_MARGINS_WORK), limited(firm=True):
        wider = replace(request, tolerate=replace(tolerance, stray_field_v_per_m=field))
        found = search_without_advice(rig, wider, ends_of(setup), smooth=True)
        if sum(_floor(rig, found.verdict).values()) < _COMFORTABLE * request.target_quanta:
            return found
    return None


def _with_noise(rig: Rig) -> Rig:
    """A real lab has its board's noise, which the search counts once any heat is named."""
    return replace(rig, heating_quanta_per_s=rig.heating_quanta_per_s or 1e-9)


def _floor(rig: Rig, verdict: Verdict) -> dict[str, float]:
    """What no calibration removes, by the field that sets it."""
    settling_us = _USUAL_HOLD * slowest_us(rig.hardware)
    return {
        "filter": verdict.hot_noise_quanta,
        "heating_quanta_per_s": verdict.hot_heating_quanta
        + 1e-6 * rig.heating_quanta_per_s * settling_us,
        "coolant_quanta": verdict.hot_inherited_quanta,
    }


def redesigned(
    setup: CalibrationSetup,
    candidate: Candidate,
    posterior: Gaussian,
    random: np.random.Generator,
    to_confirm: bool = True,
) -> Candidate:
    """The same setting if the measured lab can play it, and else the first that it can.

    The errors of the lines act in proportion to the voltages. If they take the waveform far from
    linear, its trials would mislead, and so the well is made weaker while the heat allows it. A
    weaker well seldom keeps a tolerance and takes long to find, so it is then tried only far
    from linear.
    """
    rig = model_of(setup, candidate).measured(setup.rig, posterior.mean)
    rig = _with_noise(rig) if to_confirm else rig

    def settled(found: Candidate) -> Candidate:
        program = _settled(model_of(setup, found), posterior, found.program, random)
        return replace(found, program=program)

    def with_well(found: Candidate, share: float) -> Candidate:
        request = _pinned(setup.request, found, share)
        solution = _with_margin(setup, rig, request) if share == 1 else None
        solution = solution or find_candidate(rig, request, ends_of(setup), silent, smooth=True)
        return settled(solution.candidate)

    def judged(found: Candidate) -> tuple[float, float, float]:
        """Its nonlinearity, how hard it is to calibrate, and its heat."""
        known = model_of(setup, found), posterior, found.program
        misfit, own = nonlinearity(*known), predict(*known, False)
        return misfit, hardness(misfit, own), own.parts[FLOOR] + own.parts[JITTER]

    with limited() as used:
        try:
            best = with_well(candidate, 1.0)
        except DesignError:
            best = settled(first_candidate(setup, rig, silent, to_confirm))
    if not _well_is_free(setup):
        return best
    misfit, effort, _ = judged(best)
    bearable = _FAR_FROM_LINEAR if setup.request.tolerance else _NEARLY_LINEAR
    with suppress(DesignError, OutOfWorkError):
        while misfit > bearable:
            with limited(max(_MORE_WORK * used.spent, _LEAST_WORK)), limited(firm=True):
                weaker, before = with_well(best, _WEAKER), effort
            allowed = _COMFORTABLE if misfit > _FAR_FROM_LINEAR else _AMPLE
            misfit, effort, heat = judged(weaker)
            if not (heat < allowed * setup.request.target_quanta and effort < before):
                break
            best = weaker
    return best


def hardness(misfit: float, prediction: Prediction) -> float:
    """How hard a program with so many quanta of nonlinearity is to calibrate."""
    return misfit + prediction.parts[UNCERTAINTY] / _EASIER


def _well_is_free(setup: CalibrationSetup) -> bool:
    return setup.request.beta_is_free and not (setup.ramps or setup.request.duration_us)


def finished(setup: CalibrationSetup, candidate: Candidate, posterior: Gaussian) -> Waveform:
    """With its verdict and its budget in the likeliest lab."""
    model, goal = model_of(setup, candidate), setup.request.goal
    rig = model.measured(setup.rig, posterior.mean)
    player = player_for(rig, candidate.protocol, np.array(candidate.positions_um))
    start = Start(goal.initial_quanta, goal.coolant_quanta)
    verdict = judge(player, candidate.program.codes, player.rig.conditions, start)
    if not np.isfinite(verdict.hot_quanta):
        message = "its best codes lose an ion in the lab as it was measured."
        raise DesignError("calibration", message)
    waveform = describe(rig, candidate, verdict, goal)
    if not (checks := model.ensemble.checks):
        return waveform
    axial = np.minimum(
        under_errors(model.at(posterior.mean), candidate.program, checks).quanta[:, 0, 0], 1e9
    )
    median, most, worst = np.percentile(axial, [50, 90, 100]).tolist()
    return replace(waveform, spread=Spread(median, most, worst, len(axial)))


def _pinned(request: CoolingRequest, candidate: Candidate, share: float) -> CoolingRequest:
    c = candidate.protocol.constraints
    return replace(
        request,
        beta_max_n_per_m3=c.beta_max_n_per_m3
        if share == 1
        else float(f"{share * c.beta_max_n_per_m3:.2g}"),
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
    # Holding any longer would gain less than the heating that it lets in.
    heating = 1e-6 * model.rig.heating_quanta_per_s * slowest_us(hardware) / 2
    constants = np.log(variance / max(_UNSETTLED * model.goal.target_quanta, heating) + 1e-9) / 2
    return held_longer(hardware, program, np.clip(constants, 0, _LONGEST_HOLD))


def held_longer(hardware: Hardware, program: Program, constants: float = _USUAL_HOLD) -> Program:
    """With its last codes held for so many more time constants of the slowest line."""
    more = math.ceil(slowest_us(hardware) * constants / hardware.period_us)
    return program.held_until(hardware.dac.padded_length(len(program.codes) + more))
