"""Where ions from two zones meet, and which electrodes carry them there."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dxcore import DesignError
from electrodes.trap.basis import Basis
from electrodes.trap.frames import covering, seen_from
from electrodes.trap.nearest import electrodes_along
from electrodes.voltages.ends import Zones
from electrodes.voltages.mapping import AXIAL_ORDERS, quartic_strength

_AS_GOOD = 0.8  # A place with this share of the strongest quartic well is as good for the swap.
_OUTSIDE = 2.0  # It may lie so many times the distance to the electrodes beyond a zone.
_ROOM = 0.7  # The swap needs so many times the distance to the electrodes each way.


def seen_between(
    basis: Basis, zones: Zones, centre_um: float | None = None, usable: Collection[str] = ()
) -> Basis:
    """The trap around the place where the ions meet, with default electrodes all along their way.

    Args:
        basis: From `hoa2` or `import_trap`.
        zones: Where the ions come from.
        centre_um: Where they meet. Default: of the places where the electrodes make a strong
            quartic well, the one that makes the longer of the two ways shortest.
        usable: The electrodes that count for that choice. Default: all.
    """
    centres = _meeting_places(basis, zones, usable) if centre_um is None else [centre_um]
    seen = covering(_from_the_first(basis, centres, zones.side_for()), zones.places_um)
    needed = {*seen.driven, *electrodes_along(seen, seen.frame.inward(zones.places_um))}
    return replace(seen, driven=tuple(name for name in seen.electrodes if name in needed))


def _from_the_first(basis: Basis, centres: list[float], side: str) -> Basis:
    """Of those that are far enough from the trap's ends."""
    for centre in centres[:-1]:
        with suppress(DesignError):
            return seen_from(basis, centre, side)
    return seen_from(basis, centres[-1], side)


def _meeting_places(basis: Basis, zones: Zones, usable: Collection[str]) -> list[float]:
    """The best first, and at last the present centre."""
    basis = covering(basis, zones.places_um)
    length, x = basis.length_um, basis.x_um
    names = usable or [name for name in basis.electrodes if name not in basis.unfit]
    columns = [basis.index(name, "wiring.electrodes") for name in names]
    derivatives = basis.matrices(x, AXIAL_ORDERS)[..., columns].swapaxes(0, 1)
    ends, room = np.sort(basis.frame.inward(zones.places_um)), min(_ROOM * length, np.ptp(x) / 3)
    low, high = ends + _OUTSIDE * length * np.array([-1, 1])
    inside = (x > max(low, x[0] + room)) & (x < min(high, x[-1] - room))
    strength = np.pad(quartic_strength(derivatives, length) * inside, 1)
    is_peak = (strength[1:-1] >= strength[:-2]) & (strength[1:-1] >= strength[2:])
    good = x[is_peak & (strength[1:-1] >= _AS_GOOD * strength.max())]
    longer = np.abs(good[:, None] - ends).max(axis=1).round()
    places = basis.frame.outward(good)
    ordered = places[np.lexsort((np.abs(places), longer))].round(1) + 0.0
    return [*ordered.tolist(), basis.frame.origin_um]
