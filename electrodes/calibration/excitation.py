"""The chance that a pulse is counted as exciting an ion, and the laser's unknown errors.

A trial leaves a displaced thermal state, whose amplitude a depends on the initial phase. With the
chance G of `sidebands.py`, and the chances that a shot is read the wrong way,

    p = false + (1 - false - missed) x mean over the phase of G(|a|, heat)

and the count is binomial. The ratio of the red to the blue sideband would misread such states.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dxcore.compiling import compiled
from dxcore.units import Floats, Integers
from electrodes.calibration.measurements import Observation
from electrodes.calibration.model import CalibrationOptions, Lab, Nuisance
from electrodes.calibration.sidebands import IONS, STEP, Pulse, excitation_table
from electrodes.calibration.trials import (
    HEAT,
    PER_ION,
)
from electrodes.hardware.programs import Program
from electrodes.motion.playback import PHASES

# After both ions' motion, the observed values have these for each ion: the logarithms of its Rabi
# frequency and its Lamb-Dicke parameter, and the roots of its two errors of detection.
RABI, LAMB_DICKE, FALSE, MISSED = range(PER_ION, PER_ION + 4)
USUAL_DETECTION_ERROR = 0.01

_TURNS = np.exp(1j * np.outer(np.linspace(0, math.tau, 24, endpoint=False), [0, 1, 2, -1]))
_AT_PHASES = np.stack([np.hstack([part(_TURNS), part(1j * _TURNS)]) for part in (np.real, np.imag)])
_LEAST_CHANCE = 1e-4


class LaserErrors(NamedTuple):
    """The nuisance parameters of one ion's pulses, in the order of the observed values."""

    rabi: Nuisance
    lamb_dicke: Nuisance
    false: Nuisance
    missed: Nuisance


# A beam's angle is good to two degrees, and a detection to a few percent at worst. Each
# calibration measures these afresh.
LASER_ERRORS = tuple(
    LaserErrors(
        Nuisance(f"Rabi frequency of the {ion} ion", 0.1, 0.0),
        Nuisance(f"Lamb-Dicke parameter of the {ion} ion", 0.04, 0.0),
        Nuisance(f"false excitation of the {ion} ion", 0.05, 0.0),
        Nuisance(f"missed excitation of the {ion} ion", 0.05, 0.0),
    )
    for ion in IONS
)


def laser_errors(options: CalibrationOptions) -> list[Nuisance]:
    return [each for own in LASER_ERRORS for each in own] if options.laser else []


def own_values(ion: int) -> Integers:
    """Where one ion's motion and then its laser's values lie among all that are observed."""
    return np.r_[ion * PER_ION + np.arange(PER_ION), 2 * PER_ION + 4 * ion + np.arange(4)]


def laser_values(lab: Lab, program: Program) -> Floats:
    """[ion, 4], for pulses in the program's first wells, which are its last too."""
    model, usual = lab.model, math.sqrt(USUAL_DETECTION_ERROR)
    omegas = model.player.rest(program.output, [lab.conditions]).omega[0, :, 0]
    described = [
        [math.log(laser.rabi), math.log(laser.lamb_dicke(mass, omega)), usual, usual]
        for laser, mass, omega in zip(model.options.lasers, model.rig.masses, omegas, strict=True)
    ]
    return np.array(described) + [[lab[each] for each in own] for own in LASER_ERRORS]


def with_laser(lab: Lab, program: Program, motion: Observation) -> Observation:
    """The axial frequency is known so well that only its value counts, and not its derivatives."""
    places = [lab.model.places[each.name].start for own in LASER_ERRORS for each in own]

    @cache
    def slopes() -> Floats:
        return np.vstack([motion.slopes(), np.equal.outer(places, np.arange(lab.model.size))])

    return Observation(np.append(motion.values, laser_values(lab, program)), slopes)


class Excitation:
    """The chances that `pulses` are counted as exciting one ion, for values `near` those given.

    They are exact there and for any amplitudes, and linear in the heat and in the laser's values.
    Motion outside `bounds`, in quanta, is taken to be at the nearer one.
    """

    def __init__(
        self, pulses: Sequence[Pulse], near: Floats, bounds: tuple[float, float] = (0.0, math.inf)
    ) -> None:
        self._bounds, self._near = bounds, np.nan_to_num(near[[HEAT, RABI, LAMB_DICKE]])
        self._near[0] = max(self._near[0], 0.0)
        heat, (rabi, lamb_dicke) = self._near[0], np.exp(self._near[1:].clip(-10, 5))
        self._table = excitation_table(pulses, rabi, lamb_dicke, heat, PHASES * bounds[1])

    def chances(self, values: Floats) -> tuple[Floats, Floats]:
        """For values [state, value]: the chances [state, pulse], and their derivatives."""
        values = np.ascontiguousarray(values)
        return _chances(values, self._table, self._near, *self._bounds, _AT_PHASES)


@compiled(fastmath={"reassoc", "contract"})
def _chances(
    values: Floats, table: Floats, near: Floats, least: float, most: float, at_phases: Floats
) -> tuple[Floats, Floats]:
    phases, pulses = at_phases.shape[1], table.shape[1]
    chances, slopes = np.zeros((len(values), pulses)), np.zeros((len(values), pulses, MISSED + 1))
    for state, v in enumerate(values):
        motion = np.sum(v[:HEAT] ** 2)
        if not np.isfinite(motion + v[HEAT]):
            chances[state] = np.nan
            continue
        added = max(least - v[HEAT] - motion, 0.0) if least else 0.0
        factor = min(max(most - v[HEAT], 0.0) / (motion + 1e-300), 1.0)
        inside = 2.0 if added == 0 and factor == 1 else 0.0
        change = (v[HEAT] - near[0], v[RABI] - near[1], v[LAMB_DICKE] - near[2])
        for phase in range(phases):
            real = imag = 0.0
            for k in range(HEAT):
                real, imag = (
                    real + at_phases[0, phase, k] * v[k],
                    imag + at_phases[1, phase, k] * v[k],
                )
            # Between two amplitudes, the chance is taken to be linear in the square.
            square = min(factor * (real**2 + imag**2) + added, (STEP * (len(table) - 1.001)) ** 2)
            node = int(math.sqrt(square) / STEP)
            width = (2 * node + 1) * STEP**2
            share = (square - (node * STEP) ** 2) / width
            for pulse in range(pulses):
                low, high, own = table[node, pulse], table[node + 1, pulse], slopes[state, pulse]
                chance, rise = low[0], high[0] - low[0]
                for k in range(3):
                    chance += low[k + 1] * change[k]
                    rise += (high[k + 1] - low[k + 1]) * change[k]
                    own[HEAT + k] += low[k + 1] + share * (high[k + 1] - low[k + 1])
                chances[state, pulse] += chance + share * rise
                for k in range(HEAT):
                    along = real * at_phases[0, phase, k] + imag * at_phases[1, phase, k]
                    own[k] += inside * rise / width * along
        contrast = 1 - v[FALSE] ** 2 - v[MISSED] ** 2
        for pulse in range(pulses):
            chance = chances[state, pulse] / phases
            slopes[state, pulse] *= contrast / phases
            slopes[state, pulse, FALSE] = 2 * v[FALSE] * (1 - chance)
            slopes[state, pulse, MISSED] = -2 * v[MISSED] * chance
            counted = v[FALSE] ** 2 + contrast * chance
            chances[state, pulse] = min(max(counted, _LEAST_CHANCE), 1 - _LEAST_CHANCE)
    return chances, slopes


def expected_counts(values: Floats, pulses: Sequence[Pulse]) -> list[float]:
    """For each pulse, if the observed `values` are the truth; 0 if those have lost an ion."""
    chances = np.zeros(len(pulses))
    for ion, name in enumerate(IONS):
        if len(places := np.flatnonzero([each.ion == name for each in pulses])):
            own = values[own_values(ion)]
            chances[places] = Excitation([pulses[n] for n in places.tolist()], own).chances(
                own[None]
            )[0][0]
    return np.nan_to_num(chances * [each.shots for each in pulses]).round(2).tolist()
