"""What is refused before the first measurement, because no calibration could confirm it."""

import math

from dxcore import DesignError, TargetMissedError
from electrodes.calibration.model import CalibrationSetup, LabModel
from electrodes.calibration.verification import PLANNED_CONFIRMATIONS, warm_quanta

_LAMB_DICKE = (0.005, 0.6)  # Outside, pulses last many milliseconds or the scale ends at 20 quanta.
_LEAST_MARGIN = 0.2  # The floor must leave this share of the target.


def leaves_margin(setup: CalibrationSetup, floor: float) -> bool:
    """The floor must leave room for some uncertainty, and for the thermometer's noise."""
    target = setup.request.target_quanta
    return floor + max(_LEAST_MARGIN * target, _resolution(setup)) < target


def _resolution(setup: CalibrationSetup) -> float:
    """Two standard errors of the planned confirmations."""
    target, p = setup.request.target_quanta, setup.options.precisions
    return 2 * math.hypot(p.quanta, p.quanta_fraction * target) / math.sqrt(PLANNED_CONFIRMATIONS)


def check_margin(setup: CalibrationSetup, floor: dict[str, float]) -> None:
    target, resolution = setup.request.target_quanta, _resolution(setup)
    total, (noise, heating, coolant) = sum(floor.values()), floor.values()
    if leaves_margin(setup, total):
        return
    field = "target_quanta" if resolution > total else max(floor, key=lambda name: floor[name])
    needed = max(total / (1 - _LEAST_MARGIN), total + resolution)
    raise TargetMissedError(
        field,
        f"no calibration could show that the target of {target:g} is met. The hot ion gathers "
        f"{heating:.2g} quanta from heating, {noise:.2g} from the DAC's noise and {coolant:.2g} "
        f"from the coolant, and {PLANNED_CONFIRMATIONS} readings of the thermometer resolve "
        f"{resolution:.2g}. Reduce the largest of these, or raise target_quanta to "
        f"{1.2 * needed:.2g}.",
        total,
    )


def check_instruments(setup: CalibrationSetup, model: LabModel) -> None:
    """Raises `DesignError` unless they can give the evidence that a calibration needs."""
    _check_sidebands(model)
    if (top := model.options.hottest_quanta) <= (needed := warm_quanta(model)):
        raise DesignError(
            "hottest_quanta" if top == setup.options.hottest_quanta else "laser",
            f"readings end at {top:.3g} quanta, and one of {needed:.3g} is needed to show that the "
            "thermometer works. Use a longer scale, or lower target_quanta and precisions.quanta.",
        )


def _check_sidebands(model: LabModel) -> None:
    """Raises `DesignError` unless each laser can read its ion in these wells."""
    omega, options = model.player.axial_omega, model.options
    names = ("laser", "coolant_laser" if options.coolant_laser else "laser")
    for name, laser, mass in zip(
        names[: options.ions_read], options.lasers, model.rig.masses, strict=False
    ):
        if laser.rabi > omega:
            raise DesignError(
                f"{name}.rabi_khz",
                f"it does not resolve the sidebands of a well of {1e3 * omega / math.tau:.0f} kHz. "
                "Use less power, and give Omega / 2 pi.",
            )
        low, high = _LAMB_DICKE
        if not low < (found := laser.lamb_dicke(mass, omega)) < high:
            raise DesignError(
                name,
                f"it has a Lamb-Dicke parameter of {found:.2g}, and sidebands can be read from "
                f"{low:g} to {high:g}. Check its wavelength and its angle to the axis.",
            )
