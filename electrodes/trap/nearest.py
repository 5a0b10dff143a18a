"""The electrodes to drive if nobody names any."""

from collections.abc import Collection

import numpy as np

from electrodes.trap.basis import Basis

_DRIVEN = 16
_SLIGHTEST = 0.005


def nearest_electrodes(
    basis: Basis, feature_um: float, unfit: Collection[str] = ()
) -> tuple[str, ...]:
    """The sixteen or so with the strongest field around the centre, and never an `unfit` one."""
    x = np.clip(feature_um * np.linspace(-0.6, 0.6, 7), basis.x_um[0], basis.x_um[-1])
    fields = basis.matrices(x, ((1, 0, 0), (0, 1, 0), (0, 0, 1)))
    strength = np.sqrt((fields**2).sum(axis=(0, 1)))
    strength[[name in unfit for name in basis.electrodes]] = 0
    last = np.sort(strength)[-min(_DRIVEN, len(strength))]
    kept = strength > max(0.98 * last, _SLIGHTEST * strength.max())  # a mirror pair stays together
    return tuple(name for name, keep in zip(basis.electrodes, kept, strict=True) if keep)
