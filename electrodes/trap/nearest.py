"""The electrodes to drive if nobody names any."""

from collections.abc import Collection

import numpy as np

from dxcore.units import Floats
from electrodes.trap.basis import Basis

_DRIVEN = 16
_SLIGHTEST = 0.005
_NEEDED = 0.25  # A well needs the electrodes with this share of the strongest field near it.


def nearest_electrodes(
    basis: Basis, feature_um: float, unfit: Collection[str] = ()
) -> tuple[str, ...]:
    """The sixteen or so with the strongest field around the centre, and never an `unfit` one."""
    strength = _strengths(basis, np.zeros(1), feature_um, unfit)[0]
    last = np.sort(strength)[-min(_DRIVEN, len(strength))]
    kept = strength > max(0.98 * last, _SLIGHTEST * strength.max())  # a mirror pair stays together
    return tuple(name for name, keep in zip(basis.electrodes, kept, strict=True) if keep)


def electrodes_along(basis: Basis, ends_um: Floats) -> tuple[str, ...]:
    """Those that a well needs anywhere between the centre and these places, in its own frame."""
    low, high, length = min(0.0, *ends_um), max(0.0, *ends_um), basis.length_um
    places = np.linspace(low, high, 2 + int(4 * (high - low) / length))
    strengths = _strengths(basis, places, length, basis.unfit)
    kept = (strengths > _NEEDED * strengths.max(axis=1, keepdims=True)).any(axis=0)
    return tuple(name for name, keep in zip(basis.electrodes, kept, strict=True) if keep)


def _strengths(
    basis: Basis, places_um: Floats, feature_um: float, unfit: Collection[str]
) -> Floats:
    """[place, electrode]: the size of each one's field around each place."""
    x = np.clip(places_um[:, None] + feature_um * np.linspace(-0.6, 0.6, 7), *basis.x_um[[0, -1]])
    fields = basis.matrices(x, ((1, 0, 0), (0, 1, 0), (0, 0, 1)))
    fit = [name not in unfit for name in basis.electrodes]
    return np.asarray(np.sqrt((fields**2).sum(axis=(1, 2))) * fit)
