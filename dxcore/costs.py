"""What the searches minimise. Every cost is a sum of squared final amplitudes.

The paper's four are of ions that start at rest; `swap_residuals` looks at the hot ion itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dxcore.constraints import Constraints
from dxcore.modes import final_mode_amplitudes
from dxcore.motion import Disturbance, final_amplitudes
from dxcore.solver import as_residuals
from dxcore.units import Complexes, Floats
from dxcore.wells import Wells

DEFAULT_ETA = 0.015
COOLANT_WEIGHT = 0.5
AT_REST = np.zeros((1, 2), complex)


@dataclass(frozen=True)
class Cost:
    amplitudes: Callable[[Constraints, Wells, float, float], Complexes]
    robust: bool

    def parameter_count(self, constraints: Constraints) -> int:
        """A alone can silence the stretch mode; a driven centre-of-mass mode needs B too."""
        return 2 if self.robust or not constraints.is_symmetric else 1


def _harmonic(constraints: Constraints, wells: Wells, duration: float, eta: float) -> Complexes:
    """E_q+ + E_q-; the second vanishes for equal masses."""
    return final_mode_amplitudes(constraints, wells, duration, None)


def _nonrobust(constraints: Constraints, wells: Wells, duration: float, eta: float) -> Complexes:
    """Both ions' excitation under the full Hamiltonian."""
    return final_amplitudes(constraints, wells, duration, AT_REST)


def _exact(constraints: Constraints, wells: Wells, duration: float, eta: float) -> Complexes:
    """Both ions' excitation under the full Hamiltonian, without and with the perturbation."""
    perturbed = Disturbance(-constraints.stray_field_v_per_m(eta))
    return final_amplitudes(constraints, wells, duration, AT_REST, (Disturbance(), perturbed))


COSTS = {
    "exact": Cost(_exact, robust=True),
    "approximate": Cost(final_mode_amplitudes, robust=True),
    "nonrobust": Cost(_nonrobust, robust=False),
    "harmonic": Cost(_harmonic, robust=False),
}


def swap_residuals(amplitudes: Complexes, starts: Complexes) -> Floats:
    """Residuals [design, n] of a swap, from amplitudes [design, disturbance, phase, ion].

    Their squares sum to the mean, over the disturbances, of the hot ion's energy, a share of the
    kick that the coolant gets, and the squeezing. A classical ion at rest does not notice
    squeezing, but a real coolant hands over its zero-point motion, and squeezed, that is heat.
    """
    _, disturbances, phases, _ = amplitudes.shape
    coolant = amplitudes[..., 1]
    hot = as_residuals(amplitudes[..., 0]) / math.sqrt(phases)
    kick = COOLANT_WEIGHT * as_residuals(coolant.mean(axis=2))
    squeezing = as_residuals(coolant @ starts[:, 0] / np.sum(np.abs(starts[:, 0]) ** 2))
    return np.hstack([hot, kick, squeezing]) / math.sqrt(disturbances)
