"""The model of a lab: its rig as described, and one vector of errors.

The vector has every kind of error that the rig can have, and so assumes nothing of any one lab.
After those come the nuisance parameters of the measurements.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dxcore import CoolingRequest, DesignError, Ion
from dxcore.errors import require_between
from dxcore.request import Goal
from dxcore.units import Floats, Integers
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.sidebands import Laser
from electrodes.conditions import Conditions
from electrodes.errors.ensembles import Ensemble
from electrodes.errors.kinds import KnownErrors, kind_named, kinds_of
from electrodes.errors.space import Change, Derivatives, ErrorSpace, OfPatterns
from electrodes.motion.noise import noise_quanta
from electrodes.motion.playback import Player
from electrodes.rig import Rig
from electrodes.voltages.ends import Ends, Zones
from electrodes.voltages.ramps import Ramps

OPTIONAL_MEASUREMENTS = (
    "probes",
    "axial_positions",
    "transverse_positions",
    "radial_modes",
    "coolant_quanta",
)


@dataclass(frozen=True)
class Precisions:
    """The rms error of each reading, where a result does not give its own.

    A temperature is good to `quanta_fraction` of itself and to `quanta`, in quadrature.
    `probe_time_scale` is how much a probe changes the line that it loads, as a fraction, and
    `field_jitter_v_per_m` is how much the axial field changes from one measurement to the next.
    """

    x_um: float = 0.1
    transverse_um: float = 0.01
    axial_mhz: float = 1e-4
    radial_mhz: float = 1e-3
    quanta: float = 0.02
    quanta_fraction: float = 0.1
    probe_time_scale: float = 2e-3
    field_jitter_v_per_m: float = 0.03

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = 0 if name in ("probe_time_scale", "field_jitter_v_per_m") else 1e-7
            require_between(f"precisions.{name}", value, least, 10)


@dataclass(frozen=True)
class CalibrationOptions:
    """`priors` has the rms of any error, by its name in `ERROR_KINDS`, in place of the typical one.

    The lab cannot make the measurements in `without`. Static measurements and waveform trials count
    toward `max_measurements`; probes need no ions, and do not. The thermometer reads no higher than
    `hottest_quanta`. If the lab's jitter or drift would limit the result and `method_is_free`, the
    calibration moves to the method "tolerant".

    With a `laser`, each trial names its pulses and is answered with counts. The shots are then
    chosen to reach the `precisions`. `coolant_laser` is for a coolant that has another one.
    """

    max_measurements: int = 150
    priors: Mapping[str, float] = field(default_factory=dict)
    precisions: Precisions = field(default_factory=Precisions)
    without: Collection[str] = ()
    hottest_quanta: float = 1000.0
    method_is_free: bool = False
    laser: Laser | None = None
    coolant_laser: Laser | None = None

    def __post_init__(self) -> None:
        require_between("max_measurements", self.max_measurements, 1, 1000)
        require_between("hottest_quanta", self.hottest_quanta, 2, 1e6)
        for name, size in self.priors.items():
            try:
                largest = kind_named(name).largest
            except DesignError as error:
                raise DesignError(f"priors.{error.field}", error.message) from None
            require_between(f"priors.{name}", size, 0, largest)
        for name in self.without:
            if name not in OPTIONAL_MEASUREMENTS:
                known = ", ".join(OPTIONAL_MEASUREMENTS)
                raise DesignError("without", f"{name[:40]!r} is none of {known}.")
        if self.coolant_laser and not self.laser:
            raise DesignError("laser", "give the hot ion's too, or leave `coolant_laser` out.")

    @property
    def lasers(self) -> tuple[Laser, ...]:
        """Those of the hot ion and the coolant, or none."""
        return (self.laser, self.coolant_laser or self.laser) if self.laser else ()

    @property
    def ions_read(self) -> int:
        return 1 if "coolant_quanta" in self.without else 2

    def check_lasers(self, ions: tuple[Ion, Ion]) -> None:
        """Raises `DesignError` if the coolant is to be read, and has no laser that drives it."""
        # Isotopes share their transitions. An ion that is known by its mass alone may be one.
        elements = {re.sub(r"[\d\W]", "", each.name) for each in ions if each.name}
        differ = len(elements) > 1 or ions[0].charge != ions[1].charge
        is_shared = self.laser and not self.coolant_laser and self.ions_read == 2
        if is_shared and differ:
            raise DesignError(
                "coolant_laser",
                f"{ions[1]} needs another laser than {ions[0]}. Describe it, or name "
                "`coolant_quanta` under `without`.",
            )


@dataclass(frozen=True)
class CalibrationSetup:
    """`rig` is the lab as it is described. The others are as `design_waveform` has them."""

    rig: Rig
    request: CoolingRequest = field(default_factory=CoolingRequest)
    options: CalibrationOptions = field(default_factory=CalibrationOptions)
    ramps: Ramps | None = None
    park: bool = False
    zones: Zones | None = None

    def __post_init__(self) -> None:
        rig, request = ends_of(self).prepared(self.rig, self.request)
        vars(self).update(rig=rig, request=request)
        self.options.check_lasers(self.request.ions)


def ends_of(setup: CalibrationSetup) -> Ends:
    return Ends(setup.ramps, setup.park, setup.zones)


@dataclass(frozen=True)
class Nuisance:
    """A parameter that only the readings depend on: its prior `rms`, and the rms by which it may
    change between two calibrations.
    """

    name: str
    rms: float
    drift: float


class LabModel:
    """`player` has the rig as it is described, and where the ions start.

    `places` says where each kind of error and each nuisance parameter lies in a vector. The
    `ensemble` has the errors that the waveform is to tolerate.
    """

    def __init__(
        self,
        player: Player,
        goal: Goal,
        options: CalibrationOptions,
        nuisances: list[Nuisance],
        ensemble: Ensemble,
    ) -> None:
        self.player, self.rig, self.goal, self.options = player, player.rig, goal, options
        self.space, self.nuisances = ErrorSpace(self.rig, kinds_of(self.rig)), nuisances
        self.ensemble = ensemble
        after = enumerate(nuisances, self.space.size)
        self.places = self.space.places | {each.name: slice(n, n + 1) for n, each in after}
        self.size = self.space.size + len(nuisances)
        self._heat: dict[bytes, float] = {}

    def prior(self) -> Gaussian:
        # An error that is ruled out keeps a trace of spread, so that the root has an inverse.
        given, kinds = self.options.priors, self.space.kinds
        sizes = {k.name: max(given.get(k.name, k.typical), 1e-6 * k.typical) for k in kinds}
        rms = np.append(self.space.vector(sizes), [each.rms for each in self.nuisances])
        return Gaussian(np.zeros(self.size), np.diag(rms))

    @property
    def layout(self) -> dict[str, int]:
        """The size of each kind in a vector, in order."""
        return {name: place.stop - place.start for name, place in self.places.items()}

    def laid_out(self, other: Gaussian, layout: Mapping[str, int]) -> Gaussian:
        """A distribution with another `layout`, in this one. A kind that it lacks has the prior."""
        if list(self.layout.items()) == list(layout.items()):
            return other if other.root.shape[1] == self.size else other.widened(other.root[:, :0])
        prior, spread, end = self.prior(), np.zeros((self.size, other.root.shape[1])), 0
        for name, size in layout.items():
            source, end = slice(end, end + size), end + size
            if self.layout.get(name) == size:
                place = self.places[name]
                prior.mean[place], spread[place] = other.mean[source], other.root[source]
                prior.root[place] = 0
        return prior.widened(spread)

    def drift(self, named: Mapping[str, float]) -> Floats:
        """How far each component may have moved since an earlier calibration, as a root."""
        sizes = {k.name: named.get(k.name, k.drift * k.typical) for k in self.space.kinds}
        return np.diag(np.append(self.space.vector(sizes), [each.drift for each in self.nuisances]))

    def starting_at(self, positions_um: Floats) -> "LabModel":
        """For programs that hold the ions elsewhere at first."""
        player = Player(self.rig, positions_um, self.player.axial_omega).coarse()
        return LabModel(player, self.goal, self.options, self.nuisances, self.ensemble)

    def at(self, vector: Floats) -> "Lab":
        return Lab(self, vector)

    def errors(self, vector: Floats) -> dict[str, Floats]:
        return self.space.errors(vector[: self.space.size])

    def measured(self, rig: Rig, vector: Floats) -> Rig:
        """Any rig with this one's hardware, with these errors known."""
        return replace(rig, known=KnownErrors(self.errors(vector)))

    def heat(self, codes: Integers, conditions: Conditions) -> float:
        """What noise and heating add to each ion. Plausible labs hardly differ in that."""
        if not np.isfinite(self._heat.get(key := codes.tobytes(), np.nan)):
            elapsed_us = len(codes) * self.rig.hardware.period_us + self.player.wait_us
            noise = noise_quanta(self.player, codes, conditions)
            self._heat[key] = noise + self.rig.heating_quanta_per_s * 1e-6 * elapsed_us
        return self._heat[key]


class Lab:
    """The model at one vector of errors."""

    def __init__(self, model: LabModel, vector: Floats) -> None:
        self.model, self.vector = model, vector
        self.conditions = model.space.conditions(vector[: model.space.size])

    def __getitem__(self, nuisance: Nuisance) -> float:
        return float(self.vector[self.model.places[nuisance.name]][0])

    def derivatives(self, change: Change, of_patterns: OfPatterns | None = None) -> Floats:
        """[row, component] of anything that depends on the conditions alone."""
        return np.pad(self._slopes(change, of_patterns), ((0, 0), (0, len(self.model.nuisances))))

    @cached_property
    def _slopes(self) -> Derivatives:
        return self.model.space.about(self.conditions)
