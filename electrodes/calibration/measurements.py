"""A measurement is a program, an observable, a likelihood and a time.

The lab makes an experiment and reports a `Result`. Together they become a `Measurement`:

    observable   values = f(errors), which the model predicts for the program
    likelihood   the standardised residuals of the readings, given those values

The fit knows measurements through this interface alone. A new kind is one module with a subclass of
`Measurement`, which `log.KINDS` lists.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar, Self

import numpy as np

from dxcore.units import Floats, Integers
from electrodes.calibration.model import Lab, Nuisance
from electrodes.calibration.sidebands import Pulse
from electrodes.hardware.programs import Program

Readings = Sequence[float | None]

AGREES, OUTLIER = 3.5, 5.0  # A reading within so many standard deviations agrees, or is kept.
WILD = 10.0  # Beyond so many, no underestimate of its error bar explains a reading.


@dataclass(frozen=True)
class Result:
    """What one experiment gave. What was not measured is None, also within a list of readings.

    So a skipped experiment has only its ID. Positions are the hot ion's and then the coolant's: x
    as the camera reads it, y and z from the rf null. Modes are those of both ions together, in any
    order. `rms` has the lab's own error bars, by the readings' names and in their shapes.
    `measured_at` is a time, or one in RFC 3339; without it, no time has passed since the last.

    `excited` has, for each pulse of a trial, the number of shots that excited the ion. If other
    pulses were made than those asked for, `pulses` has them.
    """

    experiment: str
    lost: bool = False
    time_us: Readings | None = None
    response: Readings | None = None
    x_um: Readings | None = None
    y_um: Readings | None = None
    z_um: Readings | None = None
    axial_modes_mhz: Readings | None = None
    radial_modes_mhz: Readings | None = None
    hot_quanta: float | None = None
    coolant_quanta: float | None = None
    rms: Mapping[str, Readings | float | None] | None = None
    measured_at: datetime | str | None = None
    excited: Readings | None = None
    pulses: Sequence[Pulse] | None = None


def read(result: Result, name: str, size: int, rms: float = np.nan) -> tuple[Floats, Floats]:
    """One field's readings, which are NaN where there is none, and their error bars or `rms`."""
    readings, own = (
        np.broadcast_to(np.array(each, float), size)
        for each in (getattr(result, name), (result.rms or {}).get(name))
    )
    return readings, np.where(np.isnan(own), rms, own)


class Likelihood(ABC):
    """If it is `robust`, a reading that all others contradict is an outlier."""

    robust: bool = True

    def about(self, values: Floats) -> "Likelihood":
        """One that is quick for many values near these, and exact at them."""
        return self

    @abstractmethod
    def residuals(self, values: Floats) -> tuple[Floats, Floats]:
        """For values [..., value]: the readings' residuals [..., reading], which are standard
        normal if the values are right, and their derivatives [..., reading, value].
        """


@dataclass(frozen=True, eq=False)
class NormalLikelihood(Likelihood):
    """The residuals are `weights` @ (`readings` - values), which has a closed-form solution."""

    readings: Floats
    weights: Floats
    robust: bool = True

    def residuals(self, values: Floats) -> tuple[Floats, Floats]:
        return (self.readings - values) @ self.weights.T, -self.weights


@dataclass(frozen=True, eq=False)
class Observation:
    """An observable in one lab: its `values`, and on demand their derivatives [value, component].

    Two kinds of noise [value, any] @ z stand for what a linear model omits. `ambiguity` is for
    values that may yet change places, given a root of the errors' covariance. `nonlinearity` fades
    as the values approach the readings.
    """

    values: Floats
    slopes: Callable[[], Floats]
    ambiguity: Callable[[Floats], Floats] | None = None
    nonlinearity: Floats | None = None


@dataclass(frozen=True, eq=False)
class Measurement(ABC):
    """`slots` has the place of each of its readings among all the numbers of its kind's `fields`.

    A kind's `fields` are the names in a `Result` with their sizes, of which 0 is a single number
    and None is any length. Only the kinds that `need_ions` count as measurements. `minute` is its
    time, counted from the latest of those.
    """

    id: str
    program: Program
    likelihood: Likelihood
    slots: Integers
    minute: float = field(default=0.0, kw_only=True)

    kind: ClassVar[str]
    fields: ClassVar[Mapping[str, int | None]]
    need_ions: ClassVar[bool] = True
    nuisances: ClassVar[Sequence[Nuisance]] = ()

    @classmethod
    @abstractmethod
    def check(cls, readings: Mapping[str, Floats], rf_frequency_mhz: float) -> None:
        """Raise `DesignError` for readings that no lab can have taken. NaN is one not taken."""

    @classmethod
    @abstractmethod
    def of(
        cls, made: Sequence[tuple[Any, Result]], lab: Lab
    ) -> Sequence["Measurement | str | None"]:
        """For each experiment and its result: a measurement, why it is unusable, or None if it has
        no readings. `lab` is the likeliest one so far.
        """

    @classmethod
    @abstractmethod
    def observe(cls, lab: Lab, measurements: Sequence[Self]) -> list[Observation]:
        """Values are NaN where this lab would lose an ion."""


def observe(lab: Lab, measurements: Sequence[Measurement]) -> list[Observation]:
    """Those of one kind are observed together."""
    found: dict[str, Observation] = {}
    for kind in dict.fromkeys(type(each) for each in measurements):
        these = [each for each in measurements if type(each) is kind]
        found |= zip([each.id for each in these], kind.observe(lab, these), strict=True)
    return [found[each.id] for each in measurements]
