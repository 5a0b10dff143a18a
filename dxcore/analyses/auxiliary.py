"""The invariants' auxiliary functions, and the mode energies of the harmonic approximation."""

from dataclasses import dataclass

import numpy as np

from dxcore.ansatz import scaling, shape_of
from dxcore.costs import COSTS, DEFAULT_ETA
from dxcore.errors import DesignError
from dxcore.modes import mode_centres, mode_squares
from dxcore.protocol import Protocol
from dxcore.units import HBAR, Floats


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
    q, rate, offset = (part[:, 0] for part in mode_centres(c, wells, duration, eta))
    squares = mode_squares(c, wells)[:, 0, ::2]
    energies = (rate**2 + squares * offset**2) / (2 * HBAR * c.omega)
    first = squares[0, 0]
    ground = (slope**2 + squares[0] * rho**2 + first / rho**2) / (4 * np.sqrt(first) * c.omega)
    plus, minus = np.sqrt(squares[:2]) / (2 * np.pi)
    return Auxiliary(protocol.time_us[::2], rho, plus, minus, q[0], q[1], q[2], ground, *energies)
