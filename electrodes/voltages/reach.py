"""What a rig can do at rest: the strongest quartic well that its voltages can make."""

import math

import numpy as np

from dxcore import Constraints, DesignError, critical_distance_um
from dxcore.constraints import DEFAULT_INNER_DISTANCE_DC
from dxcore.units import Floats
from electrodes.rig import Rig
from electrodes.voltages.mapping import OutOfReachError, pose, solve

HEADROOM = 0.55  # the default beta_max over the reachable one, for filters and corrections

_STRONGEST, _WEAKEST, _STEP = 1e2, 1e-9, 2.0


def inner_volts(rig: Rig, constraints: Constraints) -> Floats:
    """The voltages [channel] that hold the ions at the inner distance, where they are largest."""
    wells = constraints.wells(np.array([constraints.inner_distance_um]))
    return np.asarray(
        solve(pose(rig, wells.positions, wells.curvatures), *rig.hardware.volt_range)[0]
    )


def reachable_beta_n_per_m3(
    rig: Rig, inner_distance_dc: float = DEFAULT_INNER_DISTANCE_DC
) -> float:
    """The largest beta_max that the rig can make, within 1%. Raises the reason if there is none."""

    def attempt(beta: float) -> None:
        inner_volts(rig, Constraints(*rig.ions, beta, 1.5 * inner_distance_dc, inner_distance_dc))

    beta, reason = _STRONGEST, None
    while True:
        try:
            attempt(beta)
            break
        except OutOfReachError as error:
            beta, reason = beta / _STEP, error
            if beta < _WEAKEST:
                raise
        except DesignError:  # the wells have grown past the trap's grid
            if reason and reason.field != "dac.limit_v":
                raise reason from None
            raise _grid_too_small(rig, beta) from None
    low, high = beta, min(_STEP * beta, _STRONGEST)
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        try:
            attempt(middle)
            low = middle
        except OutOfReachError:
            high = middle
    return low


def _grid_too_small(rig: Rig, beta: float) -> DesignError:
    grid = rig.basis.x_um
    return DesignError(
        "trap",
        f"these electrodes cannot make a beta_max of {_STEP * beta:.2g} N/m^3 within their voltage "
        f"limits, and any weaker double well has its ions over {critical_distance_um(beta):.3g} um "
        f"apart, while the trap is known only from {grid[0]:.3g} to {grid[-1]:.3g} um. Import a "
        "longer grid, or raise dac.limit_v.",
    )


def default_beta_n_per_m3(rig: Rig) -> float:
    return rig.basis.beta_max_n_per_m3 or with_headroom(reachable_beta_n_per_m3(rig))


def with_headroom(reach: float) -> float:
    return float(f"{HEADROOM * reach:.2g}")


def check_reach(rig: Rig, constraints: Constraints) -> None:
    """Refuse constraints whose inner wells the rig cannot make, and say what it can."""
    try:
        inner_volts(rig, constraints)
    except OutOfReachError as obstacle:
        if obstacle.field != "dac.limit_v":
            raise
        beta = constraints.beta_max_n_per_m3
        try:
            reach = reachable_beta_n_per_m3(rig, constraints.inner_distance_dc)
        except OutOfReachError as error:
            if error.field != "dac.limit_v":
                raise
            reach = 0.0
        low, high = rig.hardware.volt_range
        raise OutOfReachError(
            "beta_max_n_per_m3",
            f"{beta:.3g} N/m^3 is out of reach: between {low.min():.4g} and {high.max():.4g} V, "
            f"and with {rig.rf.amplitude_v:g} V of rf to confine the ions radially, these "
            f"electrodes make at most {reach:.3g}. Use about {HEADROOM * reach:.2g}, leave it "
            "out, or raise the voltage limit or the rf amplitude.",
        ) from None
