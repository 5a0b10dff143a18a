"""Protocols that cool under a whole ensemble of errors.

The ions come together, stay for several exchange times and part. Meanwhile gamma(t) sweeps their
detuning through resonance, which swaps their energy much like a composite pulse, wherever a stray
field has put that resonance. The sweep, the distance and the well frequency are optimised together.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from dxcore.constraints import MAX_INNER_DISTANCE_DC, Constraints
from dxcore.costs import swap_residuals
from dxcore.motion import Disturbance, final_amplitudes, hot_starts
from dxcore.progress import Progress, silent
from dxcore.protocol import Protocol
from dxcore.request import CoolingRequest
from dxcore.solver import minimise
from dxcore.splines import RAMP_CYCLES, SplineAnsatz
from dxcore.units import Floats

_MARGIN = 0.15  # aim this far below the target, to leave room for real hardware
_HOLDS = (1.0, 2.0, 3.0, 4.0, 5.5, 7.5, 10.0)  # time between the ramps, in exchange times
_SWEEPS = (0.03, 0.06, 0.1)  # the starts' shift, in inner distances
_SMOOTHING = 0.02
_SHARES = (0.5, 0.25, 0.125)
_HARMLESS_ETA = 0.012
_DRAWS = 24


@dataclass(frozen=True)
class FieldNoise:
    """What random gain errors do at the inner distance: an rms field and an rms gradient."""

    field_v_per_m: float = 0.0
    gradient_v_per_m_um: float = 0.0


def spread_evenly(count: int, dimensions: int) -> Floats:
    """Points [count, dimensions] that fill the unit cube evenly, in opposite pairs."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    half = (0.5 + np.outer(np.arange(1, count // 2 + 1), root ** -np.arange(1, dimensions + 1))) % 1
    return np.vstack([half, 1 - half])


def weakened(constraints: Constraints, request: CoolingRequest, noise: FieldNoise) -> Constraints:
    """Constraints with lower voltages, if gain errors would otherwise outweigh the stray field.

    The field of a gain error falls with beta, faster than the field that a protocol forgives.
    Weaker wells merge sooner, so this needs a free inner distance, and it takes longer.
    """
    assert request.tolerance is not None
    stray, chosen = request.tolerance.stray_field_v_per_m, constraints
    for share in _SHARES if request.inner_is_free else ():
        harmless = max(stray / 2, chosen.stray_field_v_per_m(_HARMLESS_ETA))
        inner = round(constraints.inner_distance_dc * share**-0.2, 3)
        too_far = inner > min(MAX_INNER_DISTANCE_DC, constraints.outer_distance_dc / 2.5)
        if noise.field_v_per_m * chosen.beta_share <= harmless or too_far:
            break
        weaker = replace(constraints, inner_distance_dc=inner, beta_share=share)
        if request.duration_us and request.duration_us < _durations(weaker)[2]:
            break
        chosen = weaker
    return chosen


def _ramp_us(constraints: Constraints) -> float:
    return RAMP_CYCLES * constraints.ramp_stretch / constraints.axial_frequency_mhz


def _durations(constraints: Constraints) -> list[float]:
    exchange = constraints.exchange_time_us(constraints.inner_distance_um)
    return [2 * _ramp_us(constraints) + hold * exchange for hold in _HOLDS]


def tolerant_protocols(
    constraints: Constraints,
    request: CoolingRequest,
    noise: FieldNoise,
    progress: Progress = silent,
) -> Iterator[tuple[Protocol, float]]:
    """Ever longer protocols, each with its result; or the one of the request's duration.

    The result is the worst over the stray fields, or with `noise` the mean over all errors.
    """
    assert request.tolerance is not None
    stray = request.tolerance.stray_field_v_per_m
    exchange = constraints.exchange_time_us(constraints.inner_distance_um)
    ramp = _ramp_us(constraints)
    durations = [request.duration_us] if request.duration_us else _durations(constraints)
    for number, duration in enumerate(durations):
        progress(f"optimising over the errors: {duration:.3g} us", number / len(durations))
        swaps = max(1.0, (duration - 2 * ramp) / exchange)
        ansatz = SplineAnsatz(
            constraints,
            duration,
            min(ramp, 0.4 * duration),
            ramp_intervals=9,
            hold_intervals=min(16, 3 + round(1.5 * swaps)),
            shifts=min(28, 8 + round(2.5 * swaps)),
            softenings=6,
        )
        ensemble = _ensemble(stray, noise, min(17, 5 + 2 * round(swaps / 2)))
        protocol = ansatz.protocol("tolerant", _optimise(ansatz, request, ensemble))
        amplitudes = final_amplitudes(
            constraints,
            protocol.wells.batch(),
            duration,
            hot_starts(request.initial_quanta),
            _ensemble(stray, noise, 41),
        )
        quanta = np.nan_to_num(np.abs(amplitudes[0, ..., 0]) ** 2, nan=np.inf).mean(axis=1)
        yield protocol, float(quanta.max() if noise == FieldNoise() else quanta.mean())


def _ensemble(stray: float, noise: FieldNoise, fields: int) -> tuple[Disturbance, ...]:
    if noise == FieldNoise():
        # Chebyshev spacing makes least squares act like a bound on the worst case.
        values = np.unique(stray * np.cos(np.linspace(0, np.pi, fields)))
        return tuple(Disturbance(float(value)) for value in values)
    cube = spread_evenly(max(_DRAWS, fields), 3)
    scales = np.array([noise.field_v_per_m, noise.gradient_v_per_m_um])
    normal = ndtri(0.05 + 0.9 * cube[:, 1:])
    normal *= scales / normal.std(axis=0)
    return tuple(
        Disturbance(stray * np.cos(np.pi * u), *n) for u, n in zip(cube[:, 0], normal, strict=True)
    )


def _optimise(
    ansatz: SplineAnsatz, request: CoolingRequest, ensemble: tuple[Disturbance, ...]
) -> Floats:
    starts, aim = hot_starts(request.initial_quanta), _MARGIN * request.target_quanta

    def residuals(parameters: Floats) -> Floats:
        amplitudes = final_amplitudes(
            ansatz.constraints, ansatz.wells(parameters), ansatz.duration_us, starts, ensemble
        )
        smoothing = _SMOOTHING * math.sqrt(aim / 0.015) * ansatz.roughness(parameters)
        return np.hstack([swap_residuals(amplitudes, starts), smoothing])

    position = np.linspace(-1, 1, ansatz.shifts)
    sweep = np.sin(np.pi * position * 0.75)
    softening = np.full(ansatz.softenings, 0.2)
    guesses = np.array(
        [np.r_[ansatz.gentle_approach(), size * sweep, softening] for size in _SWEEPS]
    )
    points, costs = minimise(residuals, guesses, 40, 1e-2, 0.1 * aim, 1e-4)
    points, costs = minimise(residuals, points[[np.argmin(costs)]], 200, 1e-2, 0.1 * aim)
    return np.asarray(points[0])
