"""The ways of designing a protocol on the ideal potential. A method is one row of `_BY_NAME`."""

import warnings
from collections.abc import Callable

from dxcore.costs import COSTS
from dxcore.methods.base import Method
from dxcore.methods.fastest import Fastest
from dxcore.methods.paper import Paper
from dxcore.methods.tolerant import Tolerant
from dxcore.progress import Progress, silent
from dxcore.protocol import Protocol
from dxcore.request import CoolingRequest

__all__ = ["Fastest", "Method", "Paper", "Tolerant", "method_of"]

_BY_NAME: dict[str, Callable[[CoolingRequest], Method]] = {
    **dict.fromkeys(COSTS, lambda r: Paper(r.method, r.goal, r.inner_is_free, r.eta)),
    "fastest": lambda r: Fastest(r.method, r.goal),
    "tolerant": lambda r: Tolerant(r.method, r.goal, r.tolerance),  # type: ignore[arg-type]
}


def method_of(request: CoolingRequest) -> Method:
    return _BY_NAME[request.method](request)


def design_protocol(request: CoolingRequest | None = None, progress: Progress = silent) -> Protocol:
    """The protocol that a request asks for, on the ideal quartic potential.

    That potential has no channels and no filters, so of the errors to tolerate only the stray field
    counts, and any other gets a `UserWarning`.

    Args:
        request: The ions and the protocol. Default: two 40Ca+, from 10 quanta to 0.1.
        progress: Called with the name of a stage and the fraction that is done.

    Returns:
        alpha in N/m, beta in N/m^3 and gamma in N, each [time], over `time_us`.

    Raises:
        TargetMissedError: If none cools enough.

    >>> round(design_protocol(CoolingRequest(inner_distance_dc=1.2)).duration_us, 1)
    21.1
    """
    request = request or CoolingRequest()
    if ignored := request.tolerance and request.tolerance.of_hardware:
        warnings.warn(
            f"tolerate: the ideal potential has no hardware, so {', '.join(ignored)} cannot be "
            "tolerated here. electrodes.design_waveform does that.",
            stacklevel=2,
        )
    return next(method_of(request).protocols(request.constraints(), progress))
