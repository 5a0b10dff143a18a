"""A filter from a measured step response.

Playing noisy data directly would put its noise on the electrodes, so a rational filter is fitted:
the lowest order that a higher one does not clearly beat. An oscilloscope puts its time 0 at the
trigger, which need not be the step, so the step's time is fitted too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from dxcore import DesignError
from dxcore.units import Complexes, Floats
from electrodes.hardware.filters import LOWEST_KHZ, RAD_PER_US_PER_KHZ, LineFilter, in_series

MOST_RESIDUAL = 0.02

_FIELD = "filter.response"
_ORDERS = 5
_POINTS = 1500  # beyond these, averaging neighbours loses nothing
_MOST_DRIFT = 0.02
_SHORTEST_US = 0.01
_CLEARLY = 1.1  # the ratio of two misfits that a further parameter must gain
_CLEAN = 1e-4  # of the step: below this misfit, fast poles would only trade with the step's time
_LEAST_REACHED = 0.75  # of the step, at the end of a pulse: a shorter one passes for a further pole
_SIGMAS = 4.0  # by which the step's time must differ from 0 to be believed
# Three decades, so that a slip of one prefix in the time unit moves any of these out of them.
_PLAUSIBLE_KHZ = 10.0, 10_000.0


@dataclass(frozen=True)
class StepFit:
    """`residual` is the rms misfit, as a share of the step.

    `step_time_us` is when the step was found to begin, if that is not at time 0. The filter then
    counts its time from there.
    """

    filter: LineFilter
    residual: float
    step_time_us: float = 0.0


@dataclass(frozen=True)
class _Fit:
    """In units of the trace's own time scale."""

    residual: float
    poles: Complexes
    zeros: Complexes
    start: float
    width: float  # of a pulse; 0 for a step
    height: float

    def slowest_khz(self, scale_us: float) -> float:
        return float(abs(np.r_[self.poles, self.zeros]).min()) / scale_us / RAD_PER_US_PER_KHZ


def fit_step_response(time_us: Sequence[float], response: Sequence[float]) -> StepFit:
    """Fit the line's response to a step of the DAC, in any unit and from any level.

    If the trace begins with its rise at time 0, the level before it is zero. A rise that begins a
    little after time 0 is taken as the line's own delay, and is part of the filter.
    """
    time, level = _checked(np.array(time_us, float), np.array(response, float))
    # Without a level before the step, its time and that level cannot be told apart.
    rising = (level - level[0]) / (level[-len(level) // 10 :].mean() - level[0])
    early, half, late = (time[np.argmax(rising >= share)] for share in (0.1, 0.5, 0.9))
    scale = max(late - early, float(np.diff(time).min())) / 2
    has_base = time[0] < 0 or early - time[0] > 2 * scale
    kept = (time > early - 10 * scale) | (not has_base)
    time, level = _averaged(time[kept] / scale, level[kept], half / scale)

    starts: list[float | None] = [None] if -0.5 * scale < early < 3 * scale or not has_base else []
    starts += [early / scale] if has_base else []
    tried = [_fits_of_rising_order(time, level, has_base, start) for start in starts]
    fit = _best(tried, starts, len(time))
    if not fit.residual < MOST_RESIDUAL:
        raise DesignError(
            _FIELD,
            f"no filter of up to {_ORDERS} poles fits: {fit.residual:.1%} of the step is left, and "
            f"the limit is {MOST_RESIDUAL:.0%}. Average more traces, or give the poles and zeros.",
        )
    if (slowest_khz := fit.slowest_khz(scale)) < LOWEST_KHZ:
        # A capacitor's dielectric absorption adds a faint tail that is slower than any filter.
        usable = [
            [each for each in fits if each.slowest_khz(scale) >= LOWEST_KHZ] for fits in tried
        ]
        if not all(usable) or (fit := _best(usable, starts, len(time))).residual >= MOST_RESIDUAL:
            raise DesignError(
                _FIELD,
                f"the fitted filter has a pole or zero at {slowest_khz:.3g} kHz, and the lowest "
                f"that can be played is {LOWEST_KHZ:g} kHz. Check the unit of the times.",
            )
    line = LineFilter(tuple(fit.poles / scale), tuple(fit.zeros / scale))
    if 0 < fit.start < 1 and time[0] < 0:
        return StepFit(in_series(line, _delay(fit.start * scale)), fit.residual)
    return StepFit(line, fit.residual, fit.start * scale)


def step_of_pulse(time_us: Floats, level: Floats, width_us: float, rise_us: float) -> Floats | None:
    """The response had the pulse not ended, or None if the pulse does not determine it.

    A pulse is a step minus a later one. Both are fitted, from a rough width and rise time, and the
    later one is added back. The record must begin on the level before the pulse.
    """
    moved, scale = abs(level - level[0]), rise_us / 2
    early = time_us[np.argmax(moved > 0.5 * moved.max())] / scale - 0.7
    kept = time_us / scale > early - 10
    time, means = _averaged(time_us[kept] / scale, level[kept], early + width_us / scale / 2)
    fits = _fits_of_rising_order(time, means, True, early, width_us / scale)
    fit = _best([fits], [early], len(time))
    since = np.append(np.maximum(time_us / scale - fit.start - fit.width, 0), fit.width)
    numerator = np.prod(1 - fit.poles[:, None] / fit.zeros, axis=1)
    step = 1 + (step_terms(fit.poles, since) @ numerator).real
    # In noise, a further pole trades with the width, and so with the height of the step.
    best = min(fits, key=lambda each: each.residual)
    gained = len(time) * (fit.residual**2 / max(best.residual, _CLEAN) ** 2 - 1)
    agreed = gained < _SIGMAS**2 or abs(best.height / fit.height - 1) < MOST_RESIDUAL
    determined = fit.residual < MOST_RESIDUAL and step[-1] > _LEAST_REACHED and agreed
    return level + fit.height * step[:-1] if determined else None


def cutoff_warnings(line: LineFilter, time_unit: str) -> list[str]:
    """A warning if no trap's line would have this filter, as fitted to times in `time_unit`."""
    khz = np.geomspace(1e-2, 1e8, 10_001)
    passed = abs(line.response(khz / 1e3)) ** 2 > 0.5
    cutoff, (low, high) = khz[-1 if passed.all() else np.argmin(passed)], _PLAUSIBLE_KHZ
    if low <= cutoff <= high:
        return []
    return [
        f"The fitted filter's cutoff frequency is {cutoff:.3g} kHz, which is implausible for a "
        f"trap's line: {low:g} kHz to {high / 1e3:g} MHz is usual. The times were taken to be in "
        f"{time_unit}. If they are not, name their unit in their heading, as in 'Time (us)'."
    ]


def _checked(time: Floats, level: Floats) -> tuple[Floats, Floats]:
    if len(time) != len(level) or np.any(np.diff(time) <= 0) or len(time) < 20:
        raise DesignError(
            _FIELD,
            f"{len(time)} times and {len(level)} values: give one value for each time, in rising "
            "order, and at least 20.",
        )
    span = time[-1] - time[0]
    final, earlier = (level[time >= time[-1] - share * span].mean() for share in (0.1, 0.25))
    if not abs(final - earlier) < _MOST_DRIFT * abs(final - level[0]):
        raise DesignError(_FIELD, "the response has not settled on a new level. Record for longer.")
    if span < _SHORTEST_US:
        raise DesignError(
            "filter.time_us", f"the record lasts {span:.3g} us. Give times in us, not seconds."
        )
    return time, level


def _averaged(time: Floats, level: Floats, middle: float) -> tuple[Floats, Floats]:
    """Means of neighbours: of few near the `middle` of the rise, and of more far from it."""
    if len(time) <= 2 * _POINTS:
        return time, level
    warped = np.arcsinh((time - middle) / 3)
    bins = np.unique(
        ((warped - warped[0]) / np.ptp(warped) * _POINTS).astype(int), return_inverse=True
    )[1]
    counts = np.bincount(bins)
    return np.bincount(bins, time) / counts, np.bincount(bins, level) / counts


def _explains_as_well(at_zero: _Fit, free: _Fit, points: int) -> bool:
    """Whether time 0 will do for the step, without further poles to stand in for another time."""
    simple = len(at_zero.poles) + len(at_zero.zeros) <= len(free.poles) + len(free.zeros)
    gained = points * ((at_zero.residual / max(free.residual, _CLEAN)) ** 2 - 1)
    return simple and gained < _SIGMAS**2


def _delay(time_us: float) -> LineFilter:
    """Pade's approximant of second order."""
    roots = (3 + 1j * math.sqrt(3)) / time_us, (3 - 1j * math.sqrt(3)) / time_us
    return LineFilter(tuple(-root for root in roots), roots)


def _fits_of_rising_order(
    time: Floats, level: Floats, has_base: bool, start: float | None, width: float = 0.0
) -> list[_Fit]:
    """`start` is a guess of the step's time, or None to keep it at 0. A pulse has a `width`."""
    fits: list[_Fit] = []
    for order in range(1, _ORDERS + 1):
        lowest = min((fit.residual for fit in fits), default=np.inf)
        fits += [
            _fit(time, level, order, zeros, has_base, start, width)
            for zeros in range(min(order, 3))
        ]
        if lowest < _enough(fits, start) and lowest < MOST_RESIDUAL:
            break
    return fits


def _enough(fits: list[_Fit], start: float | None) -> float:
    """The misfit that none of these fits clearly beats."""
    return max(_CLEARLY * min(fit.residual for fit in fits), 1e-6 if start is None else _CLEAN)


def _best(tried: list[list[_Fit]], starts: list[float | None], points: int) -> _Fit:
    """The lowest order that is enough, with the step at time 0 if that explains as well."""
    lowest = [
        next(fit for fit in fits if fit.residual <= _enough(fits, start))
        for fits, start in zip(tried, starts, strict=True)
    ]
    return lowest[0] if _explains_as_well(lowest[0], lowest[-1], points) else lowest[-1]


def _fit(
    time: Floats,
    level: Floats,
    order: int,
    zeros: int,
    has_base: bool,
    start: float | None,
    width: float,
) -> _Fit:
    """The best poles by nonlinear least squares; for each trial the numerator is linear."""

    def model(values: Floats) -> tuple[Floats, Complexes, Floats]:
        # Sections 1 + a s + b s^2 with positive a and b reach every stable filter.
        sections = [[*np.exp(values[k : min(k + 2, order)]), 1.0] for k in range(0, order, 2)]
        poles = np.concatenate([np.roots(section) for section in sections]).astype(complex)
        since = time - values[order : order + 1].sum()
        terms = step_terms(poles, np.maximum(since, 0))
        if width:
            terms -= step_terms(poles, np.maximum(since - values[-1], 0))
        columns = terms @ np.vander(poles, zeros + 1, increasing=True)
        columns = np.column_stack([columns.real, np.ones((len(time), int(has_base)))])
        columns[:, 0] += not width
        weights = np.linalg.lstsq(columns, level)[0]
        return (columns @ weights - level) / size, poles, weights[: zeros + 1]

    size, best = abs(level[-len(level) // 10 :].mean() - has_base * level[0]), None
    size = np.ptp(level) if width else size
    for spread, ringing in ((3.0, 0.2), (1.3, 0.5)):
        lengths = spread ** -np.arange((order + 1) // 2)
        lengths /= lengths.sum()
        guess = np.log(np.column_stack([ringing * lengths**2, lengths]).ravel())
        guess = np.delete(guess, -2) if order % 2 else guess
        low, high = [-16.0] * order, [8.0] * order
        if start is not None:
            guess = np.append(guess, start - 0.1 * order)
            low, high = [*low, start - 5], [*high, start + 1]
        if width:
            guess, low, high = np.append(guess, width), [*low, 0.0], [*high, width + 5]
        found = least_squares(lambda v: model(v)[0], guess, bounds=(low, high), max_nfev=60)
        best = found if best is None or found.cost < best.cost else best
    assert best is not None
    misfit, poles, numerator = model(best.x)
    roots = np.roots(numerator[::-1]).astype(complex)
    begins, lasts = np.r_[best.x[order:], 0, 0][:2].tolist()
    return _Fit(float(np.sqrt(np.mean(misfit**2))), poles, roots, begins, lasts, numerator[0])


def step_terms(poles: Complexes, time: Floats) -> Complexes:
    """[time, pole]: with no zeros, the step response is 1 plus their sum."""
    apart = poles[:, None] - poles + np.eye(len(poles))
    weights = np.prod(-poles) / (poles * np.prod(np.where(apart == 0, 1e-9, apart), axis=1))
    return np.asarray(np.exp(np.outer(time, poles)) * weights)
