"""From a request to the objects that the physics takes, and from its refusals to 422s."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from dxcore import CoolingRequest, DesignError, TargetMissedError, Tolerance
from electrodes import (
    Basis,
    CalibrationOptions,
    CalibrationSetup,
    ImportOptions,
    Laser,
    Precisions,
    PseudopotentialScale,
    Pulse,
    Ramps,
    Result,
    Rig,
    drive_for,
    tolerable_kinds,
)
from service.problems import bad_field
from service.request import site, wiring
from service.schemas import calibration as schema
from service.schemas.calibration import CalibrationRequest, LaserRequest, Measured
from service.schemas.equipment import TrapOptions
from service.schemas.request import ProtocolRequest, Tolerate, WaveformRequest


@contextmanager
def refusals(prefix: str = "protocol.", names: Mapping[str, str] = {}) -> Iterator[None]:
    """Turn the physics' refusals into 422s that name the field as the request does.

    `names` has the fields that the request spells otherwise.
    """
    try:
        yield
    except DesignError as error:
        of_protocol = error.field.split(".")[0] in ProtocolRequest.model_fields
        field = names.get(error.field, prefix * of_protocol + error.field)
        refusal = bad_field(field, error.message)
        if isinstance(error, TargetMissedError) and error.best_quanta < 1e9:
            refusal.problem.best_quanta = error.best_quanta
        raise refusal from None


def cooling_request(protocol: ProtocolRequest) -> CoolingRequest:
    tolerate = _tolerance(protocol.tolerate.model_dump()) if protocol.tolerate else None
    return CoolingRequest(**protocol.model_dump(exclude={"tolerate"}), tolerate=tolerate)


def _tolerance(sizes: dict[str, float]) -> Tolerance:
    others = {name: sizes.pop(name) for name in tolerable_kinds()}
    return Tolerance(**sizes, others={name: size for name, size in others.items() if size})


def with_method_of(request: WaveformRequest, cooling: CoolingRequest) -> WaveformRequest:
    """`request`, with the method and the tolerance that a calibration has moved to."""
    sizes = cooling.tolerance
    tolerate = sizes and Tolerate(
        stray_field_v_per_m=sizes.stray_field_v_per_m, **sizes.of_hardware
    )
    protocol = request.protocol.model_copy(update={"method": cooling.method, "tolerate": tolerate})
    return request.model_copy(update={"protocol": protocol})


def rig(request: WaveformRequest, basis: Basis, fit: bool = True) -> Rig:
    """The rig of a canonical request."""
    basis = site.seen(request, basis)
    ions, wired = cooling_request(request.protocol).ions, wiring.plan(request.wiring, basis)
    hardware = wiring.hardware(wiring.device(request.dac, wired), wired, request.filter, fit)
    across = request.transverse_field_v_per_m
    return Rig(
        basis,
        hardware,
        drive_for(basis, ions, **dict(request.rf)),
        ions,
        (request.stray_field_v_per_m, across.y, across.z),
        request.heating_quanta_per_s,
    )


def import_options(options: TrapOptions) -> ImportOptions:
    settings = options.model_dump()
    if scale := settings["pseudopotential_for"]:
        settings["pseudopotential_for"] = PseudopotentialScale(**scale)
    return ImportOptions(**settings)


def ramps(request: WaveformRequest) -> Ramps | None:
    return Ramps(**request.ramps.model_dump()) if request.ramps else None


def calibration_options(
    settings: CalibrationRequest, method_is_free: bool = False
) -> CalibrationOptions:
    return CalibrationOptions(
        max_measurements=settings.max_measurements,
        priors=settings.priors,
        precisions=Precisions(**dict(settings.precisions)),
        without=tuple(settings.without),
        hottest_quanta=settings.hottest_quanta,
        method_is_free=method_is_free,
        laser=_laser(settings.laser, "laser"),
        coolant_laser=_laser(settings.coolant_laser, "coolant_laser"),
    )


def _laser(laser: LaserRequest | None, field: str) -> Laser | None:
    try:
        return Laser(**dict(laser)) if laser else None
    except DesignError as error:
        raise DesignError(f"{field}.{error.field}", error.message) from None


def pulses(given: Sequence[schema.Pulse] | None) -> tuple[Pulse, ...]:
    return tuple(Pulse(**dict(each)) for each in given or ())


def result(measured: Measured) -> Result:
    made = None if measured.pulses is None else pulses(measured.pulses)
    return replace(Result(**dict(measured)), pulses=made)


def setup(
    settings: CalibrationRequest, basis: Basis, method_is_free: bool = False
) -> CalibrationSetup:
    request, options = settings.request, calibration_options(settings, method_is_free)
    cooling = cooling_request(request.protocol)
    ends = ramps(request), request.park, site.zones(request)
    return CalibrationSetup(rig(request, basis), cooling, options, *ends)
