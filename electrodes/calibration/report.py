"""What a calibration has found, in a physicist's terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dxcore.units import V_PER_M, Floats
from electrodes.calibration.drift import rates_by_unit
from electrodes.calibration.excitation import LASER_ERRORS, USUAL_DETECTION_ERROR
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import pulses_of
from electrodes.calibration.model import LabModel
from electrodes.calibration.sidebands import IONS
from electrodes.calibration.state import State
from electrodes.calibration.statics import CAMERA_ORIGIN, CAMERA_SCALE, Camera, Hold
from electrodes.conditions import Conditions
from electrodes.trap.taylor import LINEAR

_DRAWS = 64  # The error bars are then good to an eighth of themselves.
_SHORT_MINUTES = 15  # A shorter lifetime gets a remedy, which is meant to last an hour.
_TOLERATED_DEVIATIONS = 2  # It tolerates so many times the rms drift of that hour.


@dataclass(frozen=True)
class Finding:
    """One `quantity` of the lab, or of the line to an `electrode`, beside its `described` value.

    `rms` is its uncertainty. Where that is as large as it was at the start, nothing was learnt.
    """

    quantity: str
    electrode: str | None
    unit: str
    described: float
    value: float
    rms: float


def findings(model: LabModel, state: State) -> list[Finding]:
    posterior, made = state.posterior, [(e, r) for e, r in state.log if isinstance(e, Hold)]
    draws = posterior.draws(np.random.default_rng(0), _DRAWS)
    described, likeliest, *plausible = (
        _quantities(model, model.at(vector).conditions)
        for vector in (0 * posterior.mean, posterior.mean, *draws)
    )
    found = [
        Finding(*key, described[key], value, float(np.std([each[key] for each in plausible])))
        for key, value in likeliest.items()
    ]
    if any(result.x_um is not None for _, result in made):
        found += _of_the_camera(model, posterior, Camera.of(made, model.rig.basis.frame))
    found += _of_the_lasers(model, state)
    typical = rates_by_unit(model.space.kinds, ())
    for unit, each in rates_by_unit(model.space.kinds, state.drift).items():
        quantity = f"drift of {'the fields' if unit else 'the rf amplitude'} in a minute"
        rms = each.rate * math.sinh(each.spread)
        found.append(Finding(quantity, None, unit, typical[unit].rate, each.rate, rms))
    return found


def lifetime_remarks(model: LabModel, state: State) -> Iterator[str]:
    if state.lifetime_minutes is None:
        return
    if not (drift := rates_by_unit(model.space.kinds, state.drift)["V/m"]).is_learnt:
        yield (
            "The measurements hardly show how fast the field drifts, so the lifetime assumes "
            f"about {drift.root_mean_square:.1g} V/m in a minute."
        )
    if state.lifetime_minutes < _SHORT_MINUTES:
        yield (
            "For codes that last longer, ask for the method 'tolerant' with a stray field of "
            f"{_TOLERATED_DEVIATIONS * drift.root_mean_square * math.sqrt(60):.1g} V/m or more, "
            "and go on with `start_from`."
        )


def _of_the_camera(model: LabModel, posterior: Gaussian, camera: Camera) -> list[Finding]:
    frame, lab = model.rig.basis.frame, model.at(posterior.mean)
    origin, scale = (
        float(posterior.rms[model.places[e.name]][0]) for e in (CAMERA_ORIGIN, CAMERA_SCALE)
    )
    centre = camera.origin_um + camera.direction * lab[CAMERA_ORIGIN]
    signed = camera.direction * frame.direction * (1 + lab[CAMERA_SCALE])
    return [
        Finding("camera reading where the ions meet", None, "um", frame.origin_um, centre, origin),
        Finding("camera scale", None, "", 1.0, signed, scale),
    ]


def _of_the_lasers(model: LabModel, state: State) -> Iterator[Finding]:
    lab, usual = model.at(state.posterior.mean), math.sqrt(USUAL_DETECTION_ERROR)
    pulsed = {pulse.ion for each, _ in state.log for pulse in pulses_of(each)}
    for ion, laser in enumerate(model.options.lasers):
        if IONS[ion] not in pulsed:
            continue
        errors, omega = LASER_ERRORS[ion], model.player.axial_omega
        rms = {each: float(state.posterior.rms[model.places[each.name]][0]) for each in errors}
        lamb_dicke = laser.lamb_dicke(model.rig.masses[ion], omega)
        for each, unit, size in (
            (errors.rabi, "kHz", laser.rabi_khz),
            (errors.lamb_dicke, "", lamb_dicke),
        ):
            value = size * math.exp(lab[each])
            yield Finding(each.name, None, unit, size, value, value * rms[each])
        for each in (errors.false, errors.missed):
            root = abs(usual + lab[each])
            yield Finding(
                each.name, None, "", usual**2, root**2, (2 * root + rms[each]) * rms[each]
            )


def _quantities(model: LabModel, lab: Conditions) -> dict[tuple[str, str | None, str], float]:
    rig, found = model.rig, dict[tuple[str, str | None, str], float]()
    # A uniform field and the surface's charges cannot be told apart, but their sum is known well.
    centre = np.argmin(np.abs(rig.basis.x_um))
    of_charges: Floats = (rig.table - lab.table)[centre, -2, LINEAR] / V_PER_M
    field = rig.axes * (of_charges + lab.field_v_per_m) + rig.stray_field_v_per_m
    for axis, value in zip("x" if rig.basis.axial_only else "xyz", field.tolist(), strict=False):
        found[f"stray field along {axis}", None, "V/m"] = value
    if not rig.basis.axial_only:
        found["rf amplitude", None, "V"] = float(rig.rf.amplitude_v * lab.rf_scale)
    converter, filters = lab.chain.converter, lab.chain.filters
    for number, channel in enumerate(rig.hardware.channels):
        name = channel.electrodes[0]
        found["gain over the described one", name, ""] = float(converter.gain[number])
        found["offset from the described one", name, "V"] = float(converter.offset_v[number])
        poles = [pole for pole in filters.lines[number].poles if pole.imag >= 0]
        for order, pole in enumerate(poles, 1):
            khz = abs(pole) * filters.speed[number] * 1e3 / math.tau
            found[f"corner {order}", name, "kHz"] = float(khz)
    return found
