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

from dxcore.constraints import MAX_INNER_DISTANCE_DC, Constraints, inner_distance_for
from dxcore.costs import swap_residuals
from dxcore.methods.base import Judged, Method
from dxcore.motion import Disturbance, final_amplitudes, hot_starts, quanta_of
from dxcore.progress import Progress
from dxcore.protocol import Protocol
from dxcore.request import Tolerance
from dxcore.solver import as_residuals, minimise
from dxcore.splines import RAMP_CYCLES, SplineAnsatz
from dxcore.units import Floats
from dxcore.wells import Wells
from dxcore.work import remembered

_MARGIN = 0.15  # Aiming at this share of the target leaves room for real hardware.
_HOLDS = (1.0, 2.0, 3.0, 4.0, 5.5, 7.0, 8.7, 10.0)  # So many exchange times lie between the ramps.
_ETA_OF_ONE_SWAP = 0.036  # One exchange time tolerates this much, from 10 quanta to 0.1.
_OVERSHOOTS = (-0.015, 0.005, 0.025, 0.045)  # The starting sweeps go this far beyond eta.
_STEPS_PER_RADIAN = 3  # Optimising with ten changes the result by a few percent of the target.
_RESTARTS, _ITERATIONS, _LEAST_GAIN = 8, 25, 0.85  # The solver restarts while it gains this factor.
# A wide sweep takes the ions through wells of very different frequencies, and must kick in none.
_WIDE_ETA, _WIDE_RAMP_CYCLES, _SMOOTHING = 0.065, 4.8, (0.02, 0.1)
# A smooth protocol pays this price for changing its wells at these multiples of their frequency.
_RESONANCE_PRICE, _RESONANT_BAND = 300.0, (0.5, 1.8)
_SHARES = (0.5, 0.25, 0.125)  # These shares of beta_max are tried against errors of the voltages.
_HARMLESS_ETA = 0.012  # The shortest sweep tolerates this anyway; for 40Ca+ it is about 0.5 V/m.
_PARTING = 2.5  # The ions stop swapping once they are this many inner distances apart.
_DRAWS = 24  # Random errors are represented by at least this many draws.


@dataclass(frozen=True)
class FieldNoise:
    """What random errors of the hardware do at the inner distance: an rms field and gradient."""

    field_v_per_m: float = 0.0
    gradient_v_per_m_um: float = 0.0


def spread_evenly(count: int, dimensions: int) -> Floats:
    """Points [count, dimensions] that fill the unit cube evenly, in opposite pairs."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    half = (0.5 + np.outer(np.arange(1, count // 2 + 1), root ** -np.arange(1, dimensions + 1))) % 1
    return np.vstack([half, 1 - half])


@dataclass(frozen=True)
class Tolerant(Method):
    """`noise` stands for the errors of the hardware, which the ideal potential does not have.

    A `smooth` protocol takes about a third longer. Its voltages hardly change near the ions'
    frequency, so that the errors of the filters leave about a hundredth of the motion.
    """

    tolerance: Tolerance
    noise: FieldNoise = FieldNoise()
    smooth: bool = False

    def candidates(self, constraints: Constraints, progress: Progress) -> Iterator[Judged]:
        """Ever longer protocols, or the one of the given duration.

        Each is judged by its worst stray field, or with `noise` by the mean over all errors.
        """
        stray, noise, goal = self.tolerance.stray_field_v_per_m, self.noise, self.goal
        exchange = constraints.exchange_time_us(constraints.inner_distance_um)
        ramp = self._ramp_us(constraints)
        durations = [goal.duration_us] if goal.duration_us else self.durations_us(constraints)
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
                softenings=0 if self.is_wide(constraints) else 6,  # Softening lowers the barrier.
            )
            ensemble = _ensemble(stray, noise, min(21, 3 + 2 * round(swaps + 0.1)))
            rough = replace(ansatz, steps_per_radian=_STEPS_PER_RADIAN)
            protocol = ansatz.protocol(self.name, _optimise(self, rough, ensemble))
            amplitudes = final_amplitudes(
                constraints,
                protocol.wells.batch(),
                duration,
                hot_starts(goal.initial_quanta),
                _ensemble(stray, noise, 41),
            )
            quanta = quanta_of(amplitudes[0, ..., 0]).mean(axis=1)
            yield protocol, float(quanta.max() if noise == FieldNoise() else quanta.mean())
            if not quanta.mean() < goal.initial_quanta:  # An ion crosses the barrier at any speed.
                return

    def eta(self, constraints: Constraints) -> float:
        """How far the largest stray field shifts the lighter ion, in inner distances."""
        return self.tolerance.stray_field_v_per_m / constraints.stray_field_v_per_m(1.0)

    def hold_needed(self, constraints: Constraints) -> float:
        """The sweep's length in exchange times, which grows with the square of its width."""
        ease = max(1.0, 100 * self.goal.target_quanta / self.goal.initial_quanta) ** 0.3
        return float((self.eta(constraints) / _ETA_OF_ONE_SWAP) ** 2 / ease)

    def is_hopeless(self, constraints: Constraints) -> bool:
        """Beyond the longest sweep, the field pushes an ion over the barrier in any case."""
        return self.hold_needed(constraints) > _HOLDS[-1]

    def durations_us(self, constraints: Constraints) -> list[float]:
        """The durations that are long enough for the field, or else the longest one."""
        shortest = min(self.hold_needed(constraints), _HOLDS[-1])
        every = zip(_HOLDS, self._durations(constraints), strict=True)
        return [duration for hold, duration in every if hold >= shortest]

    def remedy(self, best: Protocol) -> tuple[str, str]:
        if self.goal.duration_us:
            return super().remedy(best)
        return "tolerate", f"Tolerate less than {self.tolerance}."

    def is_as_asked(self, protocol: Protocol, defaults: Constraints) -> bool:
        return super().is_as_asked(protocol, defaults) and self.noise == FieldNoise()

    def weakened(self, constraints: Constraints, furthest_dc: float | None = None) -> Constraints:
        """Constraints with lower voltages, if `noise` would otherwise outweigh the stray field.

        Its field falls with beta, faster than the field that a protocol tolerates. Weaker wells
        merge sooner, so the ions stay further apart, and the swap takes longer: a given duration
        must have room for it, unless the request itself keeps them `furthest_dc` apart.
        """
        stray, chosen = self.tolerance.stray_field_v_per_m, constraints
        furthest = furthest_dc or min(MAX_INNER_DISTANCE_DC, chosen.outer_distance_dc / _PARTING)
        for share in _SHARES:
            harmless = max(stray / 2, chosen.stray_field_v_per_m(_HARMLESS_ETA))
            inner = inner_distance_for(share, constraints.inner_distance_dc)
            if self.noise.field_v_per_m * chosen.beta_share <= harmless or inner > furthest:
                break
            weaker = replace(constraints, inner_distance_dc=inner, beta_share=share)
            if not furthest_dc and (self.goal.duration_us or math.inf) < self._durations(weaker)[2]:
                break
            chosen = weaker
        return chosen

    def is_wide(self, constraints: Constraints) -> bool:
        """Whether the sweep is wide. Unequal ions start off centre, and so have less room."""
        asymmetry = math.sqrt(constraints.mass_ratio)
        return self.eta(constraints) * asymmetry > _WIDE_ETA

    def _ramp_us(self, constraints: Constraints) -> float:
        cycles = _WIDE_RAMP_CYCLES if self.smooth or self.is_wide(constraints) else RAMP_CYCLES
        return cycles * constraints.ramp_stretch / constraints.axial_frequency_mhz

    def _durations(self, constraints: Constraints) -> list[float]:
        exchange = constraints.exchange_time_us(constraints.inner_distance_um)
        return [2 * self._ramp_us(constraints) + hold * exchange for hold in _HOLDS]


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


def _resonant_content(wells: Wells, constraints: Constraints, duration_us: float) -> Floats:
    """Residuals [design, n]: the spectra of beta and of the centre near the ions' frequency."""
    c, (low, high) = constraints, _RESONANT_BAND
    courses = np.stack([wells.beta / c.inner_beta, wells.centre / c.inner_distance_um], axis=1)
    cycles, nodes = duration_us * c.axial_frequency_mhz, courses.shape[-1] - 1
    bins = np.arange(math.ceil(low * cycles), math.ceil(high * cycles))
    spectra = np.fft.rfft(courses[..., :-1])[..., bins] * cycles / nodes / math.sqrt(len(bins))
    return as_residuals(spectra)


@remembered(64)  # A calibration designs the same protocol again for the lab that it has measured.
def _optimise(method: Tolerant, ansatz: SplineAnsatz, ensemble: tuple[Disturbance, ...]) -> Floats:
    goal, constraints, duration = method.goal, ansatz.constraints, ansatz.duration_us
    eta, wide = method.eta(constraints), method.is_wide(constraints)
    starts, aim = hot_starts(goal.initial_quanta), _MARGIN * goal.target_quanta

    def residuals(parameters: Floats) -> Floats:
        wells = ansatz.wells(parameters)
        amplitudes = final_amplitudes(constraints, wells, duration, starts, ensemble)
        smoothing = _SMOOTHING[wide] * math.sqrt(aim / 0.015) * ansatz.roughness(parameters)
        found = [swap_residuals(amplitudes, starts), smoothing]
        if method.smooth:
            price = _RESONANCE_PRICE * math.sqrt(aim / 0.015)
            found.append(price * _resonant_content(wells, constraints, duration))
        return np.hstack(found)

    # An even sweep while the ions are close, which is built up and taken back on their way.
    half, ramp = ansatz.duration_us / 2, 0.8 * ansatz.ramp_us
    time = np.linspace(-half, half, ansatz.shifts + 6)[3:-3]
    sweep = np.clip(time / (half - ramp), -1, 1) * np.clip((half - np.abs(time)) / ramp, 0, 1)
    approach, softening = ansatz.gentle_approach(), np.full(ansatz.softenings, 0.2)
    widths = [eta / 3, *(eta + more for more in _OVERSHOOTS)]
    guesses = np.array([np.r_[approach, width * sweep, softening] for width in widths])
    points, costs = minimise(residuals, guesses, 15, 1e-2, 0.1 * aim, 1e-4)
    points, cost = points[[np.argmin(costs)]], costs.min()
    for _ in range(_RESTARTS):
        points, (now,) = minimise(residuals, points, _ITERATIONS, 1e-2, 0.1 * aim)
        if not aim < now < _LEAST_GAIN * cost:
            break
        cost = now
    return np.asarray(points[0])
