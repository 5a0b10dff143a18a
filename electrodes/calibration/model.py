"""A lab as a rig and one vector of errors, with what its plays would give.

The vector has every kind of error that the rig can have, and so knows nothing of any one lab. Its
last component is heat that the request did not name, in quanta for each play.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dxcore.request import Goal
from dxcore.units import Floats, Integers
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.options import CalibrationOptions, hold_noise
from electrodes.conditions import Conditions
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.errors.kinds import KnownErrors, kinds_of
from electrodes.errors.space import ErrorSpace
from electrodes.motion.noise import noise_quanta
from electrodes.motion.playback import HARMONICS, PHASES, Player, Trial
from electrodes.motion.sensitivity import Sensitivity
from electrodes.rig import Rig

KICK, SWAP = [0, PHASES], [1, PHASES + 1]  # the rows of `Amplitudes.values`

_UNNAMED_HEAT = 0.01  # quanta: 300 each second, over a typical waveform
_AXIAL = ((0, 0), (1, 0))
_TO_HARMONICS = np.block([[HARMONICS.real, -HARMONICS.imag], [HARMONICS.imag, HARMONICS.real]])


@dataclass(frozen=True)
class Amplitudes:
    """Both ions' final axial motion in one play. Its quanta are `rest` plus all `values` squared.

    `values` is [ion, harmonic of the initial phase], real parts first. `rest` [ion] is the heat,
    and what differs between the phases of the DAC's clock.
    """

    values: Floats
    rest: Floats

    @property
    def quanta(self) -> Floats:
        return np.asarray(self.rest + np.sum(self.values**2, axis=1))


class LabModel:
    """`player` has the rig as it is described, and where the ions start."""

    def __init__(self, player: Player, goal: Goal, options: CalibrationOptions) -> None:
        self.player, self.rig, self.goal, self.options = player, player.rig, goal, options
        self.space = ErrorSpace(self.rig, kinds_of(self.rig))
        self.jittering = self.space.places[STRAY_FIELD].start
        self.hold_noise = hold_noise(options)
        self._heat: dict[int, float] = {}

    def prior(self) -> Gaussian:
        sizes = {k.name: self.options.priors.get(k.name, k.typical) for k in self.space.kinds}
        # An error that is ruled out keeps a trace of spread, so that the root has an inverse.
        sizes = {k.name: max(sizes[k.name], 1e-6 * k.typical) for k in self.space.kinds}
        rms = np.append(self.space.vector(sizes), _UNNAMED_HEAT)
        return Gaussian(np.zeros(len(rms)), np.diag(rms))

    def drift(self, named: Mapping[str, float]) -> Floats:
        """How far each error may have moved since an earlier calibration, as a root."""
        rms = self.space.vector(
            {k.name: named.get(k.name, k.drift * k.typical) for k in self.space.kinds}
        )
        return np.diag(np.append(rms, _UNNAMED_HEAT / 2))

    def at(self, vector: Floats) -> "Lab":
        return Lab(self, vector)

    def measured(self, rig: Rig, vector: Floats) -> Rig:
        """Any rig with this one's hardware, with these errors known."""
        return replace(rig, known=KnownErrors(self.space.errors(vector[:-1])))

    def heat(self, codes: Integers, conditions: Conditions) -> float:
        """What noise and heating add to each ion. Plays of one length hardly differ in that."""
        if len(codes) not in self._heat:
            elapsed_us = len(codes) * self.rig.hardware.period_us + self.player.wait_us
            noise = noise_quanta(self.player, codes, conditions)
            self._heat[len(codes)] = noise + self.rig.heating_quanta_per_s * 1e-6 * elapsed_us
        return self._heat[len(codes)]


class Lab:
    """The model at one vector of errors."""

    def __init__(self, model: LabModel, vector: Floats) -> None:
        self.model, self.vector = model, vector
        self.conditions = model.space.conditions(vector[:-1])

    def derivatives(self, change: Callable[[Conditions], Floats]) -> Floats:
        """[row, component], for what does not depend on the heat."""
        return np.pad(self._slopes(change), ((0, 0), (0, 1)))

    def play(self, codes: Integers, initial_quanta: float) -> Amplitudes:
        """NaN if an ion is lost."""
        outcome = self.model.player.play(codes, [Trial(self.conditions, math.sqrt(initial_quanta))])
        harmonics = HARMONICS @ outcome.amplitudes[0, :, :, 0].reshape(-1, PHASES, 2)
        mean, heat = (
            harmonics.mean(axis=0).T,
            self.model.heat(codes, self.conditions) + self.vector[-1],
        )
        rest = harmonics.var(axis=0).sum(axis=0) + heat + [self.model.goal.coolant_quanta, 0]
        return Amplitudes(np.hstack([mean.real, mean.imag]), rest)

    def play_derivatives(self, codes: Integers, initial_quanta: float) -> Floats:
        """Of the values, as [ion, harmonic, component]."""
        player, trial = self.model.player, Trial(self.conditions, math.sqrt(initial_quanta))
        sensitivity = Sensitivity(player, codes, player.record(codes, trial), _AXIAL)
        return np.asarray(
            _TO_HARMONICS @ self.derivatives(sensitivity.change).reshape(2, 2 * PHASES, -1)
        )

    @cached_property
    def _slopes(self) -> Callable[[Callable[[Conditions], Floats]], Floats]:
        return self.model.space.about(self.conditions)
