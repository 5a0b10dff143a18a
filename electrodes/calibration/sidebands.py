"""What a laser pulse on the carrier or an axial sideband does to a moving ion.

From the Fock state n, a resonant pulse of the carrier's area A excites the ion with the chance

    sin^2(A M / 2),    M = |<n + sideband| exp(i eta (a + a*)) |n>|

which holds beyond the Lamb-Dicke regime too. A coherent state of amplitude r has a Poisson
distribution of n. Thermal motion of h quanta spreads it in phase space as diffusion does, so in a
Fourier-Bessel series over r, it only damps the term J0(k r) by exp(-k^2 h / 4).

Off-resonant excitation and heating during the pulse are left out. Both would add to the counts on a
red sideband, so that an ion seems hotter than it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from scipy import special

from dxcore import DesignError
from dxcore.compiling import compiled
from dxcore.errors import require_between
from dxcore.units import HBAR, Floats

WhichIon = Literal["hot", "coolant"]

IONS: tuple[WhichIon, ...] = ("hot", "coolant")
HIGHEST_SIDEBAND = 5  # Higher ones would often meet the radial modes, and so are not asked for.
STEP = 0.05  # A table's amplitudes are so far apart, in roots of quanta.
RABI_NOISE = 0.015  # The Rabi frequency is taken to change by this share from shot to shot.

_LAST_RISING = 5.5  # Up to this 2 eta sqrt(n), the highest sideband still grows steeply.
_RADII, _MARGIN = (16, 32, 64), 8  # A series has one of these radii, and serves to within so much.
_FINEST = 10.0  # Beyond this k, any state's terms are below exp(-k^2 / 8).
MOST_QUANTA = (_RADII[-1] - _MARGIN) ** 2


@dataclass(frozen=True)
class Laser:
    """The beam that drives an ion's sidebands, at `angle_deg` to the trap's axis.

    `rabi_khz` is the carrier's Rabi frequency for an ion at rest, so that a pi pulse takes
    500 / `rabi_khz` us. For a Raman pair, give the wavelength and the angle of the difference of
    the two wave vectors.
    """

    wavelength_nm: float
    angle_deg: float
    rabi_khz: float

    def __post_init__(self) -> None:
        require_between("wavelength_nm", self.wavelength_nm, 50, 1e5)
        require_between("angle_deg", self.angle_deg, 0, 180)
        require_between("rabi_khz", self.rabi_khz, 0.5, 5000, "That is Omega / 2 pi.")
        if abs(self.angle_deg - 90) < 2:
            raise DesignError("angle_deg", "a beam across the axis does not see the axial motion.")

    @property
    def rabi(self) -> float:
        """In radians for each microsecond."""
        return math.tau * self.rabi_khz / 1000

    def lamb_dicke(self, mass_u: float, omega: float) -> float:
        along_axis = math.tau * 1e3 / self.wavelength_nm * math.cos(math.radians(self.angle_deg))
        return abs(along_axis) * math.sqrt(HBAR / (2 * mass_u * omega))


@dataclass(frozen=True)
class Pulse:
    """In each of so many `shots`: drive one `ion` for `duration_us`, and detect its state.

    The `sideband` 0 is the carrier, and -1 is the first red one of that ion's axial motion.
    """

    ion: WhichIon
    sideband: int
    duration_us: float
    shots: int

    def __post_init__(self) -> None:
        if self.ion not in IONS:
            raise DesignError("ion", "it is 'hot' or 'coolant'.")
        require_between("sideband", self.sideband, -20, 20)
        require_between("duration_us", self.duration_us, 0, 1e5)
        require_between("shots", self.shots, 1, 1e6)


def readable_quanta(lamb_dicke: float) -> float:
    """Above so many, the sidebands no longer tell how hot an ion is."""
    return min((_LAST_RISING / (2 * lamb_dicke)) ** 2, MOST_QUANTA / 3)


@compiled()
def couplings(lamb_dicke: float, sideband: int, size: int) -> Floats:
    """M for n from 0 on, with its sign, by the recurrence of the Laguerre polynomials."""
    order, x, found = abs(sideband), lamb_dicke**2, np.zeros(size)
    before, now = 0.0, lamb_dicke**order * math.exp(-x / 2 - math.lgamma(order + 1) / 2)
    first = max(0, -sideband)
    for n in range(size - first):
        found[first + n] = now
        ahead = (2 * n + 1 + order - x) * now - math.sqrt(n * (n + order)) * before
        before, now = now, ahead / math.sqrt((n + 1) * (n + 1 + order))
    return found


def excitation_table(
    pulses: Sequence[Pulse], rabi: float, lamb_dicke: float, heat: float, most_quanta: float
) -> Floats:
    """[amplitude, pulse, 4] for displaced thermal states, up to `most_quanta` of displacement.

    The four are the chance of excitation, and its derivatives by the `heat` and by the logarithms
    of `rabi` and of `lamb_dicke`.
    """
    fits = (each for each in _RADII if (each - _MARGIN) ** 2 >= most_quanta)
    waves, to_series, from_series = _series(next(fits, _RADII[-1]))
    size, nudge = to_series.shape[1], 1e-5
    areas = rabi * np.array([each.duration_us for each in pulses])
    angles, nudged = (
        areas * np.array([couplings(eta, each.sideband, size) for each in pulses]).T
        for eta in (lamb_dicke, lamb_dicke * (1 + nudge))
    )
    cosines, contrast = np.cos(angles), np.exp(-((RABI_NOISE * angles) ** 2) / 2) / 2
    by_angle = contrast * (np.sin(angles) + RABI_NOISE**2 * angles * cosines)
    by_state = [0.5 - contrast * cosines, by_angle * angles, by_angle * (nudged - angles) / nudge]
    decay = -(waves[:, None] ** 2) / 4
    chance, *others = np.split(np.exp(decay * heat) * (to_series @ np.hstack(by_state)), 3, axis=1)
    terms = np.stack([chance, decay * chance, *others], axis=-1)
    return np.asarray(np.tensordot(from_series, terms, 1))


@cache
def _series(radius: int) -> tuple[Floats, Floats, Floats]:
    """Its wave numbers, and the matrices [term, n] and [amplitude, term] that lead to it and back.

    A smooth window ends what it represents before the radius, so that it converges quickly.
    """
    waves = special.jn_zeros(0, round(_FINEST * radius / math.pi)) / radius
    nodes = special.jn_zeros(0, len(waves) + 1)
    nodes = radius * nodes[:-1] / nodes[-1]
    window = special.erfc(nodes - radius + _MARGIN / 2) / 2
    quanta, means = np.arange((radius + 2) ** 2), nodes[:, None] ** 2
    poisson = np.exp(special.xlogy(quanta, means) - means - special.gammaln(quanta + 1))
    to_series = np.linalg.solve(special.j0(np.outer(nodes, waves)), window[:, None] * poisson)
    amplitudes = STEP * np.arange(round((radius - _MARGIN) / STEP) + 1)
    return waves, to_series, special.j0(np.outer(amplitudes, waves))
