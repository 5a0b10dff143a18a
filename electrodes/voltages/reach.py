"""What a rig can do at rest: the strongest quartic well that its voltages can make."""

import math
from dataclasses import replace

import numpy as np

from dxcore import Constraints, DesignError, critical_distance_um
from dxcore.constraints import (
    DEFAULT_INNER_DISTANCE_DC,
    DEFAULT_OUTER_DISTANCE_DC,
    MIN_OUTER_OVER_INNER,
)
from dxcore.units import N_PER_M3, Floats
from electrodes.rig import Rig
from electrodes.voltages import mapping
from electrodes.voltages.mapping import OutOfReachError, meeting_point_um, pose, solve
from electrodes.voltages.sampling import SPARE, usable_range

HEADROOM = 0.585  # The default beta_max is this share of the reachable one, to allow for filters.

_STRONGEST, _WEAKEST, _STEP = 1e2, 1e-9, 2.0  # The reach is bracketed in this range of N/m^3.
_SPARE_AT_REACH = 2 * SPARE  # A protocol overshoots the inner wells a little.
_USABLE = 0.92  # The ions use only this share of the trap's table, which is poorest at its ends.
_LEAST_OUTER_OVER_INNER = 2.2  # The parted ions then swap ten times more slowly.
_OUTER_TRIES, _PATH_POINTS = 4, 12  # So many outer distances are tested, each at so many points.
_ROUGH_SHARE = 0.15  # With all fields cancelled, surface traps keep about this much quartic term.


def inner_volts(rig: Rig, constraints: Constraints) -> Floats:
    """The voltages [channel] that hold the ions at the inner distance, where they are largest."""
    return np.asarray(_static_volts(rig, constraints, np.array([constraints.inner_distance_um]))[0])


def _static_volts(
    rig: Rig, constraints: Constraints, distances_um: Floats, spare: float = SPARE
) -> Floats:
    wells = constraints.wells(distances_um)
    positions = wells.positions + meeting_point_um(rig, constraints)
    return solve(pose(rig, positions, wells.curvatures), *usable_range(rig.hardware, spare))


def reachable_beta_n_per_m3(
    rig: Rig, inner_distance_dc: float = DEFAULT_INNER_DISTANCE_DC, share: float = 1.0
) -> float:
    """The largest beta_max that can be requested, within 1%. Raises the reason if there is none."""
    outer = MIN_OUTER_OVER_INNER * inner_distance_dc

    def attempt(beta: float) -> None:
        c = Constraints(*rig.ions, beta, outer, inner_distance_dc, share)
        _static_volts(rig, c, np.array([c.inner_distance_um]), _SPARE_AT_REACH)

    mapping.check_above_noise(rig)
    beta, reason = _STRONGEST, None
    while True:
        try:
            attempt(beta)
            break
        except OutOfReachError as error:
            beta, reason = beta / _STEP, error
            if beta < _WEAKEST:
                raise
        except DesignError:  # The wells have grown past the trap's grid.
            if reason and reason.field != "dac.limit_v":
                raise reason from None
            raise _too_short(rig, min(HEADROOM * beta, _rough_beta_n_per_m3(rig))) from None
    low, high = beta, min(_STEP * beta, _STRONGEST)
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        try:
            attempt(middle)
            low = middle
        except OutOfReachError:
            high = middle
    return _rounded_down(low)


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.floor(value / unit) * unit:.3g}")


def _too_short(rig: Rig, beta: float) -> DesignError:
    """For a trap whose default beta_max is about `beta`."""
    grid = rig.basis.x_um
    half_um = (
        DEFAULT_OUTER_DISTANCE_DC
        / 2
        * critical_distance_um(beta, [each.charge for each in rig.ions])
    )
    needed = 10 * math.ceil(half_um / _USABLE / 10)
    return DesignError(
        "trap",
        f"the trap is known only from {grid[0]:.3g} to {grid[-1]:.3g} um, which is too short for "
        f"the wells that its electrodes can make. Import a grid that reaches {needed} um each way "
        "from the centre, or raise dac.limit_v.",
    )


def _rough_beta_n_per_m3(rig: Rig) -> float:
    """About the default, from the fourth derivatives at the centre alone."""
    rows = rig.matrices(np.zeros((1, 2)), mapping.AXIAL_ORDERS)[0][0, 0]
    limit = np.abs(rig.hardware.volt_range).min()
    strength = float(mapping.quartic_strength(rows, rig.basis.length_um))
    return max(_ROUGH_SHARE * limit * strength / 24 / N_PER_M3, _WEAKEST)


def with_room(rig: Rig, constraints: Constraints) -> Constraints:
    """With the largest outer distance, up to the given one, at which the rig can hold the ions."""
    c, first = constraints, None
    nearest = min(c.outer_distance_dc, _LEAST_OUTER_OVER_INNER * c.inner_distance_dc)
    room_um = _USABLE * rig.basis.room_um - abs(meeting_point_um(rig, c))
    farthest = min(c.outer_distance_dc, round(2 * room_um / c.critical_distance_um, 2))
    if farthest < nearest:
        raise _too_short(rig, c.beta_max_n_per_m3)
    nearer = np.geomspace(farthest, nearest, _OUTER_TRIES)[1:].round(2).tolist()
    for outer in [farthest, *nearer]:
        fitting = replace(c, outer_distance_dc=outer)
        path = np.geomspace(c.inner_distance_um, fitting.outer_distance_um, _PATH_POINTS)
        try:
            _static_volts(rig, c, path)
        except OutOfReachError as error:
            first = first or error
        else:
            return fitting
    assert first is not None
    raise first


def default_beta_n_per_m3(rig: Rig) -> float:
    return rig.basis.beta_max_n_per_m3 or with_headroom(reachable_beta_n_per_m3(rig))


def with_headroom(reach: float) -> float:
    return float(f"{HEADROOM * reach:.2g}")


def check_reach(rig: Rig, constraints: Constraints) -> None:
    """Refuse constraints whose inner wells the rig cannot make, and say what it can."""
    mapping.check_above_noise(rig)
    try:
        inner_volts(rig, constraints)
    except OutOfReachError as obstacle:
        if obstacle.field != "dac.limit_v":
            raise
        raise _beyond_reach(rig, constraints) from None


def _beyond_reach(rig: Rig, c: Constraints) -> OutOfReachError:
    try:
        reach = reachable_beta_n_per_m3(rig, c.inner_distance_dc, c.beta_share)
    except OutOfReachError as error:
        return error
    low, high = rig.hardware.volt_range
    field, asked = "beta_max_n_per_m3", f"{c.beta_max_n_per_m3:.3g} N/m^3"
    most, usual = reach, with_headroom(reach)
    if c.held_frequency_mhz:
        field, asked = "axial_frequency_mhz", f"{c.held_frequency_mhz:g} MHz"
        most, usual = (
            _rounded_down(c.held_frequency_mhz * (beta / c.beta_max_n_per_m3) ** 0.3)
            for beta in (most, usual)
        )
    return OutOfReachError(
        field,
        f"{asked} is out of reach: between {low.min():.4g} and {high.max():.4g} V, and with "
        f"{rig.rf.amplitude_v:g} V of rf to confine the ions radially, these electrodes make at "
        f"most {most:g}. Behind a slow filter use about {usual:g}, or leave it out.",
    )
