"""Noise, heating and a warm coolant: the floor that no choice of codes gets under."""

import math
from collections.abc import Mapping

import numpy as np

from dxcore import Constraints, TargetMissedError
from dxcore.request import Goal
from electrodes.motion.noise import noise_quanta_per_us
from electrodes.rig import Rig

_OPTIMISM = 0.6  # an estimate is good to a third, and must not rule out a setting that would do
_FILTER_ORDER = 3
_NOISE_SHARE = 0.15  # of the room, for a new filter: it may also need a weaker well, and more time


class TooMuchHeatError(TargetMissedError):
    """The floor alone misses the target, or leaves the motion too little of it."""


def check_heat(rig: Rig, goal: Goal, constraints: Constraints, duration_us: float) -> None:
    """Refuse a setting in which even the shortest protocol would gather too much."""
    if not rig.counts_noise(goal.coolant_quanta):
        return
    parts = {
        "noise": noise_quanta_per_us(rig, constraints) * duration_us,
        "heating": rig.heating_quanta_per_s * 1e-6 * duration_us,
    }
    if _OPTIMISM * sum(parts.values()) + goal.coolant_quanta >= goal.target_quanta:
        raise too_much_heat(
            rig, goal, constraints, parts | {"coolant": goal.coolant_quanta}, duration_us
        )


def too_much_heat(
    rig: Rig, goal: Goal, constraints: Constraints, parts: Mapping[str, float], duration_us: float
) -> TooMuchHeatError:
    noise, heating, coolant = (parts[name] for name in ("noise", "heating", "coolant"))
    if noise >= max(heating, coolant):
        room = max(goal.target_quanta - heating - coolant, goal.target_quanta / 3)
        field, remedy = "filter", f"The noise binds. {filter_advice(rig, constraints, noise, room)}"
    elif heating >= coolant:
        field, remedy = (
            "heating_quanta_per_s",
            ("The heating binds, and no filter helps. Use 'fastest', or raise the target."),
        )
    else:
        field, remedy = "coolant_quanta", "The coolant binds: cool it further, or raise the target."
    return TooMuchHeatError(
        field,
        f"in about {duration_us:.3g} us the hot ion gathers {noise:.2g} quanta from the DAC's "
        f"noise, {heating:.2g} from heating and {coolant:.2g} from the coolant, and the "
        f"target is {goal.target_quanta:g}. {remedy}",
        sum(parts.values()),
    )


def filter_advice(rig: Rig, constraints: Constraints, noise: float, room: float) -> str:
    """The filter behind which `noise` quanta would become a small part of `room`."""
    frequency = np.array([constraints.axial_frequency_mhz])
    passed = (
        rig.hardware.noise_density(frequency).mean() / rig.hardware.dac.noise_density(frequency)[0]
    )
    needed = min(0.5, passed * _NOISE_SHARE * room / noise)
    corner_khz = 1e3 * frequency[0] * (1 / needed - 1) ** (-1 / (2 * _FILTER_ORDER))
    return (
        f"The filter passes {math.sqrt(passed):.2g} of its amplitude at {1e3 * frequency[0]:.3g} "
        f"kHz, where {math.sqrt(needed):.2g} would do: a Butterworth filter of order "
        f"{_FILTER_ORDER} at {corner_khz:.3g} kHz, for one."
    )
