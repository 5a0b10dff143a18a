"""From a request to the objects that the physics takes, and from its refusals to 422s."""

from collections.abc import Iterator
from contextlib import contextmanager

from dxcore import CoolingRequest, DesignError, Tolerance
from electrodes import Basis, Rf, Rig
from service.problems import ProblemError, design_problem
from service.request import wiring
from service.schemas.request import ProtocolRequest, WaveformRequest


@contextmanager
def refusals(prefix: str = "protocol.") -> Iterator[None]:
    """Turn the physics' refusals into 422s that name the field as the request does."""
    try:
        yield
    except DesignError as error:
        of_protocol = error.field.split(".")[0] in ProtocolRequest.model_fields
        raise ProblemError(design_problem(error, prefix * of_protocol + error.field)) from None


def cooling_request(protocol: ProtocolRequest) -> CoolingRequest:
    tolerate = Tolerance(**protocol.tolerate.model_dump()) if protocol.tolerate else None
    return CoolingRequest(**protocol.model_dump(exclude={"tolerate"}), tolerate=tolerate)


def rig(request: WaveformRequest, basis: Basis, fit: bool = True) -> Rig:
    """The rig of a canonical request."""
    wired = wiring.plan(request.wiring, basis)
    hardware = wiring.hardware(wiring.device(request.dac, wired), wired, request.filter, fit)
    across = request.transverse_field_v_per_m
    return Rig(
        basis,
        hardware,
        Rf(**request.rf.model_dump()),
        cooling_request(request.protocol).ions,
        (request.stray_field_v_per_m, across.y, across.z),
    )
