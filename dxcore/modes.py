"""The dynamical normal modes of the harmonic approximation.

Each mode's centre q follows the ions' acceleration, projected on the mode's vector v:

    q'' + Omega^2 q = -v . sqrt(m) x_eq''

A stray field detunes the ions and so turns the vectors by a small angle Delta, which lets the
stretch drive the centre-of-mass mode. For equal masses Delta = 3 beta d^4 s / C, as in the paper.
"""

import numpy as np

from dxcore.compiling import compiled
from dxcore.constraints import Constraints
from dxcore.units import COULOMB, HBAR, V_PER_M, Complexes, Floats
from dxcore.wells import Wells


def mode_centres(
    constraints: Constraints, wells: Wells, duration_us: float, eta: float | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """q, q', the force F and Omega^2, each [mode, design, step].

    The modes are the stretch, the centre of mass, and the centre of mass under the perturbation,
    which is left out if `eta` is None.
    """
    spacing = duration_us / (wells.distance.shape[-1] - 1)
    drives = [*_drives(constraints, wells.positions, spacing)]
    if eta is not None:
        (stretch, com), (shifts, angle) = drives, _perturbation(constraints, wells, eta)
        drives.append(com + angle * stretch + _drives(constraints, shifts, spacing)[1])
    forces, squares = (
        np.stack(drives),
        np.full((len(drives), *wells.distance.shape), constraints.com_square),
    )
    squares[0] += constraints.coupling / wells.distance**3
    q, rate = _oscillate(squares, forces, 2 * spacing)
    return q, rate, forces[..., ::2], squares[..., ::2]


def final_mode_amplitudes(
    constraints: Constraints, wells: Wells, duration_us: float, eta: float | None
) -> Complexes:
    """Amplitudes [design, mode] whose squares are the final E_q in units of hbar omega_0."""
    q, rate, _, squares = mode_centres(constraints, wells, duration_us, eta)
    omega = np.sqrt(squares[..., -1])
    scale = np.sqrt(2 * HBAR * constraints.omega)
    return np.asarray((omega * q[..., -1] + 1j * rate[..., -1]).T / scale)


def _drives(constraints: Constraints, positions: Floats, spacing: float) -> tuple[Floats, Floats]:
    """The inertial force on the stretch and on the centre-of-mass mode."""
    acceleration = np.zeros_like(positions)
    acceleration[..., 1:-1] = np.diff(positions, 2) / spacing**2
    hot, coolant = np.sqrt(np.array(constraints.masses) / 2)[:, None, None] * acceleration
    return hot - coolant, -hot - coolant


def _perturbation(constraints: Constraints, wells: Wells, eta: float) -> tuple[Floats, Floats]:
    """Each ion's shift and the mixing angle, to first order in eta."""
    masses = np.array(constraints.masses_per_charge)[:, None, None]
    coupling = 2 * COULOMB / wells.distance**3 * np.array(constraints.charges)[::-1, None, None]
    own = wells.curvatures + coupling
    force = -constraints.stray_field_v_per_m(eta) * V_PER_M
    shifts = force * (own[::-1] + coupling) / (own[0] * own[1] - coupling[0] * coupling[1])
    closer = -3 * coupling * (shifts[1] - shifts[0]) / wells.distance
    detuning = (24 * wells.beta * wells.positions * shifts + closer) / masses
    return shifts, (detuning[0] - detuning[1]) * wells.distance**3 / (2 * constraints.coupling)


@compiled()
def _oscillate(squares: Floats, forces: Floats, h: float) -> tuple[Floats, Floats]:
    """Driven oscillators from rest, by Runge-Kutta-Nystrom steps over pairs of nodes."""
    modes, designs, nodes = forces.shape
    position = np.zeros((modes, designs, nodes // 2 + 1))
    rate = np.zeros_like(position)
    for m in range(modes):
        for p in range(designs):
            k, f, q, v = squares[m, p], forces[m, p], 0.0, 0.0
            for n in range(0, nodes - 1, 2):
                first = f[n] - k[n] * q
                middle = f[n + 1] - k[n + 1] * (q + h / 2 * v + h * h / 8 * first)
                last = f[n + 2] - k[n + 2] * (q + h * v + h * h / 2 * middle)
                q += h * v + h * h / 6 * (first + 2 * middle)
                v += h / 6 * (first + 4 * middle + last)
                position[m, p, n // 2 + 1], rate[m, p, n // 2 + 1] = q, v
    return position, rate
