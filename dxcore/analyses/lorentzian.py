"""How a stray field detunes the swap."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from dxcore.analyses.transport import field_map
from dxcore.errors import DesignError
from dxcore.protocol import Protocol
from dxcore.units import Floats

_FITTED_SHARE = 0.2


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
