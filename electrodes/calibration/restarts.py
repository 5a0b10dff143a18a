"""When a fit may have ended in a false minimum, and from where it starts again.

Errors of the lines can set the ions swinging in the middle of a waveform, and its second half then
stops them again. What is left goes with the square of that swing. A fit that starts from no such
error has no slope to follow, and blames other errors.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dxcore.units import Floats
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import AGREES, Measurement, observe
from electrodes.calibration.model import LabModel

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

    def misfit(vector: Floats) -> float:
        pairs = zip(hard, observe(model.at(vector), hard), strict=True)
        residuals = np.hstack([m.likelihood.residuals(seen.values)[0] for m, seen in pairs])
        return float(np.nan_to_num(residuals @ residuals, nan=np.inf))

    return [replace(guesses[0], mean=each) for each in sorted(draws, key=misfit)[:_RESTARTS]]
