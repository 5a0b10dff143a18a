"""The resonances in a scan over frequency.

Each is fitted as a Gaussian peak or dip on a common level. That is not the true shape of a line,
but any symmetric shape has the same centre. The error bar follows from the scatter about the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from dxcore import DesignError
from dxcore.units import Floats

_FEWEST_POINTS, _MOST_LINES = 8, 4
_SIGNIFICANT = 40.0  # Noise alone rarely lowers chi^2 by so much, wherever a line is put.
# A line under this share of the strongest is taken for a side lobe. Beyond so many of both their
# widths that share falls as lobes do, down to the last.
_SIDE_LOBE, _LOBES_REACH, _FAINTEST = 0.35, 3.0, 0.08
_UNSEEN = 1e-3  # A line in a gap between two windows has less weight than this on all points.
_MOST_CENTRES = 300  # The first guess is the best of so many.


class Line(NamedTuple):
    centre: float
    rms: float
    width: float
    height: float


def resonances(frequency: Floats, signal: Floats, errors: Floats | None) -> list[Line]:
    """At least one, the strongest first. `errors` only keep the error bars from being too small."""
    if len(distinct := np.unique(frequency)) < _FEWEST_POINTS:
        raise DesignError("file", f"a resonance needs {_FEWEST_POINTS} frequencies or more.")
    low, span = distinct[0], np.ptp(distinct)
    x, finest = (frequency - low) / span, float(np.median(np.diff(distinct)) / span)
    # The solver's tolerances are absolute, and a signal may be in any unit, such as amperes.
    size = float(np.ptp(signal)) or 1.0
    signal = (signal - signal.min()) / size
    stated = 0.0 if errors is None else float(np.nan_to_num(np.mean((errors / size) ** 2)))
    parameters, squares, lines = np.array([np.median(signal)]), signal.var() * len(x), list[Line]()
    while len(lines) < _MOST_LINES and squares and len(x) > len(parameters) + 6:
        guess = np.append(parameters, _strongest(x, signal - _model(parameters, x), finest))
        found = optimize.least_squares(lambda p: _model(p, x) - signal, guess, x_scale="jac")
        variance = max(2 * found.cost / (len(x) - len(guess)), stated, 1e-12 * squares)
        rms = np.sqrt(variance * np.abs(np.diag(np.linalg.pinv(found.jac.T @ found.jac))))
        heights, centres, widths = found.x[1:].reshape(-1, 3).T
        apart = np.abs(centres[:-1] - centres[-1]) / (np.abs(widths[:-1]) + abs(widths[-1]))
        nearest = apart.min(initial=np.inf)
        lobe = max(_SIDE_LOBE * min(1, _LOBES_REACH / max(nearest, 1)) ** 2, _FAINTEST)
        is_line = heights[-1] / heights[0] > lobe and nearest > 1
        if not (is_line and squares - 2 * found.cost > _SIGNIFICANT * variance):
            break
        parameters, squares = found.x, 2 * found.cost
        lines = [
            Line(float(low + span * centre), float(span * error), float(span * abs(width)), height)
            for centre, error, width, height in zip(
                centres, rms[2::3], widths, size * heights, strict=True
            )
        ]
    if not lines:
        raise DesignError("file", "its signal shows no resonance above the noise.")
    return sorted(lines, key=lambda each: -abs(each.height))


def check_resolved(line: Line, frequency: Floats) -> None:
    """Only a line that is seen on both sides has a centre."""
    distances = np.unique(frequency) - line.centre
    if not (distances[0] < -line.width and distances[-1] > line.width):
        raise DesignError("file", "the resonance is at the edge of the scan. Scan a wider range.")
    if np.count_nonzero(np.abs(distances) < 2 * line.width) < 3:
        raise DesignError("file", "fewer than three points lie on the resonance. Use finer steps.")


def _model(parameters: Floats, x: Floats) -> Floats:
    heights, centres, widths = parameters[1:].reshape(-1, 3).T
    return parameters[0] + np.exp(-(((x[:, None] - centres) / widths) ** 2) / 2) @ heights


def _strongest(x: Floats, residuals: Floats, finest: float) -> Floats:
    """The height, the centre and the width of the line that explains most of the `residuals`."""
    centres, best = np.unique(np.quantile(x, np.linspace(0, 1, _MOST_CENTRES))), (-1.0, np.zeros(3))
    for width in np.geomspace(max(finest, 1 / _MOST_CENTRES), 0.25, 8):
        shapes = np.exp(-(((x - centres[:, None]) / width) ** 2) / 2)
        shapes -= shapes.mean(axis=1, keepdims=True)
        heights = shapes @ residuals / np.maximum(np.sum(shapes**2, axis=1), _UNSEEN)
        gains = heights * (shapes @ residuals)
        if gains[at := np.argmax(gains)] > best[0]:
            best = gains[at], np.array([heights[at], centres[at], width])
    return best[1]
