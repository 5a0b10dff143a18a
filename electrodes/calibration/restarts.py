"""When a fit may have ended in a false minimum, and from where it starts again.

Errors of the lines can set the ions swinging in the middle of a waveform, and its second half then
stops them again. What is left goes with the square of that swing. A fit that starts from no such
error has no slope to follow, and blames other errors.
"""

import heapq
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import AGREES, Measurement, observe
from electrodes.calibration.model import Lab, LabModel

_PLAYED = 12  # So many plausible labs show whether a measurement is linear.
_DRAWS, _RESTARTS, _WIDER = 48, 4, 1.3  # New starts are the best of so many draws, so much wider.
_LATEST = 6  # They are judged by so many measurements.


def is_far_from_linear(model: LabModel, guess: Gaussian, measurement: Measurement) -> bool:
    """Whether a linear model would misjudge the readings of a quarter of the plausible labs.

    A false minimum may then explain all readings, so their agreement does not rule it out.
    """
    draws = guess.draws(np.random.default_rng(0), _PLAYED)
    central, *others = (observe(model.at(v), [measurement])[0] for v in (guess.mean, *draws))
    if not np.isfinite([each.values for each in (central, *others)]).all():
        return True
    linear = central.values + (draws - guess.mean) @ np.nan_to_num(central.slopes()).T
    exact = np.array([each.values for each in others])
    residuals = measurement.likelihood.about(central.values).residuals
    errors = np.abs(residuals(exact)[0] - residuals(linear)[0]).max(axis=1)
    return bool(np.quantile(errors, 0.75) > AGREES)


def other_starts(
    model: LabModel,
    guesses: Sequence[Gaussian],
    hard: Sequence[Measurement],
    random: np.random.Generator,
) -> list[Gaussian]:
    """The draws from the `guesses` that come nearest to explaining the `hard` measurements."""
    hard = hard[-_LATEST:]
    draws = [g.mean + _WIDER * (d - g.mean) for g in guesses for d in g.draws(random, _DRAWS)]
    labs = [model.at(each) for each in draws]
    # A misfit only grows with each measurement, so most draws need not be played with all of them.
    queue, best = [(0.0, number, len(hard)) for number in range(len(labs))], list[Gaussian]()
    while len(best) < _RESTARTS:
        misfit, number, left = heapq.heappop(queue)
        if left:
            more = _chi2(labs[number], hard[left - 1])
            heapq.heappush(queue, (misfit + more, number, left - 1))
        else:
            best.append(replace(guesses[0], mean=draws[number]))
    return best


def _chi2(lab: Lab, measurement: Measurement) -> float:
    residuals = measurement.likelihood.residuals(observe(lab, [measurement])[0].values)[0]
    return float(np.nan_to_num(residuals @ residuals, nan=np.inf, posinf=np.inf))
