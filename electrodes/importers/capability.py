"""What a trap can do for a pair of 40Ca+ ions under the default rf drive."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from dxcore import Constraints, DesignError, critical_distance_um
from dxcore.constraints import DEFAULT_ION, DEFAULT_OUTER_DISTANCE_DC
from electrodes.hardware.channels import Hardware
from electrodes.hardware.dacs import Dac, dac
from electrodes.rig import Rf, Rig
from electrodes.trap.basis import Basis
from electrodes.voltages.mapping import pose, solve
from electrodes.voltages.reach import reachable_beta_n_per_m3, with_headroom

_DRIVEN = 16
_SLIGHTEST = 0.005
_CENTRES = 41
_DISTANCES = 12
_AS_GOOD = 0.9


@dataclass(frozen=True)
class Capability:
    """`obstacle` says why the default request cannot work here, if that is already plain."""

    limit_v: float
    reachable_beta_max_n_per_m3: float | None
    critical_distance_um: float | None
    default_beta_max_n_per_m3: float | None
    radial_frequency_mhz: float | None
    obstacle: str | None


def capability(basis: Basis, limit_v: float = 10.0) -> Capability:
    """With the basis's default electrodes within +-`limit_v`."""
    device = dac(limit_v=limit_v)
    try:
        rig = _default_rig(basis, device)
        reach = reachable_beta_n_per_m3(rig)
    except DesignError as error:
        return Capability(limit_v, None, None, None, None, error.message)
    default = basis.beta_max_n_per_m3 or with_headroom(reach)
    needed = DEFAULT_OUTER_DISTANCE_DC * critical_distance_um(default) / 2
    obstacle: str | None
    if needed > min(-basis.x_um[0], basis.x_um[-1]):
        obstacle = (
            f"At the default outer distance the ions are at +-{needed:.3g} um, but the trap is "
            f"known only from {basis.x_um[0]:.3g} to {basis.x_um[-1]:.3g} um."
        )
    else:
        obstacle = _obstacle_on_the_way(rig, default)
    radial = None if basis.axial_only else float(rig.radial_omegas[0] / (2 * np.pi))
    return Capability(limit_v, reach, critical_distance_um(reach), default, radial, obstacle)


def _default_rig(basis: Basis, device: Dac) -> Rig:
    return Rig(basis, Hardware.plain(device, basis.driven), Rf(), (DEFAULT_ION, DEFAULT_ION))


def _obstacle_on_the_way(rig: Rig, beta: float) -> str | None:
    """Electrodes that make the inner wells may still be unable to carry the ions there."""
    constraints = Constraints(*rig.ions, beta)
    ends = constraints.inner_distance_um, constraints.outer_distance_um
    wells = constraints.wells(np.geomspace(*ends, _DISTANCES))
    try:
        solve(pose(rig, wells.positions, wells.curvatures), *rig.hardware.volt_range)
    except DesignError as error:
        return f"With the default beta_max and distances, {error.message}"
    return None


def nearest_electrodes(
    basis: Basis, feature_um: float, unfit: Collection[str] = ()
) -> tuple[str, ...]:
    """The sixteen or so with the strongest field around the centre; never ground or an `unfit`."""
    x = np.clip(feature_um * np.linspace(-0.6, 0.6, 7), basis.x_um[0], basis.x_um[-1])
    fields = basis.matrices(x, ((1, 0, 0), (0, 1, 0), (0, 0, 1)))
    strength = np.sqrt((fields**2).sum(axis=(0, 1)))
    strength[
        [name.casefold() in ("gnd", "ground") or name in unfit for name in basis.electrodes]
    ] = 0
    last = np.sort(strength)[-min(_DRIVEN, len(strength))]
    kept = strength > max(0.98 * last, _SLIGHTEST * strength.max())  # a mirror pair stays together
    return tuple(name for name, keep in zip(basis.electrodes, kept, strict=True) if keep)


def best_centre_um(basis: Basis, feature_um: float, unfit: Collection[str]) -> float | None:
    """The nearest place along the axis whose quartic well is about as strong as any."""
    centres = (
        np.linspace(-1, 1, _CENTRES) * 0.6 * min(-basis.x_um[0], basis.x_um[-1], 4 * feature_um)
    )
    reaches = []
    for centre in centres:
        moved = replace(basis, x_um=basis.x_um - centre)
        moved = replace(moved, driven=nearest_electrodes(moved, feature_um, unfit))
        try:
            reaches.append(reachable_beta_n_per_m3(_default_rig(moved, dac())))
        except DesignError:
            reaches.append(0.0)
    good = centres[np.array(reaches) >= _AS_GOOD * max(reaches)]
    return float(good[np.argmin(np.abs(good))]) if max(reaches) else None
