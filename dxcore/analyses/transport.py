"""What the transport does to ions that start at rest, and from which run-time it is harmless."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from dxcore.ansatz import scaling, shape_of
from dxcore.branch import Landscape
from dxcore.constraints import Constraints
from dxcore.costs import COSTS, DEFAULT_ETA
from dxcore.errors import DesignError
from dxcore.methods.paper import cooling_branch
from dxcore.modes import mode_centres
from dxcore.motion import Disturbance, final_amplitudes, hot_starts
from dxcore.protocol import Protocol
from dxcore.request import CoolingRequest
from dxcore.units import HBAR, Floats

_NUMERICAL_FLOOR = 1e-14  # quanta
_FIT_CYCLES = np.arange(4.5, 16, 0.07)
_FIT_DEPTH = 30  # Peaks that are this far below the level lie on the floor that eta sets.


@dataclass(frozen=True)
class Excitation:
    """The first ion's final `quanta`, and the optimal A and B, at each run-time."""

    duration_us: Floats
    quanta: Floats
    a: Floats
    b: Floats


@dataclass(frozen=True)
class FieldMap:
    """The first ion's final `quanta` [run-time, field]; infinite where it is lost.

    A positive eta is a positive gamma, which is a field toward -x.
    """

    duration_us: Floats
    eta: Floats
    stray_field_v_per_m: Floats
    quanta: Floats


@dataclass(frozen=True)
class Envelope:
    """The fit f(t) = a exp(-b t) sin^2(c t + d), and where a exp(-b t) falls to the level."""

    excitation: Excitation
    a: float
    b_per_us: float
    c_per_us: float
    d: float
    critical_time_us: float
    critical_cycles: float

    def envelope(self, time_us: Floats) -> Floats:
        return self.a * np.exp(-self.b_per_us * time_us)

    def fitted(self, time_us: Floats) -> Floats:
        return self.envelope(time_us) * np.sin(self.c_per_us * time_us + self.d) ** 2


def optimised(
    constraints: Constraints,
    durations_us: ArrayLike,
    method: str = "exact",
    eta: float = DEFAULT_ETA,
    parameters: int | None = None,
) -> list[Protocol]:
    """The optimal protocol at each run-time, along the cooling branch.

    `parameters` = 1 holds B at 0 where the method would vary it too.
    """
    # Robust costs have no zeros to chase, and where they are negligible their minima wander.
    robust = method in COSTS and COSTS[method].robust
    landscape = Landscape(
        constraints, method, eta, 1e-7 if robust else _NUMERICAL_FLOOR, parameters
    )
    if method == "exact" and landscape.parameter_count == 2:
        branch, _ = cooling_branch(landscape, CoolingRequest.initial_quanta, 1.0)
    elif branches := landscape.branches():  # These costs need not cool anywhere.
        branch = branches[0]
    else:
        raise DesignError("method", f"{method!r} finds no protocol under these constraints.")
    return [branch.at(duration) for duration in np.ravel(durations_us).tolist()]


def excitation(protocols: Sequence[Protocol]) -> Excitation:
    """Under the full Hamiltonian, whichever cost the protocols were optimised with."""
    rows = [
        (p.duration_us, p.final_quanta(0, phases=1)[0], p.parameters["A"], p.parameters["B"])
        for p in protocols
    ]
    return Excitation(*np.array(rows).T)


def field_map(
    protocols: Sequence[Protocol], etas: ArrayLike, initial_quanta: float = 0.0
) -> FieldMap:
    """Play protocols of equal constraints under constant perturbations."""
    eta = np.ravel(etas).astype(float)
    fields = -protocols[0].constraints.stray_field_v_per_m(1.0) * eta
    starts = hot_starts(initial_quanta) if initial_quanta else hot_starts(0, 1)
    disturbances = tuple(Disturbance(field) for field in fields)
    amplitudes = np.array(
        [
            final_amplitudes(p.constraints, p.wells.batch(), p.duration_us, starts, disturbances)[0]
            for p in protocols
        ]
    )
    quanta = np.nan_to_num(np.abs(amplitudes[..., 0]) ** 2, nan=np.inf).mean(axis=2)
    return FieldMap(np.array([p.duration_us for p in protocols]), eta, fields, quanta)


def critical_time(
    constraints: Constraints, method: str = "exact", eta: float = DEFAULT_ETA, level: float = 0.1
) -> Envelope:
    """T_crit, from run-times of 4.5 to 16 cycles.

    The excitation falls by orders of magnitude, so each point is weighted by the inverse of the
    envelope. The fit ends at the last peak that is above a thirtieth of the level.
    """
    found = excitation(
        optimised(constraints, _FIT_CYCLES / constraints.axial_frequency_mhz, method, eta)
    )
    time, quanta = found.duration_us, found.quanta
    peaks = 1 + np.flatnonzero((quanta[1:-1] > quanta[:-2]) & (quanta[1:-1] > quanta[2:]))
    peaks = peaks[np.cumprod((level / _FIT_DEPTH < quanta[peaks]) & (quanta[peaks] < np.inf)) > 0]
    if len(peaks) < 2:
        raise DesignError(
            "method",
            f"with {method!r} the excitation has fewer than two peaks near {level:g} quanta, so it "
            "has no envelope. T_crit belongs to the robust costs.",
        )
    slope, start = np.polyfit(time[peaks], np.log(quanta[peaks]), 1)
    rate, phase = np.polyfit(time[peaks], np.pi * (np.arange(len(peaks)) + 0.5), 1)
    used = (time <= time[peaks[-1]]) & np.isfinite(quanta)
    t, weight = time[used], np.exp(-start - slope * time[used])

    def misfit(p: Floats) -> Floats:
        return (np.exp(p[0] - p[1] * t) * np.sin(p[2] * t + p[3]) ** 2 - quanta[used]) * weight

    log_a, b, c, d = least_squares(misfit, [start, -slope, rate, phase]).x.tolist()
    critical = (log_a - math.log(level)) / b
    return Envelope(
        found, math.exp(log_a), b, c, d, critical, critical * constraints.axial_frequency_mhz
    )


@dataclass(frozen=True)
class Auxiliary:
    """`plus` is the stretch mode and `minus` the centre of mass, whose rho is 1 throughout.

    q is in sqrt(u) um. Energies are in units of hbar omega_0: `*_quanta` is the part E_q that
    belongs to q, and `ground_plus_quanta` the rest of the stretch mode's ground-state energy.
    """

    time_us: Floats
    rho_plus: Floats
    frequency_plus_mhz: Floats
    frequency_minus_mhz: Floats
    q_plus: Floats
    q_minus: Floats
    q_perturbed: Floats
    ground_plus_quanta: Floats
    plus_quanta: Floats
    minus_quanta: Floats
    perturbed_quanta: Floats


def auxiliary_functions(protocol: Protocol, eta: float = DEFAULT_ETA) -> Auxiliary:
    """E_q = q'^2 / 2 + Omega^2 (q - F / Omega^2)^2 / 2 for each mode, over time."""
    if protocol.method not in COSTS:
        raise DesignError("method", f"{protocol.method!r} does not use the paper's ansatz for rho.")
    c, duration, wells = protocol.constraints, protocol.duration_us, protocol.wells.batch()
    shape = shape_of(c, protocol.parameters["A"], protocol.parameters["B"])
    rho = scaling(c, shape[None], duration)[0][0]
    rho, slope = rho[::2], np.gradient(rho, protocol.time_us)[::2]
    q, rate, force, squares = (part[:, 0] for part in mode_centres(c, wells, duration, eta))
    energies = (rate**2 + squares * (q - force / squares) ** 2) / (2 * HBAR * c.omega)
    first = squares[0, 0]
    ground = (slope**2 + squares[0] * rho**2 + first / rho**2) / (4 * np.sqrt(first) * c.omega)
    plus, minus = np.sqrt(squares[:2]) / (2 * np.pi)
    return Auxiliary(protocol.time_us[::2], rho, plus, minus, q[0], q[1], q[2], ground, *energies)
