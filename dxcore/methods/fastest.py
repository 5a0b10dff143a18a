"""The fastest swap: the spline ansatz, shortened for as long as it still cools.

Left alone, the shortening ends below three cycles, in protocols that a field of a few mV/m spoils.
So each must also cool under a small stray field: about 40% of what the paper's protocol tolerates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dxcore.constraints import Constraints
from dxcore.costs import swap_residuals
from dxcore.methods.base import Judged, Method
from dxcore.motion import Disturbance, final_amplitudes, hot_starts
from dxcore.progress import Progress
from dxcore.protocol import Protocol
from dxcore.solver import minimise
from dxcore.splines import RAMP_CYCLES, SplineAnsatz
from dxcore.units import Floats

_MARGIN = 0.25  # Aiming at this share of the target leaves room for real hardware.
_ETA = 0.02  # The guard field is this times sqrt(target / initial), as a Lorentzian's wings scale.
_SHRINK = 0.93  # Each step keeps this share of the time beyond the swap, to follow the optimum.
_RAMP_INTERVALS = 12  # Each ramp's spline has this many knot intervals.
_SMOOTHING = 0.15  # This weighs the roughness of the spline against the motion.
_MOST_STEPS = 40  # The protocol is shortened at most this often.


@dataclass(frozen=True)
class Fastest(Method):
    def guard_field_v_per_m(self, constraints: Constraints) -> float:
        """The small stray field under which a fastest protocol must still cool."""
        share = self.goal.target_quanta / self.goal.initial_quanta
        return constraints.stray_field_v_per_m(_ETA * math.sqrt(share))

    def candidates(self, constraints: Constraints, progress: Progress) -> Iterator[Judged]:
        """Ever shorter protocols, down to the given duration or the shortest that cools.

        The shortest comes first. Hardware that cannot follow it may follow a later one.
        """
        cycle = 1 / constraints.axial_frequency_mhz
        exchange = constraints.exchange_time_us(constraints.inner_distance_um)
        ramp = RAMP_CYCLES * cycle * constraints.ramp_stretch
        duration = 0.7 * exchange + 2 * ramp
        floor = self.goal.duration_us or 0.0
        if floor > duration:
            duration, ramp = floor, (floor - 0.7 * exchange) / 2
        hold_share = 1 - 2 * ramp / duration
        aim = _MARGIN * self.goal.target_quanta
        found: list[Protocol] = []
        parameters = None
        for step in range(_MOST_STEPS):
            progress(f"shortening: {duration:.3g} us", min(0.95, step / 20))
            ramp = duration * (1 - hold_share) / 2
            ansatz = SplineAnsatz(constraints, duration, ramp, _RAMP_INTERVALS, 4)
            start = ansatz.gentle_approach() if parameters is None else parameters
            parameters, cost = self._optimise(ansatz, start, aim)
            if cost > aim and found and not floor:
                break
            found.append(ansatz.protocol(self.name, parameters))
            if duration <= floor or not math.isfinite(cost):
                break
            duration = max(floor, duration - (1 - _SHRINK) * (duration - 0.8 * exchange))
        return map(self.judged, found[-1:] if floor else found[::-1])

    def _optimise(self, ansatz: SplineAnsatz, start: Floats, aim: float) -> tuple[Floats, float]:
        """The best parameters, and their cost without the smoothing."""
        c, starts = ansatz.constraints, hot_starts(self.goal.initial_quanta)
        field = self.guard_field_v_per_m(c)
        fields = (Disturbance(-field), Disturbance(), Disturbance(field))

        def motion(parameters: Floats) -> Floats:
            wells = ansatz.wells(parameters)
            return swap_residuals(
                final_amplitudes(c, wells, ansatz.duration_us, starts, fields), starts
            )

        def residuals(parameters: Floats) -> Floats:
            smoothing = _SMOOTHING * math.sqrt(aim / 0.025) * ansatz.roughness(parameters)
            return np.hstack([motion(parameters), smoothing])

        best, _ = minimise(residuals, start[None], 400, 1e-3, 0.6 * aim)
        return best[0], float(np.nan_to_num((motion(best) ** 2).sum(), nan=np.inf))
