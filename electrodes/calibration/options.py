"""What a lab may say about itself before it is calibrated."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from dxcore.errors import DesignError, require_between
from dxcore.units import Floats
from electrodes.calibration.measurements import HOLD_FIELDS
from electrodes.errors.kinds import kind_named
from electrodes.rig import Rig

OPTIONAL_MEASUREMENTS = (
    "probes",
    "axial_positions",
    "transverse_positions",
    "radial_modes",
    "coolant_quanta",
)


@dataclass(frozen=True)
class Precisions:
    """The rms error of each measurement.

    A temperature is good to `quanta_fraction` of itself and to `quanta`, in quadrature.
    `probe_time_scale` is how much a probe changes the line that it loads, as a fraction, and
    `field_jitter_v_per_m` is how much the axial field changes from one measurement to the next.
    """

    x_um: float = 0.1
    transverse_um: float = 0.01
    axial_mhz: float = 1e-4
    radial_mhz: float = 1e-3
    quanta: float = 0.02
    quanta_fraction: float = 0.1
    probe_time_scale: float = 2e-3
    field_jitter_v_per_m: float = 0.03

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = 0 if name in ("probe_time_scale", "field_jitter_v_per_m") else 1e-7
            require_between(f"precisions.{name}", value, least, 10)


@dataclass(frozen=True)
class CalibrationOptions:
    """`priors` has the rms of any error, by its name in `ERROR_KINDS`, in place of the typical one.

    The lab cannot make the measurements in `without`. Holds and plays count toward
    `max_measurements`; probes need no ions, and do not.
    """

    max_measurements: int = 150
    priors: Mapping[str, float] = field(default_factory=dict)
    precisions: Precisions = field(default_factory=Precisions)
    without: Collection[str] = ()

    def __post_init__(self) -> None:
        require_between("max_measurements", self.max_measurements, 1, 1000)
        for name, size in self.priors.items():
            try:
                largest = kind_named(name).largest
            except DesignError as error:
                raise DesignError(f"priors.{error.field}", error.message) from None
            require_between(f"priors.{name}", size, 0, largest)
        for name in self.without:
            if name not in OPTIONAL_MEASUREMENTS:
                known = ", ".join(OPTIONAL_MEASUREMENTS)
                raise DesignError("without", f"{name[:40]!r} is none of {known}.")


def hold_noise(options: CalibrationOptions) -> Floats:
    """The rms of a hold's twelve numbers."""
    p = options.precisions
    each = [p.x_um, p.transverse_um, p.transverse_um, p.axial_mhz, p.radial_mhz]
    return np.repeat(each, list(HOLD_FIELDS.values()))


def hold_offers(options: CalibrationOptions, rig: Rig) -> Floats:
    """1 for each of a hold's twelve numbers that the lab can measure and the trap explain."""
    lacks = {*options.without, *("transverse_positions", "radial_modes") * rig.basis.axial_only}
    names = ["axial_positions", *["transverse_positions"] * 2, "axial_modes", "radial_modes"]
    return np.repeat([float(n not in lacks) for n in names], list(HOLD_FIELDS.values()))
