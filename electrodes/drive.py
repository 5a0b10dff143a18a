"""Choose an rf drive: where a request leaves it open, or gives a radial frequency in its place.

An ion is lighter or heavier than the other by its mass per charge.
"""

import math

import numpy as np
from scipy.optimize import brentq

from dxcore import DesignError, Ion
from dxcore.units import VOLT
from electrodes.rig import DEFAULT_RF_FREQUENCY_MHZ, REFERENCE_MASS_U, Rf
from electrodes.trap.basis import Basis
from electrodes.trap.mathieu import secular_over_pseudo

# These are Mathieu q of the lighter ion. Above the first, the dc curvature makes it unstable.
HIGHEST_Q, _MARGINAL_Q, _GOOD_Q = 0.87, 0.55, 0.39
_STIFFNESS = REFERENCE_MASS_U * (2 * math.pi * 3.2) ** 2  # The default gives twice this on hoa2.
_HIGHEST_V = 150.0  # Surface traps withstand this rf amplitude.
_WEAK = 0.15  # A drive with less than this share of a good one's stiffness counts as weak.

Ions = tuple[Ion, Ion]


def drive_for(
    basis: Basis,
    ions: Ions,
    amplitude_v: float | None = None,
    frequency_mhz: float | None = None,
    radial_frequency_mhz: float | None = None,
) -> Rf:
    """What is given is kept. The rest is `Rf.default_for` the hot ion, if that holds both ions.

    `radial_frequency_mhz` is the hot ion's true secular frequency from the rf alone.
    """
    usual = Rf(
        Rf.default_for(ions[0]).amplitude_v if amplitude_v is None else amplitude_v,
        DEFAULT_RF_FREQUENCY_MHZ if frequency_mhz is None else frequency_mhz,
    )
    if radial_frequency_mhz is not None:
        if amplitude_v is not None:
            raise DesignError("rf.radial_frequency_mhz", "give it or amplitude_v, not both.")
        return _with_radial(basis, ions, radial_frequency_mhz, frequency_mhz)
    # Singly charged ions keep the usual drive up to instability, as their waveforms' IDs assume.
    highest = HIGHEST_Q if ions[0].charge == ions[1].charge == 1 else _MARGINAL_Q
    if amplitude_v or basis.axial_only or _lighter_q(basis, ions, usual) < highest:
        return usual
    return _with_q(basis, ions, frequency_mhz or _good_frequency_mhz(basis, ions), _GOOD_Q)


def advice_on(basis: Basis, ions: Ions, rf: Rf) -> str | None:
    """A better drive, if this one is near instability or holds the heavier ion weakly."""
    if basis.axial_only:
        return None
    q, good = _lighter_q(basis, ions, rf), _good_frequency_mhz(basis, ions)
    better = _with_q(basis, ions, good, _GOOD_Q)
    # The stiffness of each ion goes with the square of the amplitude over the frequency.
    share = (rf.amplitude_v / rf.frequency_mhz * good / better.amplitude_v) ** 2
    if q < _MARGINAL_Q and share > _WEAK:
        return None
    return (
        f"Set rf.frequency_mhz to {good:g} and rf.amplitude_v to {better.amplitude_v:g}, which "
        "holds both ions well."
    )


def _lighter_q(basis: Basis, ions: Ions, rf: Rf) -> float:
    mass = min(ion.mass_per_charge for ion in ions)
    curvature = np.linalg.eigvalsh(basis.rf_hessian)[-1]
    return math.sqrt(8 * VOLT * rf.pseudo_strength(mass) * curvature / mass) / rf.omega


def _with_q(basis: Basis, ions: Ions, frequency_mhz: float, q: float, digits: int = 3) -> Rf:
    amplitude = q / _lighter_q(basis, ions, Rf(1, frequency_mhz))
    return Rf(float(f"{amplitude:.{digits}g}"), frequency_mhz)


def _good_frequency_mhz(basis: Basis, ions: Ions) -> float:
    """With the lighter ion at a good q, a faster drive holds the heavier one more stiffly."""
    light, heavy = sorted(ion.mass_per_charge for ion in ions)
    stiff = math.sqrt(8 * _STIFFNESS / heavy) * heavy / light / _GOOD_Q / (2 * math.pi)
    highest = math.sqrt(_lighter_q(basis, ions, Rf(_HIGHEST_V, 1)) / _GOOD_Q)
    return float(f"{min(stiff, highest, 1e3):.2g}")


def _with_radial(basis: Basis, ions: Ions, radial_mhz: float, frequency_mhz: float | None) -> Rf:
    field = "rf.radial_frequency_mhz"
    if basis.axial_only:
        raise DesignError(field, "this trap is known on its axis only. Leave it out.")
    share = min(ion.mass_per_charge for ion in ions) / ions[0].mass_per_charge

    def per_drive(lighter_q: float) -> float:
        """The hot ion's secular frequency over the drive's."""
        return lighter_q * share * secular_over_pseudo(lighter_q * share) / math.sqrt(8)

    drive_mhz = frequency_mhz or DEFAULT_RF_FREQUENCY_MHZ
    if not frequency_mhz and radial_mhz > per_drive(_MARGINAL_Q) * drive_mhz:
        drive_mhz = min(float(math.ceil(radial_mhz / per_drive(_GOOD_Q))), 1e3)
    highest = per_drive(HIGHEST_Q) * drive_mhz
    if radial_mhz > highest:
        raise DesignError(
            field,
            f"{radial_mhz:g} MHz is out of reach: at {drive_mhz:g} MHz, the highest at which both "
            f"ions are stable is {math.floor(100 * highest) / 100:g}, and "
            f"{per_drive(_MARGINAL_Q) * drive_mhz:.2g} holds them well. Or raise rf.frequency_mhz.",
        )
    q = brentq(lambda q: per_drive(q) * drive_mhz - radial_mhz, 0, HIGHEST_Q)
    try:
        return _with_q(basis, ions, drive_mhz, max(q, 1e-9), digits=6)
    except DesignError as error:
        raise DesignError(field, f"it takes an amplitude of {error.message}") from None
