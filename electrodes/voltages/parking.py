"""Detuned first and last wells, in which the ions exchange nothing however long they wait."""

import math

import numpy as np

from dxcore import Constraints
from dxcore.request import Goal
from dxcore.units import Floats

PARKING_CYCLES = 1.5  # for each way: the change of frequency then squeezes under 1e-4 quanta

_LEAK = 0.05  # of the target, which is the most that may still flow back and forth
_LEAST, _MOST = 0.05, 0.3  # of the frequency: above a lab's errors, and well short of 2:1


def parking_detuning(constraints: Constraints, goal: Goal) -> float:
    """By what fraction to raise the hot ion's frequency.

    With a coupling g and a detuning D, a share (2 g / D)^2 of the energy comes and goes.
    """
    coupling = math.pi / (2 * constraints.exchange_time_us(constraints.outer_distance_um))
    needed = 2 * coupling * math.sqrt(goal.initial_quanta / (_LEAK * goal.target_quanta))
    return min(max(needed / constraints.omega, _LEAST), _MOST)


def parked(curvatures: Floats, detuning: float, outside: Floats) -> Floats:
    """Curvatures [ion, time], detuned where `outside` [time] has gone from 0 to 1."""
    return curvatures * np.stack([(1 + detuning * eased(outside)) ** 2, 1 + 0 * outside])


def eased(done: Floats) -> Floats:
    """From 0 to 1, with three vanishing derivatives at both ends."""
    done = np.clip(done, 0, 1)
    return np.asarray(done**4 * (35 - 84 * done + 70 * done**2 - 20 * done**3))
