"""A filter from a measured step response.

Playing noisy data directly would put its noise on the electrodes, so a rational filter is fitted:
the lowest order that a higher one does not clearly beat.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from dxcore import DesignError
from dxcore.units import Complexes, Floats
from electrodes.hardware.filters import LineFilter

MOST_RESIDUAL = 0.02

_FIELD = "filter.response"
_ORDERS = 5
_POINTS = 1500
_MOST_DRIFT = 0.02
_SHORTEST_US = 0.01


@dataclass(frozen=True)
class StepFit:
    """`residual` is the rms misfit, as a share of the step."""

    filter: LineFilter
    residual: float


def fit_step_response(time_us: Sequence[float], response: Sequence[float]) -> StepFit:
    """Fit the line's answer to a step of the DAC at time 0, in any unit.

    Points before time 0 give the level before the step; without any, it is zero.
    """
    time, level = np.array(time_us, float), np.array(response, float)
    if len(time) != len(level) or np.any(np.diff(time) <= 0) or np.sum(time >= 0) < 20:
        raise DesignError(
            _FIELD,
            f"{len(time)} times and {len(level)} values: give one value for each time, in rising "
            "order, with at least 20 from the step at time 0 on.",
        )
    level -= level[time < 0].mean() if time[0] < 0 else 0.0
    time, level = time[time >= 0], level[time >= 0]
    final, earlier = (level[time >= share * time[-1]].mean() for share in (0.9, 0.7))
    if not abs(final - earlier) < _MOST_DRIFT * abs(final):
        raise DesignError(_FIELD, "the response has not settled on a new level. Record for longer.")
    if time[-1] < _SHORTEST_US:
        raise DesignError(
            "filter.time_us", f"the record lasts {time[-1]:.3g} us. Give times in us, not seconds."
        )
    stride = -(-len(time) // _POINTS)
    time, level = time[::stride], level[::stride] / final
    delay = max(float(np.trapezoid(1 - level, time)), float(time[1] - time[0]))

    fits: list[tuple[float, Complexes, Complexes]] = []
    for order in range(1, _ORDERS + 1):
        lowest = min((fit[0] for fit in fits), default=np.inf)
        fits += [_fit(time / delay, level, order, zeros) for zeros in range(min(order, 3))]
        if lowest < max(1.1 * min(fit[0] for fit in fits), 1e-6) and lowest < MOST_RESIDUAL:
            break
    enough = max(1.1 * min(residual for residual, _, _ in fits), 1e-6)
    residual, poles, zeros = next(fit for fit in fits if fit[0] <= enough)
    if not residual < MOST_RESIDUAL:
        raise DesignError(
            _FIELD,
            f"no filter of up to {_ORDERS} poles fits: {residual:.1%} of the step is left, and the "
            f"limit is {MOST_RESIDUAL:.0%}. Average more traces, or give the poles and zeros.",
        )
    return StepFit(LineFilter(tuple(poles / delay), tuple(zeros / delay)), residual)


def _fit(time: Floats, level: Floats, order: int, zeros: int) -> tuple[float, Complexes, Complexes]:
    """The best poles by nonlinear least squares; for each trial the numerator is linear."""

    def model(logs: Floats) -> tuple[Floats, Complexes, Floats]:
        # Sections 1 + a s + b s^2 with positive a and b reach every stable filter.
        sections = [[*np.exp(logs[k : k + 2]), 1.0] for k in range(0, order, 2)]
        poles = np.concatenate([np.roots(section) for section in sections]).astype(complex)
        apart = poles[:, None] - poles + np.eye(order)
        weights = np.prod(-poles) / (poles * np.prod(np.where(apart == 0, 1e-9, apart), axis=1))
        decays = np.exp(np.outer(time, poles)) * weights
        columns = (decays @ np.vander(poles, zeros + 1, increasing=True)).real
        columns[:, 0] += 1
        numerator = np.linalg.lstsq(columns, level)[0]
        return columns @ numerator - level, poles, numerator

    best = None
    for spread, ringing in ((3.0, 0.2), (1.3, 0.5)):
        lengths = spread ** -np.arange((order + 1) // 2)
        lengths /= lengths.sum()
        start = np.log(np.column_stack([ringing * lengths**2, lengths]).ravel())
        start = np.delete(start, -2) if order % 2 else start
        found = least_squares(lambda logs: model(logs)[0], start, bounds=(-16, 8), max_nfev=60)
        best = found if best is None or found.cost < best.cost else best
    assert best is not None
    misfit, poles, numerator = model(best.x)
    return float(np.sqrt(np.mean(misfit**2))), poles, np.roots(numerator[::-1]).astype(complex)
