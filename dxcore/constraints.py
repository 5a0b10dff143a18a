"""The physical constraints of a protocol, and all that follows from them alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dxcore.errors import DesignError, require_between
from dxcore.ions import Ion, ion
from dxcore.units import COULOMB, N_PER_M3, V_PER_M, Floats
from dxcore.wells import Wells

DEFAULT_ION = ion("40Ca+")
DEFAULT_BETA_MAX_N_PER_M3 = 0.85e-3
DEFAULT_OUTER_DISTANCE_DC = 5.0
DEFAULT_INNER_DISTANCE_DC = 1.05

# What a search tries beyond the default. Each step lengthens the swap by a tenth to a third.
INNER_DISTANCES_DC = (1.1, 1.15, 1.2, 1.25, 1.3, 1.4, 1.5, 1.65, 1.8, 2.0, 2.25, 2.5)

MAX_INNER_DISTANCE_DC = 4.0
MAX_OUTER_DISTANCE_DC = 20.0
MAX_MASS_RATIO = 20.0
MIN_OUTER_OVER_INNER = 1.5


def critical_distance_um(beta_max_n_per_m3: float, charges: Sequence[int] = (1, 1)) -> float:
    """d_c = ((q1 + q2) C / beta_max)^(1/5): closer than this, two ions share one well."""
    require_between("beta_max_n_per_m3", beta_max_n_per_m3, 1e-9, 1e3)
    return float((sum(charges) * COULOMB / (beta_max_n_per_m3 * N_PER_M3)) ** 0.2)


def inner_distance_for(beta_share: float, inner_distance_dc: float) -> float:
    """The inner distance that is as far from merging with this share of beta_max as with all."""
    require_between("beta_share", beta_share, MAX_INNER_DISTANCE_DC**-5, 1)
    return round(inner_distance_dc * beta_share**-0.2, 3) if beta_share < 1 else inner_distance_dc


def coupling(hot: Ion, coolant: Ion) -> float:
    return 4 * hot.charge * coolant.charge * COULOMB / math.sqrt(hot.mass_u * coolant.mass_u)


def com_square(hot: Ion, coolant: Ion, beta: float, d: float) -> float:
    stiffness = 8 * d**2 * (beta + (hot.charge + coolant.charge) * COULOMB / d**5)
    total = stiffness / (hot.mass_per_charge + coolant.mass_per_charge)
    return (total - coupling(hot, coolant) / d**3) / 2


@dataclass(frozen=True)
class Constraints:
    """Two ions that go from the outer distance to the inner one and back, with beta <= beta_max.

    Both ions keep the same frequency, and the centre-of-mass mode keeps the frequency that it has
    at the inner distance with beta_max. For any masses m and charges q,

        Omega_+^2 - Omega_-^2 = 4 q1 q2 C / (sqrt(m1 m2) d^3)
        Omega_+^2 + Omega_-^2 = 8 d^2 (beta + (q1 + q2) C / d^5) / (m1 / q1 + m2 / q2)

    A `beta_share` below 1 uses only that much of beta_max, for weaker wells and lower voltages.
    With a `held_frequency_mhz`, beta_max gives that axial frequency, also after a `replace`.
    The wells have the hot ion at negative x; a `Protocol` mirrors them for the other `hot_side`.
    """

    hot_ion: Ion = DEFAULT_ION
    coolant_ion: Ion = DEFAULT_ION
    beta_max_n_per_m3: float = DEFAULT_BETA_MAX_N_PER_M3
    outer_distance_dc: float = DEFAULT_OUTER_DISTANCE_DC
    inner_distance_dc: float = DEFAULT_INNER_DISTANCE_DC
    beta_share: float = 1.0
    hot_side: str = "left"
    held_frequency_mhz: float | None = None

    def __post_init__(self) -> None:
        self._check()
        if self.held_frequency_mhz:
            free = replace(self, held_frequency_mhz=None)
            beta = free.beta_for(self.held_frequency_mhz)
            object.__setattr__(self, "beta_max_n_per_m3", beta)
            vars(self).pop("critical_distance_um")
            self._check()

    def beta_for(self, axial_frequency_mhz: float) -> float:
        """The beta_max that gives this frequency, at the same distances in units of d_c."""
        scale = (axial_frequency_mhz / self.axial_frequency_mhz) ** (10 / 3)
        return float(f"{self.beta_max_n_per_m3 * scale:.9g}")

    @property
    def direction(self) -> int:
        """1 if the hot ion is at negative x, else -1."""
        return 1 if self.hot_side == "left" else -1

    def _check(self) -> None:
        d_c, inner, outer = (
            self.critical_distance_um,
            self.inner_distance_dc,
            self.outer_distance_dc,
        )
        if inner < 1:
            raise DesignError(
                "inner_distance_dc",
                f"{inner * d_c:.4g} um ({inner:.4g} d_c) is below the critical distance d_c = "
                f"{d_c:.4g} um, where the two wells merge. Use at least 1 d_c, or raise beta_max.",
            )
        slow = f"One d_c is {d_c:.4g} um; further apart, the swap takes hundreds of cycles."
        require_between("inner_distance_dc", inner, 1, MAX_INNER_DISTANCE_DC, slow)
        require_between(
            "outer_distance_dc",
            outer,
            MIN_OUTER_OVER_INNER * inner,
            MAX_OUTER_DISTANCE_DC,
            f"One d_c is {d_c:.4g} um. The ions must part well beyond the inner distance, "
            "or they never stop swapping.",
        )
        require_between("beta_share", self.beta_share, inner**-5, 1, "The wells must stay apart.")
        if (ratio := self.mass_ratio) > MAX_MASS_RATIO:
            what = "mass" if self.charges == (1, 1) else "mass per charge"
            raise DesignError(
                "coolant_ion",
                f"{self.hot_ion} and {self.coolant_ion} differ in {what} by a factor of "
                f"{ratio:.3g}, above the limit of {MAX_MASS_RATIO:g}: at a common frequency the "
                f"light ion would have no well of its own. Choose a coolant closer in {what}.",
            )

    @cached_property
    def critical_distance_um(self) -> float:
        return critical_distance_um(self.beta_max_n_per_m3, self.charges)

    @property
    def outer_distance_um(self) -> float:
        return self.outer_distance_dc * self.critical_distance_um

    @property
    def inner_distance_um(self) -> float:
        return self.inner_distance_dc * self.critical_distance_um

    @property
    def axial_frequency_mhz(self) -> float:
        """omega_0 / 2 pi: each ion's frequency at the start and the end."""
        return self.omega / (2 * math.pi)

    @property
    def ramp_stretch(self) -> float:
        """How much longer the ions need to come together than from the paper's 5 d_c."""
        return math.sqrt(max(1.0, self.outer_distance_dc * self.beta_share**0.2 / 5))

    def exchange_time_us(self, distance_um: float) -> float:
        """t_e = pi / (2 Omega) for two ions that rest at this distance."""
        return math.pi / (self.stretch_frequency(distance_um) - math.sqrt(self.com_square))

    def stray_field_v_per_m(self, eta: float) -> float:
        """The field eta m Omega_-^2 d_in / q, which shifts the lighter ion by about eta d_in."""
        return (
            eta * min(self.masses_per_charge) * self.com_square * self.inner_distance_um / V_PER_M
        )

    @property
    def masses(self) -> tuple[float, float]:
        return self.hot_ion.mass_u, self.coolant_ion.mass_u

    @property
    def charges(self) -> tuple[int, int]:
        return self.hot_ion.charge, self.coolant_ion.charge

    @property
    def masses_per_charge(self) -> tuple[float, float]:
        return self.hot_ion.mass_per_charge, self.coolant_ion.mass_per_charge

    @property
    def mass_ratio(self) -> float:
        """The larger mass per charge over the smaller one."""
        return max(self.masses_per_charge) / min(self.masses_per_charge)

    @property
    def is_symmetric(self) -> bool:
        """Whether the ions are alike, so that their centre of mass can stand still."""
        return len(set(self.masses)) == len(set(self.charges)) == 1

    @property
    def inner_beta(self) -> float:
        return self.beta_share * self.beta_max_n_per_m3 * N_PER_M3

    @cached_property
    def coupling(self) -> float:
        """(Omega_+^2 - Omega_-^2) d^3."""
        return coupling(self.hot_ion, self.coolant_ion)

    @cached_property
    def com_square(self) -> float:
        """Omega_-^2."""
        return self.com_square_with(self.inner_beta)

    @cached_property
    def omega(self) -> float:
        return math.sqrt(self.com_square + self.coupling / self.outer_distance_um**3 / 2)

    def com_square_with(self, beta: float) -> float:
        """Omega_-^2 at the inner distance, for another beta."""
        return com_square(self.hot_ion, self.coolant_ion, beta, self.inner_distance_um)

    def stretch_frequency(self, distance: float) -> float:
        """Omega_+ at rest at this distance."""
        return math.sqrt(self.com_square + self.coupling / distance**3)

    def wells(
        self, distance: Floats, softening: Floats | float = 0.0, shift: Floats | float = 0.0
    ) -> Wells:
        """The wells that hold both ions in resonance at each distance.

        `softening` lowers Omega_-^2 by that fraction. `shift` moves both ions, which detunes them.
        """
        (m1, m2), (q1, q2) = self.masses_per_charge, self.charges
        square = distance * distance
        cube = square * distance
        total = 2 * self.com_square * (1 - softening) + self.coupling / cube
        beta = ((m1 + m2) / 8 * total - (q1 + q2) * COULOMB / cube) / square
        centre = np.zeros_like(distance)
        if not self.is_symmetric:
            centre = ((m2 - m1) * total - 4 * (q1 - q2) * COULOMB / cube) / (48 * beta * distance)
        return Wells(distance, centre + shift, beta, self.charges)
