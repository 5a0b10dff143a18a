"""What a trap can do for a pair of 40Ca+ ions under the default rf drive."""

from dataclasses import dataclass

import numpy as np

from dxcore import Constraints, DesignError, critical_distance_um
from dxcore.constraints import DEFAULT_ION
from electrodes.drive import drive_for
from electrodes.hardware.channels import Hardware
from electrodes.hardware.dacs import Dac
from electrodes.hardware.presets import dac
from electrodes.rig import Rig
from electrodes.trap.basis import Basis
from electrodes.voltages.reach import reachable_beta_n_per_m3, with_headroom, with_room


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
    obstacle = None
    try:  # electrodes that make the inner wells may still be unable to carry the ions there
        with_room(rig, Constraints(*rig.ions, default))
    except DesignError as error:
        obstacle = error.message
    radial = None if basis.axial_only else float(rig.radial_omegas[0] / (2 * np.pi))
    return Capability(limit_v, reach, critical_distance_um(reach), default, radial, obstacle)


def _default_rig(basis: Basis, device: Dac) -> Rig:
    ions = DEFAULT_ION, DEFAULT_ION
    return Rig(basis, Hardware.plain(device, basis.driven), drive_for(basis, ions), ions)
