"""The part of the trap that a request uses: where the ions meet, and the way from their zones."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dxcore import DesignError
from electrodes import Basis, Ramps, Rig, Zones, seen_between, seen_from, whole_trap
from service.schemas.request import WaveformRequest, ZonePlaces

# Static wells that are further apart than so many distances to the electrodes count as zones.
_FAR_APART = 3.75


def zones(request: WaveformRequest) -> Zones | None:
    places, frequencies = request.zones_um, request.zone_frequencies_mhz
    if places is None:
        return None
    return Zones(
        places.hot, places.coolant, frequencies.hot, frequencies.coolant, request.transport_us
    )


def hot_side(request: WaveformRequest) -> Literal["left", "right"]:
    """Zones decide it. Refuses a side that contradicts them, and fields that need them."""
    own, side = zones(request), request.protocol.hot_side
    if own:
        return "left" if own.side_for(side) == "left" else "right"
    remedy = "Give that too, or leave this out."
    if any(dict(request.zone_frequencies_mhz).values()):
        raise DesignError("zone_frequencies_mhz", f"it needs zones_um. {remedy}")
    if request.transport_us and not request.ramps:
        raise DesignError("transport_us", f"it needs zones_um or ramps. {remedy}")
    return side


def ramp_us(request: WaveformRequest) -> float | None:
    """With static voltages, either of two fields gives the transport's duration."""
    given = {request.transport_us, request.ramps.duration_us if request.ramps else None} - {None}
    if len(given) > 1:
        raise DesignError("transport_us", "it differs from ramps.duration_us. Give one of them.")
    return given.pop() if given else None


def seen(request: WaveformRequest, basis: Basis) -> Basis:
    """The trap from the request's centre, which is chosen if it has zones and names none."""
    if own := zones(request):
        static = list(request.ramps.static_v) if request.ramps else []
        usable = basis.names(static, "ramps.static_v") or request.wiring.electrodes or ()
        basis = seen_between(basis, own, request.centre_um, usable)
    else:
        basis = seen_from(basis, request.centre_um or 0.0, request.protocol.hot_side)
    return whole_trap(basis) if request.ramps else basis


def with_default_electrodes(request: WaveformRequest, basis: Basis) -> Basis:
    """As `seen`. With static voltages, those around the centre and any others that have one."""
    found = seen(request, basis)
    if not request.ramps:
        return found
    static = basis.names(request.ramps.static_v, "ramps.static_v")
    central = seen_from(basis, found.frame.origin_um).driven
    if set(static) <= set(central):
        return replace(found, driven=central)
    return replace(found, driven=tuple(e for e in basis.electrodes if e in {*central, *static}))


def distant_wells(request: WaveformRequest, rig: Rig) -> ZonePlaces | None:
    """The zones that static voltages imply. Raises `DesignError` if their wells are unclear."""
    if not request.ramps:
        return None
    own = zones(request)
    wells = Ramps(request.ramps.static_v).resting_wells(rig, own.places_um if own else None)
    if own or np.ptp(wells.positions) < _FAR_APART * rig.basis.length_um:
        return None
    hot, coolant = rig.basis.frame.outward(wells.positions).round(1).tolist()
    return ZonePlaces(hot=hot, coolant=coolant)
