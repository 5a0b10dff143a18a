"""Each method on real hardware: its protocols, its ensemble of errors, and when it gives up."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dxcore import Constraints, CoolingRequest, DesignError, TargetMissedError, Tolerance
from dxcore import methods as core
from dxcore.constraints import DEFAULT_INNER_DISTANCE_DC
from dxcore.methods.tolerant import FieldNoise
from dxcore.request import Goal
from dxcore.units import V_PER_M, Floats
from electrodes.conditions import Conditions
from electrodes.design.refinement import Effort
from electrodes.errors.ensembles import STRAY_FIELD, Ensemble, spanning, tolerated
from electrodes.errors.kinds import kind_named
from electrodes.errors.space import ErrorSpace
from electrodes.rig import Rig
from electrodes.trap.basis import derivatives
from electrodes.voltages.reach import inner_volts, reachable_beta_n_per_m3

HOPELESS = 10  # Neither rounding nor a slightly longer protocol recovers this many targets.
NEGLIGIBLE = 0.1  # A cost below this share of the target is not worth any more work.

_COLD_SHARE = 0.45  # At about this share of eta, the detuning of the swap outweighs the kick.
_DAMPING, _RANDOM_DAMPING = 1e-3, 1e-2  # Random draws overfit most, so they are damped more.
_STALLED = 0.5  # A series of hopeless protocols ends unless each one improves by this factor.
# Beyond this eta a sweep softens the wells too much, so the search takes this inner distance and
# up to this share of the reachable beta_max. They were tuned on hoa2 at 4 and 5 V/m.
_WIDE_ETA, _WIDE_INNER_DC, _WIDE_REACH = 0.068, 1.1, 0.9


@dataclass(frozen=True)
class Training:
    """What to refine against. The hot ion is played under each error of the `ensemble`.

    A cold ion is played under `cold_field_v_per_m`, and under the ensemble too if that `squeezes`.
    """

    ensemble: Ensemble
    effort: Effort
    cold_field_v_per_m: float = 0.0
    squeezes: bool = False


class Method(ABC):
    """A method of `dxcore`, with what the search and the optimiser need to know about it."""

    ideal: core.Method
    stride: ClassVar[float]  # After the nth failure, settings must be slower by n times this.
    most_failures: ClassVar[int] = 4  # The search ends after this many.
    slow_to_design: ClassVar[bool] = True  # If so, a sketch is first tested on the hardware.
    shortest: ClassVar[float] = 1.0  # Its quickest protocol takes this share of the paper's time.
    near_miss: ClassVar[float] = 1.0  # An ideal result within this many targets is still refined.
    tolerance: Tolerance | None = None

    @property
    def goal(self) -> Goal:
        return self.ideal.goal

    def fitted_to(self, defaults: Constraints) -> "Method":
        """The method for a whole search that starts from these constraints."""
        return self

    def smoothed(self) -> "Method":
        """The method with protocols that the lines' errors disturb less, where it has a choice."""
        return self

    def is_gentle(self, smooth: bool) -> bool:
        """Whether any transport is to be slow enough for a lab's errors to disturb it little."""
        return smooth or self.tolerance is not None

    def variants(self, rig: Rig, setting: Constraints) -> list[Constraints]:
        """The constraints to design under, in turn, for one setting of the search."""
        return [setting]

    def on(self, rig: Rig, constraints: Constraints) -> core.Method:
        """The ideal method, with whatever it needs to know of the hardware."""
        return self.ideal

    @abstractmethod
    def training(self, rig: Rig, constraints: Constraints) -> Training: ...

    def has_stalled(self, results: Sequence[float]) -> bool:
        """Whether to drop the rest of a series of protocols that left these quanta."""
        return False


@dataclass(frozen=True)
class Paper(Method):
    ideal: core.Paper
    # A try takes a fraction of a second. These strides add up to a protocol 20 times as long.
    stride, most_failures = 0.025, 16
    slow_to_design = False
    near_miss = 5.0

    def training(self, rig: Rig, constraints: Constraints) -> Training:
        """As in the paper's robust cost, a cold ion must stay cold under a stray field."""
        field = _COLD_SHARE * constraints.stray_field_v_per_m(self.ideal.eta) * self.ideal.robust
        return Training(Ensemble(), Effort(min(1e-4, 1e-2 * self.goal.target_quanta), 25), field)


@dataclass(frozen=True)
class Fastest(Method):
    ideal: core.Fastest
    stride = 0.04  # Each try is a whole series of protocols.
    shortest = 0.5

    def training(self, rig: Rig, constraints: Constraints) -> Training:
        guard = self.ideal.guard_field_v_per_m(constraints)
        fields = [{STRAY_FIELD: sign * guard} for sign in (-1, 1)]
        effort = Effort(NEGLIGIBLE * self.goal.target_quanta, 30, _DAMPING)
        return Training(Ensemble(fields, fields), effort)


@dataclass(frozen=True)
class Tolerant(Method):
    ideal: core.Tolerant
    request: CoolingRequest
    # Its own series has tried longer protocols already, so only a much weaker well can help.
    stride = 0.3
    near_miss = 3.0

    @property
    def tolerance(self) -> Tolerance:  # type: ignore[override]
        return self.ideal.tolerance

    def variants(self, rig: Rig, setting: Constraints) -> list[Constraints]:
        found = [*self._stiffer(rig, setting), *self._weaker(rig, setting)]
        kept = [c for c in found if self.goal.duration_us or not self.ideal.is_hopeless(c)]
        if not kept:
            raise TargetMissedError(
                "tolerate",
                f"{self.tolerance.stray_field_v_per_m:g} V/m moves an ion by "
                f"{self.ideal.eta(found[0]):.0%} of their distance, which no sweep can tolerate.",
            )
        return kept

    def fitted_to(self, defaults: Constraints) -> "Method":
        """Round a large field up, since near the limit it is partly chance which ones succeed."""
        if self.ideal.eta(defaults) <= _WIDE_ETA or self.goal.duration_us:
            return self
        asked = self.tolerance.stray_field_v_per_m
        steps = (float(f"{10 ** (n / 10):.2g}") for n in range(-40, 18))
        wider = replace(self.tolerance, stray_field_v_per_m=next(r for r in steps if r >= asked))
        return replace(self, ideal=replace(self.ideal, tolerance=wider))

    def smoothed(self) -> "Method":
        return replace(self, ideal=replace(self.ideal, smooth=True))

    def _stiffer(self, rig: Rig, setting: Constraints) -> list[Constraints]:
        """If the field would move the ions too far, keep them further apart in a stronger well."""
        if self.ideal.eta(setting) <= _WIDE_ETA or self.tolerance.gain_error:
            return []
        if self.request.inner_is_free and setting.inner_distance_dc < _WIDE_INNER_DC:
            with suppress(DesignError):
                setting = replace(setting, inner_distance_dc=_WIDE_INNER_DC)
        if self.request.beta_is_free:  # The field that a well tolerates grows with beta^0.4.
            wanted = setting.beta_max_n_per_m3 * (self.ideal.eta(setting) / _WIDE_ETA) ** 2.5
            most = _WIDE_REACH * reachable_beta_n_per_m3(rig, setting.inner_distance_dc)
            beta = max(setting.beta_max_n_per_m3, float(f"{min(wanted, most):.2g}"))
            setting = replace(setting, beta_max_n_per_m3=beta)
        return [setting]

    def _weaker(self, rig: Rig, setting: Constraints) -> list[Constraints]:
        """Weaker wells where they help. At a given inner distance they are the second choice."""
        inner = setting.inner_distance_dc
        if not self.request.share_is_free:
            return [setting]
        if self.request.inner_is_free:
            return [self.on(rig, setting).weakened(setting)]
        nearest = replace(setting, inner_distance_dc=min(inner, DEFAULT_INNER_DISTANCE_DC))
        share = self.on(rig, setting).weakened(nearest, inner).beta_share
        return list(dict.fromkeys([setting, replace(setting, beta_share=share)]))

    def on(self, rig: Rig, constraints: Constraints) -> core.Tolerant:
        return replace(self.ideal, noise=_field_noise(rig, self.tolerance, constraints))

    def training(self, rig: Rig, constraints: Constraints) -> Training:
        lobes = self.ideal.hold_needed(constraints)
        ensemble = spanning(rig, tolerated(self.tolerance, rig), lobes)
        iterations, damping = (10, _RANDOM_DAMPING) if ensemble.extremes else (20, _DAMPING)
        target = self.goal.target_quanta
        effort = Effort(NEGLIGIBLE * target, iterations, damping, acceptable=0.3 * target)
        return Training(ensemble, effort, squeezes=self.ideal.is_wide(constraints))

    def has_stalled(self, results: Sequence[float]) -> bool:
        """Whether the last result is hopeless, and hardly better than the one before."""
        hopeless = HOPELESS * self.goal.target_quanta
        return len(results) > 1 and results[-1] > max(hopeless, _STALLED * results[-2])


def method_of(request: CoolingRequest) -> Method:
    match method := core.method_of(request):
        case core.Paper():
            return Paper(method)
        case core.Fastest():
            return Fastest(method)
        case core.Tolerant():
            return Tolerant(method, request)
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
        """The field [column, ion] that each column's voltage makes."""
        slopes = derivatives(near.basis.x_um, conditions.table, positions, ((1, 0, 0),))[:, 0, :-1]
        volts = np.subtract(*conditions.chain.converter.forward(codes))
        return np.asarray((slopes * np.append(volts, 0.0)).T / V_PER_M)

    space, nominal = ErrorSpace(near, [*map(kind_named, sizes)]), fields(near.conditions)
    slopes = space.about(near.conditions)(lambda other: fields(other) - nominal)
    hot, coolant = slopes * space.vector(sizes)
    gradient = np.linalg.norm(coolant - hot) / constraints.inner_distance_um
    return FieldNoise(float(np.linalg.norm(hot + coolant) / 2), float(gradient))
