"""The lab's own static voltages, on which a waveform starts and ends, and the wells they make."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dxcore import DesignError
from dxcore.errors import require_between
from dxcore.request import MAX_DURATION_US
from dxcore.units import Floats
from electrodes.hardware.channels import SPARE_CODES
from electrodes.motion.rest import find_rest
from electrodes.rig import Rig
from electrodes.voltages.transport import RestingWells, coulomb_curvatures

_FIELD = "ramps.static_v"
# The voltages of two wells leave faint ones between and beyond them. A well counts as faint below
# the first share of the second highest frequency, or below the second if it flanks the centre.
_FAINT, _FAINT_AT_THE_CENTRE = 0.35, 0.1
_ALIKE = 0.5  # Wells that flank the centre are a pair only above this ratio of their frequencies.
# These are in units of the distance to the electrodes: how far from the centre a well flanks it,
# and how far from a zone it may lie.
_FLANKING, _IN_THE_ZONE = 2.1, 0.6

Places = tuple[float, float] | None


class Well(NamedTuple):
    """In the basis's own frame, with the hot ion's frequency in it."""

    position_um: float
    frequency_mhz: float


@dataclass(frozen=True)
class Ramps:
    """`static_v` has a voltage for every driven electrode. `duration_us` is that of each ramp."""

    static_v: Mapping[str, float]
    duration_us: float | None = None

    def __post_init__(self) -> None:
        if self.duration_us is not None:
            require_between("ramps.duration_us", self.duration_us, 1e-6, MAX_DURATION_US)

    def channel_volts(self, rig: Rig) -> Floats:
        """The static voltage of each channel, checked against its limits."""
        hardware, names = rig.hardware, rig.basis.names(self.static_v, _FIELD)
        given = dict(zip(names, self.static_v.values(), strict=True))
        wires = {c.name: rig.basis.names(c.electrodes, "wiring") for c in hardware.channels}
        if missing := [wire for wire, own in wires.items() if not given.keys() & own]:
            verb = "is driven but is" if len(missing) == 1 else "are driven but are"
            raise DesignError(_FIELD, f"{', '.join(missing)} {verb} missing. Give each a voltage.")
        volts = []
        # Rounding needs a few codes of room in every sample.
        spare = np.outer([1, -1], (SPARE_CODES + 1) * np.abs(hardware.volts_per_code))
        for wire, low, high in zip(wires, *(hardware.volt_range + spare), strict=True):
            values = {given.pop(name) for name in wires[wire] if name in given}
            if len(values) > 1:
                message = f"{wire} is one wire with several voltages. Give it one voltage."
                raise DesignError(_FIELD, message)
            volts.append(values.pop())
            if not low <= volts[-1] <= high:
                raise DesignError(
                    _FIELD,
                    f"{volts[-1]:g} V on {wire} is out of range: use {low:.7g} to {high:.7g} V.",
                )
        if given:
            raise DesignError(
                _FIELD,
                f"electrodes that are not driven cannot ramp: {', '.join(given)}. Add them to "
                "wiring.electrodes, or put them in wiring.background_v.",
            )
        return np.array(volts, float)

    def resting_wells(self, rig: Rig, zones_um: Places = None) -> RestingWells:
        """Those in the zones of the hot ion and the coolant, or else the two that are meant."""
        volts = self.channel_volts(rig)
        near = np.array([each.position_um for each in _occupied(rig, _wells(rig, volts), zones_um)])
        positions = find_rest(rig, [rig.conditions], volts[None], near).position[0, :, 0]
        if not np.isfinite(positions).all():
            hot, coolant = rig.basis.frame.outward(near)
            raise DesignError(
                _FIELD,
                f"these voltages do not hold two ions: their wells at {hot:.0f} and {coolant:.0f} "
                "um are too shallow, or do not confine an ion radially.",
            )
        per_volt, fixed, pseudo = rig.matrices(positions[None], ((2, 0, 0),))
        curvatures = (per_volt @ volts + fixed + pseudo)[0, :, 0]
        stiffness = curvatures + coulomb_curvatures(rig, positions)
        return RestingWells(positions, np.sqrt(stiffness / rig.masses_per_charge), volts)

    def remarks(self, rig: Rig, zones_um: Places) -> Iterator[str]:
        wells = _wells(rig, self.channel_volts(rig))
        occupied = _occupied(rig, wells, zones_um)
        least = _FAINT * min(each.frequency_mhz for each in occupied)
        if others := [e for e in wells if e not in occupied and e.frequency_mhz > least]:
            yield (
                f"The ions were taken to rest in the wells at {_listed(rig, occupied)}. The static "
                f"voltages also make wells at {_listed(rig, others)}, which the waveform does not "
                "preserve. An ion in one of those may be heated or lost."
            )


def _wells(rig: Rig, volts: Floats) -> list[Well]:
    """Every minimum of the hot ion's energy along the axis, in order."""
    x = rig.basis.x_um
    per_volt, fixed, pseudo = rig.matrices(np.column_stack([x, x]), ((1, 0, 0),))
    slope = (per_volt @ volts + fixed + pseudo)[:, 0, 0]
    before = np.flatnonzero((slope[:-1] < 0) & (slope[1:] >= 0))
    curvatures = np.diff(slope)[before] / np.diff(x)[before]
    frequencies = np.sqrt(curvatures / rig.masses_per_charge[0]) / math.tau
    return list(map(Well, x[before] - slope[before] / curvatures, frequencies))


def _occupied(rig: Rig, wells: list[Well], zones_um: Places) -> list[Well]:
    """The hot ion's well and the coolant's."""
    length = rig.basis.length_um
    if not wells:
        raise DesignError(
            _FIELD,
            "these voltages do not hold two ions: they make no well. Check their signs and the "
            "electrodes' names.",
        )
    if len(wells) == 1:
        raise DesignError(
            _FIELD,
            f"these voltages make only one well, at {_listed(rig, wells)}, in which the ions would "
            "keep swapping energy. Start from two wells.",
        )
    second = sorted(each.frequency_mhz for each in wells)[-2]
    if zones_um:
        zones = rig.basis.frame.inward(zones_um)
        found = [min(wells, key=lambda e: abs(e.position_um - zone)) for zone in zones]
        misses = np.abs(zones - [each.position_um for each in found])
        if found[0] == found[1] or misses.max() > _IN_THE_ZONE * length:
            raise DesignError(
                "zones_um",
                f"{_FIELD} has its wells at {_listed(rig, wells)}. Name two of those.",
            )
        return found
    central = [e for e in wells if e.frequency_mhz > _FAINT_AT_THE_CENTRE * second]
    central = [each for each in central if abs(each.position_um) < _FLANKING * length]
    if len(central) == 2 and central[0].position_um < 0 < central[1].position_um:
        weaker, stronger = sorted(each.frequency_mhz for each in central)
        if weaker > _ALIKE * stronger:
            return central
    if len(found := [each for each in wells if each.frequency_mhz > _FAINT * second]) > 2:
        raise DesignError(
            "zones_um",
            f"{_FIELD} makes wells at {_listed(rig, found)}. Say here which of them hold the ions.",
        )
    return found


def _listed(rig: Rig, wells: Sequence[Well]) -> str:
    places = sorted((rig.basis.frame.outward(x), frequency) for x, frequency in wells)
    *others, last = (f"{round(float(x))} um ({frequency:.2g} MHz)" for x, frequency in places)
    return f"{', '.join(others)} and {last}" if others else last
