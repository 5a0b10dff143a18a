"""A waveform trial: play a program, and read the ions' temperatures.

An ion's final amplitude depends on the initial phase of the hot ion. The observables are its
harmonics a_k in that phase, which are nearly linear in the errors, and the heat h. The mean is

    quanta = h + sum over k of |a_k|^2

a_0 is the kick, which even a cold ion gets, and a_1 is the motion that the swap leaves or brings.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import ClassVar, Self

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats, Integers
from dxcore.work import spread
from electrodes.calibration.measurements import Likelihood, Measurement, Observation, Result, read
from electrodes.calibration.model import Lab, Nuisance
from electrodes.calibration.sidebands import Pulse
from electrodes.hardware.programs import Program, SampleProgram
from electrodes.hardware.splines import Splines
from electrodes.motion.playback import HARMONICS, PHASES, Trial
from electrodes.motion.sensitivity import Sensitivity

# Each ion has the real parts of its harmonics, then their imaginary parts, and then its heat.
PER_ION = 2 * PHASES + 1
KICK, SWAP, HEAT = [0, PHASES], [1, PHASES + 1], PER_ION - 1
UNNAMED_HEAT = Nuisance("unnamed heat", 0.01, 0.005)  # quanta: 300 each second, over a waveform

_LEAST_QUANTA = -0.5  # A thermometer's noise can take a reading a little below zero.
_SURE = 2.3  # One reading in a hundred is so many standard deviations too high.
_IS_HEAT, _OF_ION = np.arange(2 * PER_ION) % PER_ION == HEAT, np.eye(2).repeat(PER_ION, axis=1)
_TO_HARMONICS = np.block([[HARMONICS.real, -HARMONICS.imag], [HARMONICS.imag, HARMONICS.real]])


@dataclass(frozen=True, eq=False)
class Play:
    """A waveform trial: with the hot ion at `initial_quanta` and the coolant cold, play `codes`
    [sample, channel] and take both ions' axial temperature.

    The first sample holds them `near_um` on the axis. `expected` has what the likeliest lab would
    read, by field. With a laser, the temperatures are read by counting under `pulses`. A DAC that
    plays `splines` makes the codes of those.
    """

    kind: ClassVar[str] = "play"
    id: str
    codes: Integers
    period_ns: int
    initial_quanta: float
    near_um: tuple[float, float]
    expected: Mapping[str, float | list[float]] | None = None
    pulses: tuple[Pulse, ...] = ()
    splines: Splines | None = None

    @property
    def checks_laser(self) -> bool:
        """Whether it leaves both ions cold and where they are, so that it measures the laser."""
        return bool(self.pulses) and not (self.initial_quanta or np.ptp(self.codes, axis=0).any())


def quanta_of(values: Floats) -> Floats:
    """[..., ion] from the observed values [..., value]."""
    by_ion = values.reshape(*values.shape[:-1], -1, PER_ION)
    return np.asarray(by_ion[..., HEAT] + np.sum(by_ion[..., :HEAT] ** 2, axis=-1))


def observe_trial(lab: Lab, program: Program, initial_quanta: float) -> Observation:
    """The heat includes what differs between the phases of the DAC's clock."""
    model, codes = lab.model, program.output
    trial = Trial(lab.conditions, math.sqrt(initial_quanta))
    amplitudes = model.player.play(codes, [trial]).amplitudes[0, :, :, 0]
    harmonics = HARMONICS @ amplitudes.reshape(-1, PHASES, 2)
    mean, heat = harmonics.mean(axis=0).T, harmonics.var(axis=0).sum(axis=0)
    if np.isfinite(heat).all():
        heat += model.heat(program.codes, lab.conditions) + lab[UNNAMED_HEAT]
        heat += model.goal.coolant_quanta  # Laser cooling leaves this in either ion.

    @cache
    def slopes() -> Floats:
        recording = model.player.record(codes, trial)
        sensitivity = Sensitivity(model.player, codes, recording, [(0, 0), (1, 0)])
        by_phase = lab.derivatives(sensitivity.change, sensitivity.of_patterns)
        by_phase = by_phase.reshape(2, 2 * PHASES, -1)
        found = np.pad(_TO_HARMONICS @ by_phase, ((0, 0), (0, 1), (0, 0)))
        found[:, HEAT, model.places[UNNAMED_HEAT.name]] = 1
        return found.reshape(2 * PER_ION, -1)

    return Observation(np.column_stack([mean.real, mean.imag, heat]).ravel(), slopes)


@dataclass(frozen=True, eq=False)
class ThermometerLikelihood(Likelihood):
    """`readings` of some `ions`, each with a noise of hypot(`floor`, `fraction` x quanta).

    On the scale arcsinh(quanta x fraction / floor) / fraction, that noise is 1 everywhere. A
    reading of `hottest`, the top of the scale, agrees with anything that is hotter.
    """

    ions: Integers
    readings: Floats
    floor: Floats
    fraction: Floats
    hottest: float

    def residuals(self, values: Floats) -> tuple[Floats, Floats]:
        quanta = quanta_of(values)[..., self.ions]
        beyond = (self.readings >= self.hottest) & (quanta > self.hottest)
        read, expected = (
            np.arcsinh(each * self.fraction / self.floor) / self.fraction
            for each in (self.readings, quanta)
        )
        own = _OF_ION[self.ions] * np.where(_IS_HEAT, 1.0, 2 * values)[..., None, :]
        per_quantum = ~beyond / np.hypot(self.floor, self.fraction * quanta)
        return (read - expected) * ~beyond, -per_quantum[..., None] * own


@dataclass(frozen=True, eq=False)
class TrialMeasurement(Measurement):
    """`readings` has both ions' quanta, and NaN for one that was not read.

    `excess_rms` is what the lab's own error bars add to the usual ones, in quadrature.
    """

    initial_quanta: float
    readings: Floats
    excess_rms: Floats | float = field(default=0.0, kw_only=True)

    kind = Play.kind
    fields: ClassVar[Mapping[str, int | None]] = {"hot_quanta": 0, "coolant_quanta": 0}
    nuisances = (UNNAMED_HEAT,)

    @classmethod
    def check(cls, readings: Mapping[str, Floats], rf_frequency_mhz: float) -> None:
        for name, quanta in readings.items():
            if quanta < _LEAST_QUANTA:
                raise DesignError(name, f"give one number of quanta from 0 on, not {quanta}.")

    @classmethod
    def of(
        cls, made: Sequence[tuple[Play, Result]], lab: Lab
    ) -> Sequence["TrialMeasurement | None"]:
        p, hottest = lab.model.options.precisions, lab.model.options.hottest_quanta
        found = list[TrialMeasurement | None]()
        for play, result in made:
            readings, own = np.hstack([read(result, name, 1) for name in cls.fields])
            # A lost ion was at least as hot as a thermometer reads.
            readings[0] = hottest if result.lost else readings[0]
            readings = np.minimum(readings, hottest)
            ions = np.flatnonzero(np.isfinite(readings))
            # The lab's own error bar sets the noise at its reading, and scales it elsewhere. A wide
            # one at a cold reading says nothing of the relative precision at a hot one.
            scale = np.nan_to_num(own / np.hypot(p.quanta, p.quanta_fraction * readings), nan=1.0)
            relative = np.nan_to_num(own / np.maximum(readings, 1.0), nan=p.quanta_fraction)
            fraction = np.minimum(
                p.quanta_fraction * scale, np.maximum(relative, p.quanta_fraction)
            )
            floor = np.sqrt(np.fmax(own**2 - (fraction * readings) ** 2, (p.quanta * scale) ** 2))
            noise = floor[ions], fraction[ions]
            likelihood = ThermometerLikelihood(ions, readings[ions], *noise, hottest)
            program = SampleProgram(play.codes.astype(float))
            excess = np.nan_to_num(own * np.sqrt(1 - np.maximum(scale, 1.0) ** -2))
            taken = cls(
                play.id, program, likelihood, ions, play.initial_quanta, readings, excess_rms=excess
            )
            found.append(taken if len(ions) else None)
        return found

    @property
    def lowest(self) -> Floats:
        """As much of each ion's reading as is evidence of heat: less, if its error bar is wide."""
        return np.minimum(self.readings, 2 * (self.readings - _SURE * self.excess_rms))

    def hot_rms(self, quanta: float) -> float:
        """The noise of the hot ion's reading, if it has so many quanta."""
        assert isinstance(self.likelihood, ThermometerLikelihood)
        return math.hypot(self.likelihood.floor[0], self.likelihood.fraction[0] * quanta)

    @classmethod
    def observe(cls, lab: Lab, measurements: Sequence[Self]) -> list[Observation]:
        keys = [(each.program.codes.tobytes(), each.initial_quanta) for each in measurements]
        distinct = dict(zip(keys, measurements, strict=True))
        seen = spread(
            lambda m: observe_trial(lab, m.program, m.initial_quanta), [*distinct.values()]
        )
        found = dict(zip(distinct, seen, strict=True))
        return [found[key] for key in keys]
