"""A waveform trial that is read by counting the shots in which a pulse excites an ion.

`excitation.py` gives each pulse's chance, and the count is binomial. The counts of one ion also say
how hot it is without the fit, which is the reading that confirms a waveform.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import xlogy

from dxcore import DesignError
from dxcore.units import Floats, Integers
from electrodes.calibration.excitation import (
    MISSED,
    Excitation,
    expected_counts,
    laser_values,
    own_values,
    with_laser,
)
from electrodes.calibration.measurements import Likelihood, Observation, Result
from electrodes.calibration.model import CalibrationOptions, Lab, Precisions
from electrodes.calibration.sidebands import IONS, MOST_QUANTA, Pulse
from electrodes.calibration.trials import (
    HEAT,
    KICK,
    PER_ION,
    SWAP,
    Play,
    TrialMeasurement,
)
from electrodes.hardware.programs import SampleProgram

_FEWEST_EXCITED = 10
_RULED_OUT = 16.0  # Quanta whose deviance exceeds the least by this much are ruled out.
_MIXTURES = np.linspace(0, math.pi / 4, 5)  # These go from a pure kick to one as large as the swap.


def scale_of(quanta: Floats, precisions: Precisions) -> Floats:
    """A scale on which a reading of these precisions has an error of 1 everywhere."""
    fraction = precisions.quanta_fraction
    return np.asarray(np.arcsinh(quanta * fraction / precisions.quanta) / fraction)


def states_of(scale: Floats, mixtures: Floats, like: Floats, precisions: Precisions) -> Floats:
    """One ion's values [..., value] with so many quanta on that `scale`, and else `like` those.

    The angles in `mixtures` share the motion between the kick and the swap.
    """
    fraction = precisions.quanta_fraction
    quanta = np.sinh(scale * fraction) * precisions.quanta / fraction + 0 * mixtures
    states = np.zeros((*quanta.shape, len(like)))
    states[..., HEAT], states[..., PER_ION:] = np.minimum(quanta, like[HEAT]), like[PER_ION:]
    amplitude = np.sqrt(quanta - states[..., HEAT])
    states[..., KICK[0]], states[..., SWAP[0]] = (f(mixtures) * amplitude for f in (np.cos, np.sin))
    return states


def deviance_residuals(excited: Floats, shots: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Their squares are -2 log of the binomial likelihood over its largest; and their slopes."""
    expected, dark = shots * chances, shots - excited
    deviance = 2 * (xlogy(excited, excited / expected) + xlogy(dark, dark / (shots - expected)))
    residuals = np.copysign(np.sqrt(np.abs(deviance)), excited - expected)
    variance = chances * (1 - chances)
    is_tiny = np.abs(residuals) < 1e-4
    ratio = np.where(
        is_tiny, np.sqrt(shots * variance), (excited - expected) / (residuals + is_tiny)
    )
    return residuals, -ratio / variance


@dataclass(frozen=True, eq=False)
class IonCounts:
    """The pulses on one ion, which have these `places` among a trial's readings.

    The counts alone say that the ion has `quanta` with an error of `rms`, and within `bounds`. It
    has at `least` so many with a chance of 99%.
    """

    ion: int
    places: Integers
    pulses: Sequence[Pulse]
    excited: Floats
    shots: Floats
    quanta: float = math.nan
    rms: float = math.nan
    bounds: tuple[float, float] = (0.0, math.inf)
    least: float = math.nan

    def estimated(self, like: Floats, options: CalibrationOptions) -> "IonCounts":
        """The median over all mixtures of kick and swap, for the heat and the laser of `like`."""
        p, top = options.precisions, min(2 * options.hottest_quanta, MOST_QUANTA / 2)
        scale = np.linspace(0, scale_of(np.array(top), p), 200)
        states = states_of(scale[:, None], _MIXTURES, like, p)
        chances, _ = Excitation(self.pulses, like).chances(states.reshape(-1, len(like)))
        residuals, _ = deviance_residuals(self.excited, self.shots, chances)
        deviance = np.sum(residuals**2, axis=1).reshape(len(scale), -1)
        deviance -= deviance.min()
        quanta = states[:, 0, HEAT] + states[:, 0, KICK[0]] ** 2
        weights = np.exp(-deviance / 2).sum(axis=1) * np.where(scale > 0, 1, 0.5)
        shares = (np.cumsum(weights) - weights / 2) / weights.sum()
        least, estimate = np.interp([0.01, 0.5], shares, quanta).tolist()
        rms = math.sqrt(np.cov(scale, aweights=weights, bias=True) + scale[1] ** 2 / 12)
        first, last = np.flatnonzero(deviance.min(axis=1) < _RULED_OUT)[[0, -1]]
        return replace(
            self,
            quanta=min(estimate, options.hottest_quanta),
            least=least,
            rms=rms * math.hypot(p.quanta, p.quanta_fraction * estimate),
            bounds=(quanta[max(first - 1, 0)], quanta[min(last + 1, len(scale) - 1)]),
        )


@dataclass(frozen=True, eq=False)
class BinomialLikelihood(Likelihood):
    """Rabi oscillations give it many false minima far from the truth. So beyond the quanta that an
    ion's counts rule out, the residuals keep their values at that bound, and grow with the distance
    as a thermometer's would.
    """

    ions: Sequence[IonCounts]
    options: CalibrationOptions
    excitations: Sequence[Excitation] = ()

    def about(self, values: Floats) -> "BinomialLikelihood":
        tables = [Excitation(e.pulses, values[own_values(e.ion)], e.bounds) for e in self.ions]
        return replace(self, excitations=tables)

    def residuals(self, values: Floats) -> tuple[Floats, Floats]:
        if not self.excitations:
            return self.about(values).residuals(values)
        states, size = values.reshape(-1, values.shape[-1]), sum(len(e.places) for e in self.ions)
        residuals, slopes = (
            np.empty((len(states), size)),
            np.zeros((len(states), size, len(states.T))),
        )
        for counts, excitation in zip(self.ions, self.excitations, strict=True):
            own = states[:, columns := own_values(counts.ion)]
            chances, by_value = excitation.chances(own)
            found, by_chance = deviance_residuals(counts.excited, counts.shots, chances)
            growth, by_quanta = self._growth(counts, own[:, HEAT] + np.sum(own[:, :HEAT] ** 2, 1))
            by_value *= (growth * by_chance)[..., None]
            by_value[..., :HEAT] += (found * by_quanta)[..., None] * 2 * own[:, None, :HEAT]
            by_value[..., HEAT] += found * by_quanta
            residuals[:, counts.places] = found * growth
            slopes[:, counts.places[:, None], columns] = by_value
        shape = (*values.shape[:-1], size)
        return residuals.reshape(shape), slopes.reshape(*shape, -1)

    def _growth(self, counts: IonCounts, quanta: Floats) -> tuple[Floats, Floats]:
        """[state, 1]: the factor on the residuals, which is 1 within the bounds, and its slope."""
        (least, most), p = counts.bounds, self.options.precisions
        most = most if most < self.options.hottest_quanta else math.inf
        outside = ((quanta < least) & (least > 0)) | (quanta > most)
        if not outside.any():
            return np.ones((1, 1)), np.zeros((1, 1))
        width = np.diff(scale_of(np.array(counts.bounds), p)) / 2
        beyond = scale_of(quanta, p) - scale_of(quanta.clip(least, most), p)
        slope = np.sign(beyond) / np.hypot(p.quanta, p.quanta_fraction * quanta) / width
        return (1 + outside * np.abs(beyond) / width)[:, None], (outside * slope)[:, None]


@dataclass(frozen=True)
class Counts:
    """One trial's `pulses` with the shots that `excited` an ion, and those `expected` of the fit.

    `hot_quanta` and `coolant_quanta` follow from these counts alone, if that ion was read.
    """

    experiment: str
    pulses: Sequence[Pulse]
    excited: list[int]
    expected: list[float]
    hot_quanta: float | None
    coolant_quanta: float | None


@dataclass(frozen=True, eq=False)
class CountedTrial(TrialMeasurement):
    """Its `readings` are what each ion's counts alone say, unless it `checks_laser`."""

    checks_laser: bool

    fields: ClassVar = {"excited": None}

    @classmethod
    def check(cls, readings: Mapping[str, Floats], rf_frequency_mhz: float) -> None:
        excited = readings["excited"]
        if (wrong := (excited < 0) | (excited % 1 > 0)).any():
            raise DesignError(
                "excited",
                f"give whole numbers of shots, and no fractions such as {excited[wrong][0]:g}.",
            )

    @classmethod
    def of(cls, made: Sequence[tuple[Play, Result]], lab: Lab) -> Sequence[TrialMeasurement | None]:
        return [cls._of_one(play, result, lab) for play, result in made]

    @classmethod
    def _of_one(cls, play: Play, result: Result, lab: Lab) -> TrialMeasurement | None:
        if result.lost:
            return None if play.checks_laser else TrialMeasurement.of([(play, result)], lab)[0]
        excited, model = np.atleast_1d(np.array(result.excited, float)), lab.model
        if not len(slots := np.flatnonzero(np.isfinite(excited))):
            return None
        pulses = [(result.pulses or play.pulses)[slot] for slot in slots.tolist()]
        program, readings = SampleProgram(play.codes.astype(float)), np.full(2, np.nan)
        like, ions = np.zeros((2, MISSED + 1)), []
        like[:, HEAT] = model.heat(program.codes, lab.conditions) + model.goal.coolant_quanta
        like[:, PER_ION:] = laser_values(lab, program)
        for ion, name in enumerate(IONS):
            if not len(places := np.flatnonzero([each.ion == name for each in pulses])):
                continue
            own = [pulses[place] for place in places.tolist()]
            shots = np.array([each.shots for each in own], float)
            counts = IonCounts(ion, places, own, excited[slots[places]], shots)
            if not play.checks_laser and np.isfinite(like[ion]).all():
                counts = counts.estimated(like[ion], model.options)
            ions.append(counts)
            readings[ion] = counts.quanta
        likelihood = BinomialLikelihood(ions, model.options)
        return cls(
            play.id, program, likelihood, slots, play.initial_quanta, readings, play.checks_laser
        )

    @property
    def ions(self) -> Sequence[IonCounts]:
        assert isinstance(self.likelihood, BinomialLikelihood)
        return self.likelihood.ions

    @property
    def lowest(self) -> Floats:
        """Counts that say little allow any temperature, and so show no heat."""
        least = np.full(2, np.nan)
        least[[each.ion for each in self.ions]] = [each.least for each in self.ions]
        return np.minimum(self.readings, 2 * least)

    @property
    def drives_sideband(self) -> bool:
        """Whether pulses on the hot ion's blue sideband have excited it in many of their shots."""
        hot = self.ions[0]
        blue = np.array([each.ion == "hot" and each.sideband == 1 for each in hot.pulses])
        return bool(hot.excited[blue].sum() > max(_FEWEST_EXCITED, hot.shots[blue].sum() / 4))

    def beside(self, fitted: Floats) -> Counts:
        """With the counts that these observed values would give."""
        pulses = [pulse for each in self.ions for pulse in each.pulses]
        excited = [int(number) for each in self.ions for number in each.excited]
        hot, coolant = (each if math.isfinite(each) else None for each in self.readings.tolist())
        return Counts(self.id, pulses, excited, expected_counts(fitted, pulses), hot, coolant)

    def hot_rms(self, quanta: float) -> float:
        return self.ions[0].rms

    @classmethod
    def observe(cls, lab: Lab, measurements: Sequence[Self]) -> list[Observation]:
        pairs = zip(measurements, super().observe(lab, measurements), strict=True)
        return [with_laser(lab, each.program, motion) for each, motion in pairs]
