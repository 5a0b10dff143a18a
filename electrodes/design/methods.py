"""Each method on real hardware: its protocols, its ensemble of errors, and when it gives up."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dxcore import Constraints, CoolingRequest, Protocol, Tolerance
from dxcore import methods as core
from dxcore.constraints import DEFAULT_INNER_DISTANCE_DC
from dxcore.methods.tolerant import FieldNoise
from dxcore.progress import Progress
from dxcore.request import Goal
from dxcore.units import V_PER_M, Floats
from electrodes.conditions import Conditions
from electrodes.design.refinement import Effort
from electrodes.errors.ensembles import STRAY_FIELD, Ensemble, spanning, tolerated
from electrodes.errors.kinds import kind_named
from electrodes.errors.space import ErrorSpace
from electrodes.rig import Rig
from electrodes.trap.basis import derivatives
from electrodes.voltages.reach import inner_volts

HOPELESS = 10  # in targets: neither rounding nor a slightly longer protocol mends so much

_ROBUST_SHARE = 0.45  # of eta: about where the lost resonance takes over from the kick
# The least damping. Random draws are the easiest to fit without gaining on any other draw.
_GENTLE, _GENTLER = 1e-3, 1e-2
_STALLED = 0.5  # a hopeless miss that is no better than this share of the one before


@dataclass(frozen=True)
class Retry:
    """After its nth miss, the search goes on with settings that are slower by n times `stride`.

    It ends with the last of its `misses`.
    """

    stride: float
    misses: int


@dataclass(frozen=True)
class Training:
    """Beside the hot ion under the `ensemble`, a cold one is played under `cold_field_v_per_m`."""

    ensemble: Ensemble
    effort: Effort
    cold_field_v_per_m: float = 0.0


class Method(ABC):
    """`tolerance` is what the user asked to have forgiven. If the method's protocols are
    `slow_to_design`, a sketch shows first whether the hardware could follow them. The `shortest`
    of them takes about that share of the paper's time.
    """

    ideal: core.Method
    retry: ClassVar[Retry]
    slow_to_design: ClassVar[bool] = True
    shortest: ClassVar[float] = 1.0
    tolerance: Tolerance | None = None

    @property
    def goal(self) -> Goal:
        return self.ideal.goal

    def variants(self, rig: Rig, setting: Constraints) -> list[Constraints]:
        """The constraints to design under, in turn, for one setting of the search."""
        return [setting]

    def on(self, rig: Rig, constraints: Constraints) -> core.Method:
        """The ideal method, with whatever it needs to know of the hardware."""
        return self.ideal

    def protocols(
        self, rig: Rig, constraints: Constraints, progress: Progress
    ) -> Iterator[Protocol]:
        return self.on(rig, constraints).protocols(constraints, progress)

    @abstractmethod
    def training(self, rig: Rig, constraints: Constraints) -> Training: ...

    def has_stalled(self, misses: Sequence[float]) -> bool:
        """Whether to drop the rest of a series of protocols that left these quanta."""
        return False


@dataclass(frozen=True)
class Paper(Method):
    ideal: core.Paper
    # A try takes a fraction of a second. These strides add up to a protocol 20 times as long.
    retry = Retry(stride=0.025, misses=16)
    slow_to_design = False

    def training(self, rig: Rig, constraints: Constraints) -> Training:
        """The paper's robust cost, carried over: a cold ion stays cold under a stray field."""
        field = _ROBUST_SHARE * constraints.stray_field_v_per_m(self.ideal.eta) * self.ideal.robust
        return Training(Ensemble(), Effort(min(1e-4, 1e-2 * self.goal.target_quanta), 25), field)


@dataclass(frozen=True)
class Fastest(Method):
    ideal: core.Fastest
    retry = Retry(stride=0.04, misses=4)  # a try is a whole series of protocols
    shortest = 0.5

    def training(self, rig: Rig, constraints: Constraints) -> Training:
        guard = self.ideal.guard_field_v_per_m(constraints)
        fields = [{STRAY_FIELD: sign * guard} for sign in (-1, 1)]
        return Training(
            Ensemble(fields, fields), Effort(0.1 * self.goal.target_quanta, 30, _GENTLE)
        )


@dataclass(frozen=True)
class Tolerant(Method):
    ideal: core.Tolerant
    inner_is_free: bool
    share_is_free: bool
    # Its own series has tried longer protocols already, so only a much weaker well can help.
    retry = Retry(stride=0.4, misses=2)

    @property
    def tolerance(self) -> Tolerance:  # type: ignore[override]
        return self.ideal.tolerance

    def variants(self, rig: Rig, setting: Constraints) -> list[Constraints]:
        """Weaker wells where they help. At a given inner distance they are the second choice."""
        inner = setting.inner_distance_dc
        if not self.share_is_free:
            return [setting]
        if self.inner_is_free:
            return [self.on(rig, setting).weakened(setting)]
        nearest = replace(setting, inner_distance_dc=min(inner, DEFAULT_INNER_DISTANCE_DC))
        share = self.on(rig, setting).weakened(nearest, inner).beta_share
        return list(dict.fromkeys([setting, replace(setting, beta_share=share)]))

    def on(self, rig: Rig, constraints: Constraints) -> core.Tolerant:
        return replace(self.ideal, noise=_field_noise(rig, self.tolerance, constraints))

    def training(self, rig: Rig, constraints: Constraints) -> Training:
        ensemble = spanning(rig, tolerated(self.tolerance, rig))
        iterations, damping = (10, _GENTLER) if ensemble.extremes else (20, _GENTLE)
        return Training(ensemble, Effort(0.05 * self.goal.target_quanta, iterations, damping))

    def has_stalled(self, misses: Sequence[float]) -> bool:
        """The last two are far off, and the longer protocol has hardly helped."""
        hopeless = HOPELESS * self.goal.target_quanta
        return len(misses) > 1 and misses[-1] > max(hopeless, _STALLED * misses[-2])


def method_of(request: CoolingRequest) -> Method:
    match method := core.method_of(request):
        case core.Paper():
            return Paper(method)
        case core.Fastest():
            return Fastest(method)
        case core.Tolerant():
            return Tolerant(method, request.inner_is_free, request.beta_share is None)
    raise NotImplementedError(request.method)


def _field_noise(rig: Rig, tolerance: Tolerance, constraints: Constraints) -> FieldNoise:
    """What the random errors do to the axial field at the inner distance, through its voltages."""
    sizes = {n: size for n, size in tolerated(tolerance, rig).items() if not kind_named(n).bounded}
    if not sizes:
        return FieldNoise()
    near = rig.within(2 * constraints.inner_distance_um)
    positions = constraints.wells(np.array([constraints.inner_distance_um])).positions[:, 0]
    codes = rig.hardware.exact_codes(np.outer([1, 0], inner_volts(rig, constraints)))

    def fields(conditions: Conditions) -> Floats:
        """[column, ion], as far as the voltages make them."""
        slopes = derivatives(near.basis.x_um, conditions.table, positions, ((1, 0, 0),))[:, 0, :-1]
        volts = np.subtract(*conditions.chain.converter.forward(codes))
        return np.asarray((slopes * np.append(volts, 0.0)).T / V_PER_M)

    space, nominal = ErrorSpace(near, [*map(kind_named, sizes)]), fields(near.conditions)
    slopes = space.about(near.conditions)(lambda other: fields(other) - nominal)
    hot, coolant = slopes * space.vector(sizes)
    gradient = np.linalg.norm(coolant - hot) / constraints.inner_distance_um
    return FieldNoise(float(np.linalg.norm(hot + coolant) / 2), float(gradient))
