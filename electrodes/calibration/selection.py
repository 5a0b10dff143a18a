"""The choice of the program that a round goes on with: the present one, or a correction of it."""

import numpy as np

from dxcore import DesignError
from electrodes.calibration import candidates
from electrodes.calibration.correction import Correction, recompensated
from electrodes.calibration.prediction import (
    FLOOR,
    JITTER,
    LATE_MOTION,
    MOTION,
    UNCERTAINTY,
    Prediction,
    predict,
)
from electrodes.calibration.rounds import Round
from electrodes.calibration.static_fields import recentred

# These were tuned on simulated labs with an AWG, with a Fastino and with a stage in the vacuum.
_LIKELY, SURE = 0.8, 0.95  # With these chances the candidate is tried as it is, and is accepted.
_NEGLIGIBLE = (0.04, 0.1)  # What is negligible lies between these, in targets.
_REMOVABLE = 0.8  # One round of trials removes about this share of a correction's uncertainty.
_SMALL_MOTION = 0.2  # Less than this, in targets, is not worth losing the confirmations so far.
_LARGE_JITTER = 0.3  # Above this share of the target, a correction counts the field's jitter too.
_AT_THE_BOUNDS = 3.0  # Quanta at the bounds of a tolerance count so many times less.
LARGE_QUANTA = 1.0  # With more motion or nonlinearity than this, the lines come first.


def best_program(now: Round) -> Prediction:
    """The present program if it will do. Else the best of it and several corrections of it.

    Every changed code brings the unknown weights of its bits along, so the smaller may win. But
    trials remove that uncertainty, so it counts less if the present program's motion is too large.
    """
    model, posterior, program = now.model, now.state.posterior, now.state.candidate.program
    present = predict(model, posterior, program)
    removable, confirmed = _removable(present), any(now.evidence.confirmations(program))
    if not (present.total < np.inf and removable > negligible(now, present)):
        return present
    worth_keeping = removable < _SMALL_MOTION * now.target and is_worth_confirming(now, present)
    if confirmed and (worth_keeping or is_ready(now, present, SURE)):
        return present
    starts = [present]
    if present.parts[MOTION] > LARGE_QUANTA and now.state.trials:
        moved = recompensated(model, program, now.previous_posterior.mean, posterior.mean)
        starts.append(predict(model, posterior, moved))
    # Ramps begin and end at voltages that the request gives.
    field = 0.0 if now.setup.ramps else now.tolerated_field
    if field and (shifted := recentred(model.at(posterior.mean), program, field)):
        starts.append(predict(model, posterior, shifted))
    start = min(starts, key=lambda each: each.parts[MOTION] + each.tolerated / _AT_THE_BOUNDS)
    initial = model.goal.initial_quanta
    correction = Correction(model, posterior, start.program, initial, now.random)
    changed = [small := predict(model, posterior, correction.cooling(True))]
    # A full change takes far longer, and adds more uncertainty than a small one has already.
    enough = max(negligible(now, small), (1 - _REMOVABLE) * small.parts[UNCERTAINTY])
    if not (_removable(small) < enough or is_ready(now, small, _LIKELY)):
        changed.append(predict(model, posterior, correction.cooling(False)))
    # In a weak well, a large correction can make the waveform sensitive to the field.
    jitter = min(each.parts[JITTER] for each in changed)
    if jitter > _LARGE_JITTER * now.target and not model.ensemble.training:
        changed.append(predict(model, posterior, correction.cooling(False, against_jitter=True)))
    motion_remains = all(_leaves_much_motion(now, each) for each in changed)
    if motion_remains and (longer := _with_longer_hold(now, present)):
        changed.append(longer)
    discount = _REMOVABLE * _leaves_much_motion(now, present)
    return min(
        [present, *changed],
        key=lambda e: e.total - discount * e.parts[UNCERTAINTY] + e.tolerated / _AT_THE_BOUNDS,
    )


def _with_longer_hold(now: Round, present: Prediction) -> Prediction | None:
    """A correction with more time for the lines to settle, if that halves the late motion.

    Codes have little effect on motion that comes after them, and no trial sees it.
    """
    model, posterior, late = now.model, now.state.posterior, present.parts[LATE_MOTION]
    if not late > negligible(now, present):
        return None
    try:
        held = candidates.held_longer(model.rig.hardware, present.program)
    except DesignError:  # The DAC has no room for it.
        return None
    correction = Correction(model, posterior, held, model.goal.initial_quanta, now.random)
    longer = predict(model, posterior, correction.cooling(False))
    return longer if longer.parts[LATE_MOTION] < late / 2 else None


def is_ready(now: Round, prediction: Prediction, chance: float) -> bool:
    return prediction.chance(now.target) >= chance and prediction.tolerated < now.target


def is_worth_confirming(now: Round, prediction: Prediction) -> bool:
    known = prediction.parts[UNCERTAINTY] < 2 * negligible(now, prediction)
    meets = max(prediction.total, prediction.tolerated) < now.target
    return is_ready(now, prediction, _LIKELY) or (known and meets)


def negligible(now: Round, best: Prediction) -> float:
    """Fewer quanta are worth neither three trials nor a correction."""
    least, most = (share * now.target for share in _NEGLIGIBLE)
    return float(np.clip(_margin(now, best) / 4, least, most))


def _margin(now: Round, best: Prediction) -> float:
    """What the target leaves for motion and uncertainty."""
    return now.target - best.parts[FLOOR] - best.parts[JITTER] - best.unseen


def _leaves_much_motion(now: Round, prediction: Prediction) -> bool:
    return _motion(prediction) > _margin(now, prediction) / 2


def _motion(prediction: Prediction) -> float:
    return prediction.parts[MOTION] + prediction.parts[LATE_MOTION]


def _removable(prediction: Prediction) -> float:
    """The quanta that a correction could remove."""
    at_the_bounds = prediction.tolerated - prediction.parts[FLOOR]
    return max(_motion(prediction), at_the_bounds / _AT_THE_BOUNDS)
