"""The ways of designing a protocol on the ideal potential. A method is one row of `_BY_NAME`."""

from collections.abc import Callable

from dxcore.costs import COSTS
from dxcore.methods.base import Method
from dxcore.methods.fastest import Fastest
from dxcore.methods.paper import Paper
from dxcore.methods.tolerant import Tolerant
from dxcore.request import CoolingRequest

__all__ = ["Fastest", "Method", "Paper", "Tolerant", "method_of"]

_BY_NAME: dict[str, Callable[[CoolingRequest], Method]] = {
    **dict.fromkeys(COSTS, lambda r: Paper(r.method, r.goal, r.inner_is_free, r.eta)),
    "fastest": lambda r: Fastest(r.method, r.goal),
    "tolerant": lambda r: Tolerant(r.method, r.goal, r.tolerance),  # type: ignore[arg-type]
}


def method_of(request: CoolingRequest) -> Method:
    return _BY_NAME[request.method](request)
