"""A trap as it looks from where the ions meet.

Every design has that place at x = 0 and the hot ion at negative x. What users see and say is in the
trap's own coordinates, and a basis's `frame` converts.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dxcore.errors import DesignError, require_between
from dxcore.units import Floats
from electrodes.trap.basis import Basis, Frame
from electrodes.trap.nearest import nearest_electrodes
from electrodes.trap.taylor import POWERS

_ROOM = 0.25  # of the electrodes' distance: with less, not even the inner wells fit
_BEYOND_A_ZONE = 0.3  # A table reaches so much of that distance past a zone, for the lab's errors.
_MIRRORED = np.array([(-1.0) ** power[0] for power in POWERS])


def seen_from(basis: Basis, centre_um: float = 0.0, hot_side: str = "left") -> Basis:
    """The same trap around another centre, with the default electrodes that are nearest there."""
    direction = 1 if hot_side == "left" else -1
    if centre_um != basis.frame.origin_um:
        basis = _moved(basis, centre_um)
    return basis if direction == basis.frame.direction else _mirrored(basis)


def whole_trap(basis: Basis) -> Basis:
    """The same trap with a table of all that is known of it, as static voltages need."""
    if not basis.elsewhere:
        return basis
    whole = basis.elsewhere(basis.frame.origin_um, True)
    if len(whole.x_um) == len(basis.x_um):
        return basis
    whole = replace(whole, driven=basis.driven, way_um=basis.way_um)
    return whole if whole.frame == basis.frame else _mirrored(whole)


def covering(basis: Basis, zones_um: Sequence[float]) -> Basis:
    """With a table from the centre to both zones, which are on the trap's own axis."""
    places, room = [*zones_um, basis.frame.origin_um], _BEYOND_A_ZONE * basis.length_um
    low, high = min(places) - room, max(places) + room
    if not _reaches(basis, low, high) and not _reaches(basis := whole_trap(basis), low, high):
        first, last = np.sort(basis.frame.outward(basis.x_um[[0, -1]]))
        remedy = "Choose zones within it." if basis.elsewhere else "Import a longer part of it."
        raise DesignError(
            "zones_um",
            f"these zones need the trap from {math.floor(low)} to {math.ceil(high)} um, but it is "
            f"known only from {first:.4g} to {last:.4g} um. {remedy}",
        )
    way_um = max(places) - min(places)
    return basis if basis.way_um == way_um else replace(basis, way_um=way_um)


def _reaches(basis: Basis, low_um: float, high_um: float) -> bool:
    first, last = np.sort(basis.frame.outward(basis.x_um[[0, -1]]))
    return bool(first <= low_um and high_um <= last)


def _moved(basis: Basis, centre_um: float) -> Basis:
    if basis.elsewhere:
        moved = basis.elsewhere(centre_um)
    else:
        low, high = np.sort(basis.frame.outward(basis.x_um[[0, -1]]))
        room = min(_ROOM * basis.length_um, (high - low) / 4)
        why = "For another part of the trap, import it again with options.centre_um."
        require_between("centre_um", centre_um, np.ceil(low + room), np.floor(high - room), why)
        frame = replace(basis.frame, origin_um=centre_um)
        moved = replace(basis, x_um=frame.inward(basis.frame.outward(basis.x_um)), frame=frame)
    return replace(moved, driven=nearest_electrodes(moved, basis.length_um, basis.unfit))


def _mirrored(basis: Basis) -> Basis:
    def table(own: Floats) -> Floats:
        return np.ascontiguousarray(own[::-1] * _MIRRORED)

    errors, potential = basis.fit_errors, basis.rf_potential
    return replace(
        basis,
        x_um=-basis.x_um[::-1],
        dc=table(basis.dc),
        rf=table(basis.rf),
        rf_potential=None if potential is None else table(potential),
        fit_errors=errors and replace(errors, shapes=table(errors.shapes)),
        frame=Frame(basis.frame.origin_um, -basis.frame.direction),
    )
