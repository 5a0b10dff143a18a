"""A probe: the step response of one line, up to where it enters the vacuum.

A trace is far from linear in the poles, so it is fitted on its own first. What is then observed is
the logarithm of each pole and the sizes of the slow tails, with the covariance of that fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import ClassVar, Self

import numpy as np
from scipy.optimize import least_squares

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import (
    Measurement,
    NormalLikelihood,
    Observation,
    Result,
    read,
)
from electrodes.calibration.model import Lab, LabModel
from electrodes.conditions import Conditions
from electrodes.hardware.chain import TAIL_TIMES_US, TAILS
from electrodes.hardware.channels import Hardware
from electrodes.hardware.filters import LineFilter
from electrodes.hardware.programs import SampleProgram
from electrodes.hardware.step_response import MOST_RESIDUAL, step_terms

_FEWEST_POINTS, _MOST_POINTS = 50, 50_000
_POLE_RMS = 0.15  # This loose prior keeps poles that the trace does not show from running away.
# A pole whose time constant is below both of these only delays a trace. A slow tail would pull it
# far off, so it keeps this tight prior until the tails are fitted too.
_FAST_US, _FAST_SHARE, _FAST_POLE_RMS = 0.06, 0.1, 1e-3
_MOST_RATIO = 1.6  # A pole that is off by more than this factor is not the described one.
_LEAST_NOISE = 1e-5  # No digitiser resolves a smaller share of the step.
_LATEST_START = 0.5  # A record may begin at most so many of the line's delays after the step.
_KNOWN = 0.015  # A line with a pole that is known better than this has been probed before.
_DELAYS = (8, 150)  # A record lasts so many of the line's delays: it settles, and its rise shows.


@dataclass(frozen=True)
class Probe:
    """Record one line's response to a step of its codes. It needs no ions.

    The record should go on for `duration_us` after the step, which shows a slow tail too.
    """

    kind: ClassVar[str] = "probe"
    id: str
    channel: int
    electrode: str
    duration_us: float | None = None


def probe_of(hardware: Hardware, channel: int) -> Probe:
    shortest, longest = np.multiply(_DELAYS, delay_us(hardware.filters[channel].probed))
    duration_us = float(f"{np.clip(1.6 * TAIL_TIMES_US.max(), shortest, longest):.2g}")
    return Probe(
        f"probe-{channel + 1}", channel, hardware.channels[channel].electrodes[0], duration_us
    )


@dataclass(frozen=True, eq=False)
class ProbeMeasurement(Measurement):
    channel: int

    kind = Probe.kind
    fields: ClassVar = {"time_us": None, "response": None}
    need_ions = False

    @classmethod
    def check(cls, readings: Mapping[str, Floats], rf_frequency_mhz: float) -> None:
        time, response = (readings.get(name, np.empty(0)) for name in cls.fields)
        if time.shape != response.shape or time.ndim != 1:
            message = f"it has {response.size} numbers and time_us has {time.size}. Give both."
            raise DesignError("response", message)
        taken = np.isfinite(time + response)
        if not _FEWEST_POINTS <= taken.sum() <= len(time) <= _MOST_POINTS:
            message = f"give {_FEWEST_POINTS} to {_MOST_POINTS} points, not {taken.sum()}."
            raise DesignError("time_us", message)
        if (np.diff(time[taken]) <= 0).any():
            raise DesignError("time_us", "the times must rise.")
        if not np.ptp(response[taken]):
            raise DesignError("response", "it never changes. Is the probe on this line?")

    @classmethod
    def of(cls, made: Sequence[tuple[Probe, Result]], lab: Lab) -> list[Self | str | None]:
        return [cls._of_one(probe, result, lab.model) for probe, result in made]

    @classmethod
    def _of_one(cls, probe: Probe, result: Result, model: LabModel) -> Self | str | None:
        if not all(
            np.isfinite(np.array(e, float)).any() for e in (result.time_us, result.response)
        ):
            return None
        size, hardware = np.size(np.array(result.time_us)), model.rig.hardware
        trace = np.array([read(result, "time_us", size)[0], *read(result, "response", size)])
        trace = trace[:, np.isfinite(trace[:2]).all(axis=0)]
        line, loading = hardware.filters[probe.channel], model.options.precisions.probe_time_scale
        if not line.probed.poles:
            return None
        likelihood = _fit_trace(line.probed, trace.tobytes(), loading)
        if isinstance(likelihood, str):
            return likelihood
        step = np.outer([0, 1], np.eye(len(hardware.channels))[probe.channel])
        return cls(probe.id, SampleProgram(step), likelihood, np.empty(0, int), probe.channel)

    @classmethod
    def observe(cls, lab: Lab, measurements: Sequence[Self]) -> list[Observation]:
        return _observations(lab, [each.channel for each in measurements])


def unprobed_channels(model: LabModel, prior: Gaussian) -> list[int]:
    """Those with a line that a probe can see, and of whose poles not one is known yet."""
    hardware = model.rig.hardware
    visible = [n for n, line in enumerate(hardware.filters) if line.probed.poles]
    found = _observations(model.at(prior.mean), visible)
    rms = [np.linalg.norm(each.slopes()[:-TAILS:2] @ prior.root, axis=1) for each in found]
    return [n for n, each in zip(visible, rms, strict=True) if each.min() > _KNOWN]


def _observations(lab: Lab, channels: Sequence[int]) -> list[Observation]:
    own = [_observed(lab.conditions, n) for n in range(len(lab.model.rig.hardware.channels))]
    ends, chain = np.cumsum([len(each) for each in own]), lab.conditions.chain

    def change(other: Conditions) -> Floats:
        shares = np.zeros((len(own) + 1, ends[-1]))
        if other.chain.filters is not chain.filters or other.chain.tails is not chain.tails:
            for n, end in enumerate(ends):
                shares[n, end - len(own[n]) : end] = _observed(other, n) - own[n]
        return shares

    def of_patterns(columns: slice, patterns: Floats) -> Floats:
        return np.zeros((len(range(len(own) + 2)[columns]), patterns.shape[2], ends[-1]))

    every = cache(lambda: np.split(lab.derivatives(change, of_patterns), ends))
    return [Observation(own[n], partial(lambda n: every()[n], n)) for n in channels]


def delay_us(line: LineFilter) -> float:
    return float(np.sum(-1 / np.array(line.poles)).real)


def step_response(line: LineFilter, time_us: Floats) -> Floats:
    # Equal poles are parted a little, so that each has a term of its own.
    poles = np.array(line.poles) * (1 + 1e-5 * np.arange(len(line.poles)))
    passed = np.prod(1 - poles[:, None] / np.array(line.zeros, complex), axis=1)
    return np.asarray(1 + (step_terms(poles, np.maximum(time_us, 0)) @ passed).real)


def _observed(conditions: Conditions, channel: int) -> Floats:
    filters, tails = conditions.chain.filters, conditions.chain.tails.sizes[channel]
    line = filters.lines[channel]
    poles = line.poles[: len(line.poles) - line.vacuum_poles]
    return np.append(_logarithms(poles, filters.speed[channel]), tails)


def tail_responses(line: LineFilter, time_us: Floats) -> Floats:
    """[time, tail]: what each slow tail of size 1 adds to the step response."""
    slower = (replace(line, poles=(*line.poles, -1 / each)) for each in TAIL_TIMES_US.tolist())
    return np.transpose(
        [step_response(each, time_us) for each in slower] - step_response(line, time_us)
    )


def _logarithms(poles: Sequence[complex], speed: float = 1.0) -> Floats:
    """Of each pole, as its real and its imaginary part."""
    return np.log(-speed * np.array(poles, complex)).view(float)


@lru_cache(maxsize=128)
def _fit_trace(line: LineFilter, trace: bytes, loading: float) -> NormalLikelihood | str:
    """Fit the described `line` to a trace, with its levels and the time of its step left free.

    `trace` has the times, the response and its error bars. Where those are NaN, the scatter counts.
    """
    time_us, response, rms = np.frombuffer(trace).reshape(3, -1)
    is_after_trigger, time_us = time_us[0] > 1.5 * np.ptp(time_us[:2]), time_us - time_us[0]
    order, delay = len(line.poles), delay_us(line)
    before = response[: len(response) // 50 + 1].mean()
    height = response[-len(response) // 10 :].mean() - before or 1.0
    level = (response - before) / height
    scatter = np.std(np.diff(level, 2)) / np.sqrt(6)
    noise = np.maximum(np.where(np.isnan(rms), scatter, rms / abs(height)), _LEAST_NOISE)

    is_fast = np.abs(1 / np.array(line.poles)) < min(_FAST_US, _FAST_SHARE * delay)
    pole_rms = np.where(is_fast, _FAST_POLE_RMS, _POLE_RMS)

    def residuals(values: Floats) -> Floats:
        shape = step_response(line.with_pole_errors(values[:-1]), time_us - delay * values[-1])
        columns = np.column_stack([shape, np.ones(len(level))]) / noise[:, None]
        misfit = columns @ np.linalg.lstsq(columns, level / noise)[0] - level / noise
        return np.r_[misfit, values[:-1] / pole_rms]

    described = np.linspace(0, 4 * delay, 400)
    half_way = described[np.argmax(step_response(line, described) > 0.5)]
    start = np.r_[1e-4 * np.arange(order), (time_us[np.argmax(level > 0.5)] - half_way) / delay]
    bounds = np.r_[[-0.8] * order, -np.inf], np.r_[[4.0] * order, np.inf]
    fit = least_squares(residuals, start, bounds=bounds, x_scale=0.01, max_nfev=40)
    misfit, found = fit.fun[: len(level)], fit.x[:-1]
    fitted, fits = line.with_pole_errors(found), np.std(misfit * noise) < MOST_RESIDUAL
    if fits and 1 + found.max() > _MOST_RATIO:
        return (
            "The probe shows fewer poles than were declared, or a much faster one. If a stage lies "
            "beyond the probe, as in a cryostat, mark it with in_vacuum."
        )
    if not fits or delay_us(fitted) > _MOST_RATIO * delay or 1 + found.min() < 1 / _MOST_RATIO:
        return "The likeliest cause is another filter on that line, or times that are not in us."
    # One pole's trace looks the same from any later start, and so only its trigger can tell.
    if delay * fit.x[-1] < (time_us[1] / 2 if is_after_trigger else -_LATEST_START * delay):
        return "The record begins after the step. Start it before the step."

    def at(errors: Floats) -> Floats:
        return _logarithms(line.with_pole_errors(errors).poles)

    slopes = np.transpose([(at(found + 1e-6 * unit) - at(found)) / 1e-6 for unit in np.eye(order)])
    by_pole = fit.jac[: len(level), :-1] @ np.linalg.pinv(slopes)
    since_us = time_us - delay * fit.x[-1]
    levels = np.column_stack([step_response(fitted, since_us), np.ones(len(level))])
    # The tails are small, and so enter linearly. Marginalise over the levels, the step's time and
    # the probe's loading, which scales all poles alike.
    unknown = [levels / noise[:, None], fit.jac[: len(level), -1]]
    step = np.linalg.lstsq(unknown[0], level / noise)[0][0]
    wanted = np.column_stack([by_pole, step * tail_responses(fitted, since_us) / noise[:, None]])
    whole = np.column_stack([*unknown, loading * by_pole[:, ::2].sum(axis=1), wanted, -misfit])
    left = misfit - whole[:, :-1] @ np.linalg.lstsq(whole[:, :-1], misfit, 1e-9)[0]
    whole = np.vstack([whole / max(np.std(left), 1.0), np.eye(1, whole.shape[1], 3)])
    rows = np.asarray(np.linalg.qr(whole, "r"))[4:, 4:]
    shift = np.linalg.lstsq(rows[:, :-1], rows[:, -1], 1e-9)[0]
    readings = np.append(at(found), 0 * TAIL_TIMES_US) + shift
    return NormalLikelihood(readings, rows[:-1, :-1], robust=False)
