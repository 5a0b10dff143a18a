"""The swap: its timing, what it depends on, and how a stray field detunes it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from dxcore.analyses.transport import critical_time, field_map
from dxcore.branch import Landscape
from dxcore.constraints import Constraints
from dxcore.costs import DEFAULT_ETA
from dxcore.errors import DesignError
from dxcore.methods.paper import cooling_branch
from dxcore.protocol import Protocol
from dxcore.units import Floats

_PAPERS_PHASES = 25

_FITTED_SHARE = 0.2


@dataclass(frozen=True)
class CoolingCurve:
    """The hot ion's final `quanta` at each run-time, and the first swap, good or not."""

    duration_us: Floats
    quanta: Floats
    cooling_time_us: float
    cooling_cycles: float
    lowest_quanta: float
    protocol: Protocol


@dataclass(frozen=True)
class PhaseDependence:
    """At phase 0 the initial energy is all kinetic; at pi / 2, all potential."""

    phase: Floats
    quanta: Floats
    mean_quanta: float


@dataclass(frozen=True)
class EnergyDependence:
    """The hot ion's final quanta against its initial ones."""

    initial_quanta: Floats
    quanta: Floats


@dataclass(frozen=True)
class Scaling:
    """T_c and T_crit in motional cycles, which should not depend on beta_max."""

    beta_max_n_per_m3: Floats
    axial_frequency_mhz: Floats
    cooling_cycles: Floats
    critical_cycles: Floats


def cooling_curve(
    constraints: Constraints,
    durations_us: ArrayLike | None = None,
    method: str = "exact",
    initial_quanta: float = 10.0,
    target_quanta: float = 0.1,
    eta: float = DEFAULT_ETA,
) -> CoolingCurve:
    """By default at run-times from 0.7 to 1.5 cooling times."""
    branch, best = cooling_branch(
        Landscape(constraints, method, eta), initial_quanta, target_quanta
    )
    times = (
        np.linspace(0.7, 1.5, 81) * best.duration_us
        if durations_us is None
        else np.ravel(durations_us)
    )
    quanta = np.array([branch.at(time).final_quanta(initial_quanta)[0] for time in times.tolist()])
    lowest = best.final_quanta(initial_quanta)[0]
    return CoolingCurve(times, quanta, best.duration_us, best.motional_cycles, lowest, best)


def phase_dependence(
    protocol: Protocol, initial_quanta: float = 10.0, phases: int = _PAPERS_PHASES
) -> PhaseDependence:
    """Play one protocol from evenly spaced initial phases."""
    quanta = protocol.quanta_by_phase(initial_quanta, phases=phases)[:, 0]
    return PhaseDependence(2 * np.pi * np.arange(phases) / phases, quanta, float(quanta.mean()))


def energy_dependence(protocol: Protocol, initial_quanta: ArrayLike) -> EnergyDependence:
    """Play one protocol from each of the `initial_quanta`."""
    initial = np.ravel(initial_quanta).astype(float)
    final = [protocol.final_quanta(each, phases=_PAPERS_PHASES)[0] for each in initial]
    return EnergyDependence(initial, np.array(final))


def scaling(constraints: Constraints, factors: ArrayLike = (0.1, 1, 10, 100)) -> Scaling:
    """Scale beta_max by each factor, keep the distances in d_c, and search anew with `exact`."""
    rows = []
    for beta in (np.ravel(factors) * constraints.beta_max_n_per_m3).tolist():
        scaled = replace(constraints, beta_max_n_per_m3=beta)
        cooling = cooling_curve(scaled, []).cooling_cycles
        rows.append(
            (beta, scaled.axial_frequency_mhz, cooling, critical_time(scaled).critical_cycles)
        )
    return Scaling(*np.array(rows).T)


@dataclass(frozen=True)
class Resonance:
    """The hot ion's final `quanta` over `eta`, and the Lorentzian `fitted` to its centre."""

    eta: Floats
    quanta: Floats
    fitted: Floats
    k: float
    eta_half: float
    tolerable_eta: float
    tolerable_field_v_per_m: float


def resonance(
    protocol: Protocol, initial_quanta: float = 10.0, target_quanta: float = 0.1
) -> Resonance:
    """Fit E = E_in (1 - 1 / (1 + (eta / eta_half)^2)), with eta_half = 1 / (24 k (d_in / d_c)^5).

    As in the paper, only points below a fifth of the initial energy count, and the tolerable
    perturbation is the fit's: eta_half sqrt(E / (E_in - E)) at the target.
    """
    c = protocol.constraints
    width = 1 / (24 * c.inner_distance_dc**5)
    eta = np.linspace(-1.5, 1.5, 121) * width
    quanta = field_map([protocol], eta, initial_quanta).quanta[0]
    central = quanta < _FITTED_SHARE * initial_quanta
    if central.sum() < 3 or not 0 < target_quanta < initial_quanta:
        raise DesignError(
            "duration_us", "this protocol does not cool, so it has no resonance to fit."
        )

    def lorentzian(k: float) -> Floats:
        return initial_quanta * (1 - 1 / (1 + (k * eta / width) ** 2))

    k = abs(float(least_squares(lambda p: (lorentzian(p[0]) - quanta)[central], [1.0]).x[0]))
    tolerable = width / k * math.sqrt(target_quanta / (initial_quanta - target_quanta))
    return Resonance(
        eta, quanta, lorentzian(k), k, width / k, tolerable, c.stray_field_v_per_m(tolerable)
    )
