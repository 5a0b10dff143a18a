"""The errors that each method is refined against, and those that it is then judged under."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dxcore import Constraints, CoolingRequest, Tolerance
from dxcore.costs import COSTS
from dxcore.fastest import guard_field_v_per_m
from dxcore.tolerant import FieldNoise, spread_evenly
from dxcore.units import V_PER_M
from electrodes.motion.playback import Scenario
from electrodes.rig import Rig
from electrodes.voltages.reach import inner_volts

_ROBUST_SHARE = 0.45  # of eta: about where the lost resonance takes over from the kick
# The least damping. Random draws are the easiest to fit without gaining on any other draw.
_GENTLE, _GENTLER = 1e-3, 1e-2
_FIELDS, _CHECKED_FIELDS = 12, 81
_PAIRS, _CHECKED_DRAWS = 16, 128
# A draw's result is random, so demand enough that the true median is below the target too.
_SURE_OF_MEDIAN = 65


@dataclass(frozen=True)
class Ensemble:
    """`training` starts with the nominal scenario. The `percentile` of `checks` must meet the
    target, and so must that of `extremes`, whose bounded errors are all at their bounds.
    Refinement stops at a mean cost of `enough`, or after `iterations`.
    """

    training: list[Scenario]
    checks: list[Scenario]
    enough: float
    iterations: int
    least_damping: float = 0.0
    percentile: float = 100
    extremes: Sequence[Scenario] = ()


def ensemble(rig: Rig, request: CoolingRequest, constraints: Constraints) -> Ensemble:
    quanta, target = request.initial_quanta, request.target_quanta
    nominal = Scenario(quanta)
    if request.method in COSTS:
        # The paper's robust cost, carried over: a cold ion stays cold under a stray field.
        field = _ROBUST_SHARE * constraints.stray_field_v_per_m(request.eta)
        probe = Scenario(0, (field * COSTS[request.method].robust, 0, 0), coolant_quanta=1)
        return Ensemble([nominal, probe], [], min(1e-4, 1e-2 * target), 25)
    probe = Scenario(0, coolant_quanta=1)
    if request.tolerance is None:
        guard = guard_field_v_per_m(constraints, request)
        fields = [Scenario(quanta, (sign * guard, 0, 0)) for sign in (-1, 1)]
        return Ensemble([nominal, probe, *fields], fields, 0.1 * target, 30, _GENTLE)
    tolerance = request.tolerance
    if not tolerance.gain_error:
        training = _corners(quanta, tolerance, np.cos(np.linspace(0, np.pi, _FIELDS)), (-1, 1))
        checks = _corners(quanta, tolerance, np.linspace(-1, 1, _CHECKED_FIELDS), (-1, 0, 1))
        return Ensemble([nominal, probe, *training], checks, 0.05 * target, 20, _GENTLE)
    channels = len(rig.hardware.channels)
    # Orthogonal pairs give the draws the right covariance exactly.
    size = max(_PAIRS, channels)
    random = np.random.default_rng(0)
    gains = np.sqrt(size) * np.linalg.qr(random.normal(size=(size, size))).Q[:_PAIRS, :channels]
    near_bounds = np.cos(np.pi * spread_evenly(2 * _PAIRS, 2))
    training = _draws(quanta, tolerance, near_bounds, [*gains, *-gains])
    bounded = random.uniform(-1, 1, (_CHECKED_DRAWS, 2))
    fresh = list(random.normal(size=(_CHECKED_DRAWS, channels)))
    checks, extremes = (_draws(quanta, tolerance, b, fresh) for b in (bounded, np.sign(bounded)))
    return Ensemble(
        [nominal, probe, *training], checks, 0.05 * target, 10, _GENTLER, _SURE_OF_MEDIAN, extremes
    )


def field_noise(rig: Rig, request: CoolingRequest, constraints: Constraints) -> FieldNoise:
    """What the tolerated gain errors do to the axial field at the inner distance."""
    if request.tolerance is None or not request.tolerance.gain_error:
        return FieldNoise()
    positions = constraints.wells(np.array([constraints.inner_distance_um])).positions
    slopes = rig.matrices(positions.T, ((1, 0, 0),))[0][0, :, 0]
    hot, coolant = slopes * inner_volts(rig, constraints) * request.tolerance.gain_error / V_PER_M
    gradient = np.linalg.norm(coolant - hot) / constraints.inner_distance_um
    return FieldNoise(float(np.linalg.norm(hot + coolant) / 2), float(gradient))


def _corners(
    quanta: float, tolerance: Tolerance, fields: np.ndarray, cutoffs: tuple[int, ...]
) -> list[Scenario]:
    pairs = {
        (float(field) * tolerance.stray_field_v_per_m + 0.0, cutoff * tolerance.cutoff_error + 0.0)
        for field in fields
        for cutoff in cutoffs
    }
    return [Scenario(quanta, (field, 0, 0), cutoff_error=cutoff) for field, cutoff in sorted(pairs)]


def _draws(
    quanta: float, tolerance: Tolerance, bounded: np.ndarray, gains: list[np.ndarray]
) -> list[Scenario]:
    return [
        Scenario(
            quanta,
            (field * tolerance.stray_field_v_per_m, 0, 0),
            gain_error=gain * tolerance.gain_error,
            cutoff_error=cutoff * tolerance.cutoff_error,
        )
        for (field, cutoff), gain in zip(bounded, gains, strict=True)
    ]
