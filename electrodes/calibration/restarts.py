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
from electrodes.calibration.measurements import Measurement, observe
from electrodes.calibration.model import LabModel

_DRAWS, _RESTARTS, _WIDER = 48, 4, 1.3  # New starts are the best of so many draws, so much wider.
_LATEST = 6  # They are judged by so many measurements.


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
