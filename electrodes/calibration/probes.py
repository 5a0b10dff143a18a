"""What a probed step response says about its line's poles."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from dxcore.units import Floats
from electrodes.conditions import Conditions
from electrodes.hardware.filters import LineFilter
from electrodes.hardware.step_response import step_terms

_LOOSE = 0.5  # of each pole: keeps those that the trace does not show from running away
_APART = 1e-5  # equal poles are parted by this much, so that each has a term of its own
_WORST_TRACE, _SLOWEST = 0.02, 1.5  # of the step, rms; and times the described delay
_FINEST = 1e-5  # of the step: no digitiser is better


@dataclass(frozen=True, eq=False)
class ProbeReading:
    """`rows` @ (the line's `features` - these) is standard normal."""

    channel: int
    features: Floats
    rows: Floats


def features(conditions: Conditions, channel: int) -> Floats:
    filters = conditions.chain.filters
    return _features(filters.lines[channel], filters.speed[channel])


def _features(line: LineFilter, speed: float = 1.0) -> Floats:
    """The logarithm of each pole, as its real and its imaginary part."""
    return np.log(-speed * np.array(line.poles, complex)).view(float)


def _delay_us(line: LineFilter) -> float:
    return float(np.sum(-1 / np.array(line.poles)).real)


def step_response(line: LineFilter, time_us: Floats) -> Floats:
    poles = np.array(line.poles) * (1 + _APART * np.arange(len(line.poles)))
    passed = np.prod(1 - poles[:, None] / np.array(line.zeros, complex), axis=1)
    return np.asarray(1 + (step_terms(poles, np.maximum(time_us, 0)) @ passed).real)


def read_probe(
    channel: int, line: LineFilter, time_us: Floats, response: Floats, time_scale_rms: float
) -> ProbeReading | None:
    """Fit the described `line` to a trace, with its levels and the time of its step left free.

    None if the trace is not that of such a line.
    """
    order = len(line.poles)
    before, after = (
        response[: len(response) // 50 + 1].mean(),
        response[-len(response) // 10 :].mean(),
    )
    level = (response - before) / ((after - before) or 1.0)
    delay = _delay_us(line)
    noise = max(float(np.std(np.diff(level, 2)) / np.sqrt(6)), _FINEST)

    def shape(errors: Floats, time: Floats) -> Floats:
        return step_response(line.with_pole_errors(errors), time)

    def residuals(values: Floats) -> Floats:
        columns = np.column_stack([shape(values[:-1], time_us - delay * values[-1]), 1 + 0 * level])
        misfit = columns @ np.linalg.lstsq(columns, level)[0] - level
        return np.r_[misfit / noise, values[:-1] / _LOOSE]

    described = np.linspace(0, 4 * delay, 400)
    halves = (
        time_us[np.argmax(level > 0.5)],
        described[np.argmax(shape(np.zeros(order), described) > 0.5)],
    )
    start = np.r_[10 * _APART * np.arange(order), (halves[0] - halves[1]) / delay]
    bounds = np.r_[[-0.8] * order, -np.inf], np.r_[[4.0] * order, np.inf]
    fit = least_squares(residuals, start, bounds=bounds, x_scale=0.01, max_nfev=40)
    misfit = float(np.sqrt(np.mean(fit.fun[: len(level)] ** 2)))

    slower = _delay_us(line.with_pole_errors(fit.x[:-1])) / delay
    if misfit * noise > _WORST_TRACE or not 1 / _SLOWEST < slower < _SLOWEST:
        return None

    def at(errors: Floats) -> Floats:
        return _features(line.with_pole_errors(errors))

    found = fit.x[:-1]
    slopes = np.column_stack(
        [(at(found + 1e-6 * unit) - at(found)) / 1e-6 for unit in np.eye(order)]
    )
    by_feature = fit.jac[: len(level), :-1] @ np.linalg.pinv(slopes) / max(misfit, 1.0)
    # The step's time is free, and a probe scales all poles alike by an unknown amount.
    alike = by_feature[:, ::2].sum(axis=1) * time_scale_rms
    whole = np.column_stack([fit.jac[: len(level), -1], alike, by_feature])
    triangle = np.asarray(np.linalg.qr(np.vstack([whole, np.eye(1, whole.shape[1], 1)]), "r"))
    return ProbeReading(channel, at(found), triangle[2:, 2:])
