"""How a waveform starts and ends: in the protocol's own wells, in zones, or on static voltages."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dxcore import Constraints, CoolingRequest, DesignError, Protocol
from dxcore.errors import require_between
from dxcore.request import MAX_DURATION_US, Goal
from electrodes.motion.waiting import is_negligible
from electrodes.rig import Rig
from electrodes.trap.frames import covering, whole_trap
from electrodes.trap.nearest import electrodes_along
from electrodes.voltages import transport_time
from electrodes.voltages.mapping import OutOfReachError, meeting_point_um
from electrodes.voltages.ramps import Ramps
from electrodes.voltages.sampling import MappedProtocol, sample
from electrodes.voltages.transport import (
    RestingWells,
    Transport,
    TransportError,
    coulomb_curvatures,
)

_BACKFLOW = 0.05  # At most this share of the target flows between parked ions.
_DETUNINGS = (0.05, 0.3)  # Their detuning is above a lab's errors, and well short of 2:1.
_CLOSEST_OVER_INNER = 2.0  # Resting ions must be at least this many inner distances apart.
_LEAST_RADIAL_OVER_AXIAL = 1.5  # No zone's frequency comes closer to the radial one than this.


@dataclass(frozen=True)
class Zones:
    """Where the ions rest before and after the waveform, on the trap's own axis.

    Args:
        hot_um: The hot ion's position. It may lie on either side of the coolant.
        coolant_um: The coolant's position.
        hot_mhz: The hot ion's axial frequency there. Default: that of the protocol.
        coolant_mhz: Likewise for the coolant.
        transport_us: The time from the zones to the start of the protocol, and from its end back.
            Default: the shortest that the limits allow with a margin.
    """

    hot_um: float
    coolant_um: float
    hot_mhz: float | None = None
    coolant_mhz: float | None = None
    transport_us: float | None = None

    def __post_init__(self) -> None:
        for ion, place, frequency in zip(
            ("hot", "coolant"), self.places_um, self._mhz, strict=True
        ):
            require_between(f"zones_um.{ion}", place, -1e6, 1e6)
            if frequency is not None:
                require_between(f"zone_frequencies_mhz.{ion}", frequency, 0.005, 50)
        if self.transport_us is not None:
            require_between("transport_us", self.transport_us, 0.01, MAX_DURATION_US)
        if self.hot_um == self.coolant_um:
            raise DesignError("zones_um", "each ion needs a zone of its own.")

    @property
    def places_um(self) -> tuple[float, float]:
        return self.hot_um, self.coolant_um

    @property
    def _mhz(self) -> tuple[float | None, float | None]:
        return self.hot_mhz, self.coolant_mhz

    def side_for(self, hot_side: str = "left") -> str:
        """The hot ion's side. A request's own `hot_side` may be the default, or must agree."""
        side = "left" if self.hot_um < self.coolant_um else "right"
        if (hot_side, side) == ("right", "left"):
            message = "it is 'right', but zones_um has the hot ion on the left. Leave it out."
            raise DesignError("hot_side", message)
        return side


@dataclass(frozen=True)
class Ends:
    """With `ramps` and `zones` together, the zones say which of the lab's wells hold the ions.

    To `park` is to use wells in which the ions exchange nothing however long they wait. They are
    detuned for that, unless their frequencies are given or they are far enough apart.
    """

    ramps: Ramps | None = None
    park: bool = False
    zones: Zones | None = None

    def __post_init__(self) -> None:
        if self.ramps and self.zones and any(self.zones._mhz):
            message = "ramps.static_v already sets the frequencies of its wells. Leave these out."
            raise DesignError("zone_frequencies_mhz", message)
        if self.ramps and self.zones and self.ramps.duration_us and self.zones.transport_us:
            raise DesignError("transport_us", "give it or ramps.duration_us, not both.")

    def prepared(self, rig: Rig, request: CoolingRequest) -> tuple[Rig, CoolingRequest]:
        """With the hot ion on its zone's side, and a table of the trap that covers the way."""
        if self.zones:
            request = replace(request, hot_side=self.zones.side_for(request.hot_side))
        basis = whole_trap(rig.basis) if self.ramps else rig.basis
        basis = covering(basis, self.zones.places_um) if self.zones else basis
        rig = rig if basis is rig.basis else replace(rig, basis=basis)
        return rig.ready_for(request), request

    def sample(
        self, rig: Rig, protocol: Protocol, goal: Goal, gentle: bool, transport_us: float = 0.0
    ) -> MappedProtocol:
        """A `gentle` transport is slower, so that the lab's errors disturb it less."""
        c, period = protocol.constraints, rig.hardware.period_us
        if not (wells := self._wells(rig, c, goal)):
            return sample(rig, protocol, detuning=self.park * _detuning(rig, _outer(rig, c), goal))
        start, end = wells
        self.check_way(rig, c, goal)

        def lasting(samples: int) -> Transport:
            return Transport.into(protocol, start, end, samples * period)

        sample(rig, protocol)  # This soon refuses a protocol that exceeds the limits by itself.
        if not (given_us := transport_us or self._given_us):
            least_us = transport_time.least_us(rig, start, end, gentle)
            return sample(rig, protocol, transport_time.shortest(rig, protocol, lasting, least_us))
        try:
            return sample(rig, protocol, lasting(max(1, math.ceil(given_us / period - 1e-6))))
        except OutOfReachError as error:
            raise TransportError(
                "ramps.duration_us" if self.ramps and self.ramps.duration_us else "transport_us",
                f"{given_us:g} us is too short for the limits. Leave it out to get the shortest "
                f"that they allow. In that time, {error.message}",
            ) from None

    def check_way(self, rig: Rig, constraints: Constraints, goal: Goal) -> None:
        """Refuse a setting whose outer wells cannot be reached, which needs no protocol."""
        if wells := self._wells(rig, constraints, goal):
            self._check_apart(wells[0], constraints)
            transport_time.check_way(rig, *wells)

    def least_us(self, rig: Rig, constraints: Constraints, goal: Goal, gentle: bool) -> float:
        """About the least time that the transport adds, both ways together."""
        if not (wells := self._wells(rig, constraints, goal)):
            return 0.0
        return 2 * (self._given_us or transport_time.least_us(rig, *wells, gentle))

    def check(self, rig: Rig, defaults: Constraints, goal: Goal) -> None:
        """Refuse at once resting wells that no setting could work with."""
        if not (self.ramps or (self.zones and any(self.zones._mhz))):
            return
        start = self._start(rig, _outer(rig, defaults), goal)
        field = "ramps.static_v" if self.ramps else "zone_frequencies_mhz"
        if not self.ramps:
            _check_below_radial(rig, start, field)
            transport_time.check_held(rig, start, field)
        coupling = _coupling(rig, start)
        share = 4 * coupling**2 / (4 * coupling**2 + np.diff(start.omegas)[0] ** 2)
        returns = share * goal.initial_quanta >= goal.target_quanta
        if self.park and returns and not is_negligible(coupling):
            needed = 2 * coupling * math.sqrt(2 * goal.initial_quanta / goal.target_quanta)
            raise DesignError(
                field,
                f"in these wells {share * goal.initial_quanta:.2g} quanta flow back, so the ions "
                f"cannot park there. Make their frequencies differ by {needed / math.tau:.2g} MHz, "
                "move them further apart, or leave `park` out.",
            )

    def advice(self, rig: Rig, defaults: Constraints | None, refusal: DesignError) -> Iterator[str]:
        """What else would help after a refusal."""
        if not self.zones:
            return
        lowest = min(each or math.inf for each in self.zones._mhz)
        if defaults and refusal.field == "filter" and lowest < defaults.axial_frequency_mhz:
            yield f"A zone of only {lowest:g} MHz gathers the most noise, so raise that first."
        driven = [name for channel in rig.hardware.channels for name in channel.electrodes]
        needed = electrodes_along(rig.basis, rig.basis.frame.inward(self.zones.places_um))
        if missing := [name for name in needed if name not in rig.basis.names(driven, "wiring")]:
            yield f"The ions also pass {', '.join(missing)}. Drive those too."
            if set(missing) & set(rig.basis.names(rig.hardware.background_v, "wiring")):
                yield "Take them out of wiring.background_v for that."

    def remarks(self, rig: Rig) -> Iterator[str]:
        if self.ramps:
            yield from self.ramps.remarks(rig, self.zones.places_um if self.zones else None)

    @property
    def _given_us(self) -> float | None:
        of_zones = self.zones.transport_us if self.zones else None
        return of_zones or (self.ramps.duration_us if self.ramps else None)

    def _wells(
        self, rig: Rig, constraints: Constraints, goal: Goal
    ) -> tuple[RestingWells, RestingWells] | None:
        """Where the transport starts and ends, if there is any."""
        if not (self.ramps or self.zones):
            return None
        end = _outer(rig, constraints)
        return self._start(rig, end, goal), end

    def _start(self, rig: Rig, end: RestingWells, goal: Goal) -> RestingWells:
        if self.ramps:
            return self.ramps.resting_wells(rig, self.zones.places_um if self.zones else None)
        assert self.zones
        hot, coolant = (math.tau * (each or 0.0) for each in self.zones._mhz)
        start = RestingWells(
            rig.basis.frame.inward(self.zones.places_um),
            np.array([hot or end.omegas[0], coolant or end.omegas[1]]),
        )
        if not self.park or (hot and coolant) or is_negligible(_coupling(rig, start)):
            return start
        factor, omegas = 1 + _detuning(rig, start, goal), start.omegas.copy()
        free = 1 if hot else 0
        if 1 / factor < omegas[0] / omegas[1] < factor:
            omegas[free] = factor * omegas[1 - free]
        return replace(start, omegas=omegas)

    def _check_apart(self, start: RestingWells, constraints: Constraints) -> None:
        least = _CLOSEST_OVER_INNER * constraints.inner_distance_um
        if (distance := np.diff(start.positions)[0]) < least:
            raise DesignError(
                "ramps.static_v" if self.ramps else "zones_um",
                f"the ions would rest {distance:.3g} um apart, where they keep swapping energy. "
                f"Start from two wells at least {least:.3g} um apart.",
            )


def _outer(rig: Rig, constraints: Constraints) -> RestingWells:
    wells = constraints.wells(np.array(constraints.outer_distance_um))
    positions = wells.positions + meeting_point_um(rig, constraints)
    stiffness = wells.curvatures + coulomb_curvatures(rig, positions)
    return RestingWells(positions, np.sqrt(stiffness / rig.masses_per_charge))


def _coupling(rig: Rig, wells: RestingWells) -> float:
    """The rate g at which resonant ions swap their energy in the time pi / 2g."""
    stiffness = rig.charges[0] * coulomb_curvatures(rig, wells.positions)[0]
    return float(stiffness / (2 * np.sqrt(np.prod(rig.masses * wells.omegas))))


def _detuning(rig: Rig, wells: RestingWells, goal: Goal) -> float:
    """By what fraction the frequencies of parked ions differ.

    With a coupling g and a detuning D, a share (2 g / D)^2 of the energy flows back and forth.
    """
    most_flowing = _BACKFLOW * goal.target_quanta / goal.initial_quanta
    needed = 2 * _coupling(rig, wells) / math.sqrt(most_flowing)
    return float(np.clip(needed / wells.omegas.min(), *_DETUNINGS))


def _check_below_radial(rig: Rig, wells: RestingWells, field: str) -> None:
    highest = rig.radial_omegas / _LEAST_RADIAL_OVER_AXIAL
    for ion, omega, most in zip(rig.ions, wells.omegas, highest, strict=True):
        if omega > most and not rig.basis.axial_only:
            raise OutOfReachError(
                field,
                f"{omega / math.tau:.3g} MHz is too close to the radial frequency of {ion}. Use "
                f"less than {most / math.tau:.2g} MHz, or a stronger rf drive.",
            )
