"""The rounds in which the waveform is tried.

1. Trials with known offsets measure what it leaves, and each round corrects it.
2. Once it probably meets the target, it is played as it is, until `verification.py` is satisfied.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dxcore import Tolerance
from dxcore.work import spread
from electrodes.calibration import candidates, survey
from electrodes.calibration.correction import Correction
from electrodes.calibration.drift import rates_by_unit
from electrodes.calibration.line_design import line_masks
from electrodes.calibration.log import count
from electrodes.calibration.prediction import (
    FLOOR,
    MOTION,
    RADIAL_MOTION,
    UNCERTAINTY,
    Prediction,
    lifetime_minutes,
    nonlinearity,
    plausible_slopes,
    predict,
    tolerated_quanta,
    with_worst_radial,
)
from electrodes.calibration.rounds import PATIENCE, Round, Trials
from electrodes.calibration.selection import (
    LARGE_QUANTA,
    SURE,
    best_program,
    is_ready,
    is_worth_confirming,
    negligible,
)
from electrodes.calibration.state import (
    CalibrationFailedError,
)
from electrodes.calibration.static_fields import with_field
from electrodes.calibration.tolerance import (
    NOT_WIDENED,
    is_better_in_the_field,
    less_tolerant,
    more_tolerant,
    with_tolerance,
)
from electrodes.calibration.trial_design import HOTTER, choose_offsets
from electrodes.calibration.trials import HEAT, Play, observe_trial
from electrodes.calibration.verification import PLANNED_CONFIRMATIONS
from electrodes.hardware.programs import Program

# These were tuned on simulated labs with an AWG, with a Fastino and with a stage in the vacuum.
_OUTDATED_QUANTA = 30.0  # With more motion than this, a waveform that is untried is designed anew.
_STATIC_SHARE = 0.1  # Static measurements resume if they could remove twice this share of it.
_HARDER = 3.0  # A more tolerant protocol may be at most so many times harder to calibrate.
_OFF_SCALE = 0.1  # With this share of the scale as nonlinearity, many labs would read beyond it.
_MOST_NEEDED_BURSTS = 32  # After so many trials, the waveform is tried even then.
_SMALL_UNCERTAINTY = 0.075  # With less than this share of it uncertain, a result is known.
_KNOWN_BOUND = 0.25  # With less uncertainty there, in targets, a bound needs no more trials.
_RESERVE = 0.4  # This share of the measurements is not spent at those bounds.
_EVEN = 0.5  # With this chance in the fit, clearly cold confirmations suffice.
_FAIR_CHANCE = 18  # So many trials are made before a calibration is taken to be stuck.


def ask_or_end(now: Round) -> None:
    now.progress("choosing waveform trials", 0.6)
    if _is_untried_and_outdated(now):
        with suppress(CalibrationFailedError):  # A correction may yet do.
            now.redesign()
    best = best_program(now)
    if _is_time_to_widen(now, best) and _widen_tolerance(now, best):
        best = best_program(now)
    elif _is_far_off(now, best):
        try:
            now.redesign()
        except CalibrationFailedError:
            if not _narrow_tolerance(now, best):
                raise
        best = best_program(now)
    if np.median(best.quanta) < now.target:  # Only such a program can be accepted.
        best = with_worst_radial(now.model, now.state.posterior, best)
    if best.program.cycles > now.state.candidate.program.cycles:
        # A longer hold is progress that the history does not show, as that leaves out late motion.
        now.update(resumed=count(now.state.log))
    now.update(trials=True, candidate=replace(now.state.candidate, program=best.program))
    now.record_prediction(best.mean)
    stalled = now.has_stalled(best.parts[FLOOR])
    trials = [] if stalled else _bursts_after_saturation(now, best) or _at_the_bounds(now, best)
    if not trials and _is_shown_to_cool(now, best):
        _finish(now, best.program)
        return
    is_last_chance = stalled and is_ready(now, best, _EVEN)
    if not trials and (is_last_chance or is_worth_confirming(now, best)):
        # The evidence needs a trial with a kick in any case, and three also measure what is left.
        first = [] if now.evidence.trials else _with_offsets(now, best)
        trials = first or _confirming(now, best)
    if stalled and not (trials and is_last_chance):
        _retry_or_fail(now, f"The last {PATIENCE} measurements made no progress.", best)
        return
    if not (trials or _is_stuck(now, best)):
        misfit = _misfit(now, best)
        if _asks_for_statics(now, best, misfit):
            return
        trials = _bursts_first(now, best, misfit) or _with_offsets(now, best)
    if not trials and max(best.total, best.tolerated) < now.target:
        trials = _confirming(now, best)  # Nothing else would help, and it may yet meet the target.
    if now.left < min(len(trials), 3):
        most = now.setup.options.max_measurements
        why = f"Too few of the {most} measurements are left, or too many were skipped."
        _retry_or_fail(now, why, best)
        return
    if not now.ask(trials, now.state.candidate.positions_um):
        _retry_or_fail(now, "No further measurement would help.", best)
        return
    now.update(experiments=(*now.state.experiments, *survey.field_check(now)))


def _retry_or_fail(now: Round, why: str, best: Prediction) -> None:
    """The tolerance may have been chosen while the lab and its drift were hardly known."""
    can_start_anew = now.left >= _FAIR_CHANCE
    if not (_narrow_tolerance(now, best) or (can_start_anew and _widen_tolerance(now, best))):
        raise _failure(now, why, best)
    ask_or_end(now)


def _confirming(now: Round, best: Prediction) -> Trials:
    """Trials of the best program as it is and of the instruments, unless there were enough."""
    evidence, program = now.evidence, best.program
    if not (number := evidence.more_confirmations(program, now.target - best.unseen)):
        return []
    trials = [(program, now.model.goal.initial_quanta)] * number
    if not evidence.has_warm_reading(program):
        trials += _kicked(now, best, evidence.warm_quanta)
    return trials if evidence.reads_coolant else [*trials, evidence.control(program)]


def _is_shown_to_cool(now: Round, best: Prediction) -> bool:
    """The confirmations must be cold, and they or the fit must make an error unlikely."""
    evidence, program = now.evidence, best.program
    mean, error = evidence.measured_quanta(program)
    room = now.target - best.unseen - mean
    sure = is_ready(now, best, SURE) or (room > 2 * error and is_ready(now, best, _EVEN))
    instruments_work = evidence.shows_excitation(program) and evidence.has_warm_reading(program)
    return room > 0 and sure and instruments_work


def _finish(now: Round, program: Program) -> None:
    state, known = now.state, (now.model, now.state.posterior, program)
    lifetime, tolerated = lifetime_minutes(*known, state.drift), tolerated_quanta(*known)
    now.update(status="done", lifetime_minutes=lifetime, tolerated_quanta=tolerated)


def _is_stuck(now: Round, best: Prediction) -> bool:
    """Whether what is known to be left exceeds the target, after a fair number of trials."""
    known = max(best.total - best.parts[UNCERTAINTY], best.tolerated)
    tried = now.made(Play) >= _FAIR_CHANCE
    return tried and known > now.target and best.parts[UNCERTAINTY] < _SMALL_UNCERTAINTY * known


def _is_untried_and_outdated(now: Round) -> bool:
    """Whether it needs a large correction, which would make it more sensitive than a new design.

    Only the waveform's own trials, read on the scale, teach what a new design would throw away.
    """
    state, codes = now.state, now.state.candidate.program.codes
    if state.inherited or not state.trials:
        return False
    evidence = now.evidence
    on_scale = (each for each in evidence.trials if each not in evidence.saturated)
    if any(each.program.codes.shape == codes.shape for each in on_scale):
        return False
    lab = now.model.at(state.posterior.mean)
    left = observe_trial(lab, state.candidate.program, now.model.goal.initial_quanta).values
    return not np.sum(left[:HEAT] ** 2) < _OUTDATED_QUANTA


def _is_far_off(now: Round, best: Prediction) -> bool:
    """Whether the fit has moved so far that no correction follows it."""
    left = max(best.parts[MOTION], best.tolerated - best.parts[FLOOR])
    return now.state.trials and not left < max(now.target, best.parts[UNCERTAINTY])


def _is_time_to_widen(now: Round, best: Prediction) -> bool:
    if now.state.is_most_tolerant or is_worth_confirming(now, best):
        return False
    if now.state.inherited and now.made(Play) < _FAIR_CHANCE:
        return False  # A new protocol would throw away all the earlier calibration's trials.
    # While much is left or uncertain, the sensitivity to the field is not known.
    return not (now.state.trials and best.parts[UNCERTAINTY] + best.parts[MOTION] > 2 * now.target)


def _widen_tolerance(now: Round, best: Prediction) -> bool:
    """Redesign if the field's jitter or drift would limit the result; whether it did."""
    minutes = np.sort([each.minute for each in now.data.measurements if each.need_ions])
    rate = rates_by_unit(now.model.space.kinds, now.state.drift)["V/m"].mean
    drift = rate * np.sqrt(-minutes[-survey.STATICS_PER_ROUND :].min(initial=0.0))
    if not (found := more_tolerant(now.setup, best, float(drift))):
        return False
    tolerance, remark = found
    remarks = [each for each in now.state.remarks if each != NOT_WIDENED]
    with suppress(CalibrationFailedError):
        other = now.redesigned_for(tolerance)
        wider = predict(other.model, other.state.posterior, other.state.candidate.program, False)
        after, before = (
            candidates.hardness(_misfit(*each), each[1]) for each in ((other, wider), (now, best))
        )
        is_tame = after <= max(other.most_uncertainty, _HARDER * before)
        if is_tame and is_better_in_the_field(other.setup, wider, best, float(drift)):
            now.adopt(other)
            now.update(remarks=(*remarks, remark), resumed=count(now.state.log))
            return True
    now.update(is_most_tolerant=True, remarks=(*remarks, NOT_WIDENED))
    return False


def _narrow_tolerance(now: Round, best: Prediction) -> bool:
    """Give up as much of a tolerance that nobody asked for as the codes miss; whether it did."""

    def quanta_under(tolerance: Tolerance) -> float:
        model = candidates.model_of(with_tolerance(now.requested, tolerance), now.state.candidate)
        return predict(model, now.state.posterior, best.program).tolerated

    if found := less_tolerant(now.requested, now.state.tolerance, best, quanta_under):
        tolerance, remark = found
        now.tolerate(tolerance)
        now.update(is_most_tolerant=True, remarks=(*now.state.remarks, remark))
    return bool(found)


def _at_the_bounds(now: Round, best: Prediction) -> Trials:
    """Trials at a bound of the tolerated field, if the result there is the least known."""
    field, model = now.tolerated_field, now.model
    affordable = now.left > model.options.max_measurements * _RESERVE
    if not (field and affordable and best.parts[UNCERTAINTY] < 10 * now.target):
        return []
    programs = [each for way in (-1, 1) if (each := with_field(model, best.program, way * field))]
    bounds = spread(partial(predict, model, now.state.posterior, tolerating=False), programs)
    # Inherited codes have been tried at their bounds, and need that again only if much has changed.
    unknown = now.target - best.parts[FLOOR] if now.state.inherited else _KNOWN_BOUND * now.target
    least = max(unknown, best.parts[UNCERTAINTY])
    bounds = [e for e in bounds if now.target < e.total < now.most_uncertainty]
    bounds = [each for each in bounds if each.parts[UNCERTAINTY] > least]
    return _with_offsets(now, max(bounds, key=lambda e: e.parts[UNCERTAINTY])) if bounds else []


def _misfit(now: Round, best: Prediction) -> float:
    """The quanta of nonlinearity, if there are enough to mislead trials, and else 0."""
    if not (uncertainty := best.parts[UNCERTAINTY]) > LARGE_QUANTA:
        return 0.0
    misfit = nonlinearity(now.model, now.state.posterior, best.program)
    return misfit if misfit > max(LARGE_QUANTA, uncertainty / 2) else 0.0


def _asks_for_statics(now: Round, best: Prediction, misfit: float) -> bool:
    """A well that was weakened takes the ions where no static measurement has been."""
    if not (misfit or best.parts[UNCERTAINTY] > now.most_uncertainty):
        return False
    enough = max(best.parts[UNCERTAINTY] * _STATIC_SHARE, survey.STATICS_ENOUGH * now.target)
    holds = survey.statics(now, now.mapped(), best.slopes, enough)
    now.update(experiments=tuple(holds))
    return bool(holds)


def _bursts_first(now: Round, best: Prediction, misfit: float) -> Trials:
    """Bursts, if trials of the waveform would be off the scale or too far from linear."""
    if misfit:
        off_scale = misfit > _OFF_SCALE * now.model.options.hottest_quanta
        if off_scale and now.made(Play) < _MOST_NEEDED_BURSTS:
            return _needed_bursts(now, best)
        return survey.bursts(now, best.program, best.slopes * line_masks(now.model).sum(axis=0))
    is_uncertain = best.parts[UNCERTAINTY] > now.most_uncertainty
    return survey.bursts(now, best.program, best.slopes) if is_uncertain else []


def _bursts_after_saturation(now: Round, best: Prediction) -> Trials:
    """A saturated reading does not say which way the model errs, and so would only be repeated."""
    return _needed_bursts(now, best) if now.evidence.is_off_scale else []


def _needed_bursts(now: Round, best: Prediction) -> Trials:
    """For a waveform that cannot be tried yet, however little the linear model expects of them."""
    slopes = plausible_slopes(now.model, now.state.posterior, best.program)
    return survey.bursts(now, best.program, slopes * line_masks(now.model).sum(axis=0), needed=True)


def _with_offsets(now: Round, best: Prediction) -> Trials:
    if not np.isfinite(best.total):
        return []
    model, initial, trials = now.model, now.model.goal.initial_quanta, []
    floor, fine = best.parts[FLOOR], negligible(now, best)
    offsets = choose_offsets(best.uncertainty, floor, initial, fine, model.options, now.random)
    for hot, quanta in ((False, 0.0), (True, HOTTER * initial)):
        if sizes := [offset.size for offset in offsets if offset.hot == hot]:
            about = Correction(model, now.state.posterior, best.program, quanta, now.random)
            offset = partial(about.offset, 0) if hot else about.offset
            trials += [(program, quanta) for program in spread(offset, sizes)]
    return trials


def _kicked(now: Round, best: Prediction, quanta: float) -> Trials:
    about = Correction(now.model, now.state.posterior, best.program, 0.0, now.random)
    return [(about.offset(kick=quanta**0.5), 0.0)]


def _failure(now: Round, why: str, best: Prediction) -> CalibrationFailedError:
    """With the term that limits the best program."""
    if not np.isfinite(best.total):
        where = "a lab that fits the measurements"
        if not np.isfinite(best.mean):
            where = "the lab as it was measured"
        lost = f"The best waveform loses an ion in {where}."
        return CalibrationFailedError(f"{why} {lost}")
    name = max(best.parts, key=lambda each: best.parts[each])
    sentences = [
        f"{why} The best waveform is expected to leave {best.mean:.2g} quanta, and "
        f"{best.unseen:.3f} more that no trial sees. It was not shown to meet the target of "
        f"{now.target:g}. The largest part is {name}, with {best.parts[name]:.2g}. Reduce "
        "that or raise the target, and go on with `start_from`."
    ]
    if (made := sum(now.evidence.confirmations(best.program))) >= PLANNED_CONFIRMATIONS:
        sentences.append(f"Its {made} trials were not clearly below the target.")
    if name == RADIAL_MOTION:
        sentences.append(
            "A radial mode may be in resonance with the DAC's updates. Change dac.period_ns or the "
            "rf amplitude, and measure the radial modes if you do not yet."
        )
    if best.tolerated > max(now.target, best.total):
        sentences.append(f"Under the errors to be tolerated it leaves {best.tolerated:.2g}.")
    return CalibrationFailedError(" ".join([*sentences, now.disagreement() or ""]).rstrip())
