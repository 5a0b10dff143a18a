"""From a request to protocols that cool on the ideal potential."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dxcore.branch import Branch, Landscape, rough_swap_time_us
from dxcore.constraints import MAX_INNER_DISTANCE_DC, Constraints
from dxcore.cooling_time import exchange_angle, first_minimum
from dxcore.costs import COSTS
from dxcore.errors import DesignError, TargetMissedError
from dxcore.fastest import fastest_protocols
from dxcore.progress import Progress, silent
from dxcore.protocol import Protocol
from dxcore.request import MAX_DURATION_US, CoolingRequest
from dxcore.tolerant import FieldNoise, tolerant_protocols

INNER_DISTANCES_DC = (1.1, 1.15, 1.2, 1.25, 1.3, 1.4, 1.5, 1.65, 1.8, 2.0, 2.25, 2.5)

_BRANCHES = 4
_SWAPS = 3
_MOST_CYCLES = 1500

Judged = tuple[Protocol, float]  # with the hot ion's final quanta


def design_protocol(request: CoolingRequest | None = None, progress: Progress = silent) -> Protocol:
    """The protocol that a request asks for, on the ideal quartic potential.

    Raises `TargetMissedError` if none cools enough.

    >>> round(design_protocol(CoolingRequest(inner_distance_dc=1.2)).duration_us, 1)
    21.1
    """
    request = request or CoolingRequest()
    return next(protocols(request, request.constraints(), progress=progress))


def protocols(
    request: CoolingRequest,
    constraints: Constraints,
    noise: FieldNoise | None = None,
    progress: Progress = silent,
) -> Iterator[Protocol]:
    """The protocols that meet the target, the preferred one first, each designed when asked for.

    With the inner distance and the duration both left out, the paper's methods move the ions
    further apart if their first swap misses the target. Raises `TargetMissedError` if there is
    none.
    """
    _check_length(request, constraints)
    judged: Iterator[Judged]
    if request.method == "tolerant":
        judged = tolerant_protocols(constraints, request, noise or FieldNoise(), progress)
    elif request.method == "fastest":
        judged = (_judge(p, request) for p in fastest_protocols(constraints, request, progress))
    else:
        judged = iter([_paper_protocol(request, constraints, progress)])
    best: Judged | None = None
    for protocol, quanta in judged:
        if quanta < request.target_quanta:
            yield protocol
        if best is None or quanta < best[1]:
            best = protocol, quanta
    assert best is not None
    if not best[1] < request.target_quanta:
        raise _missed(request, *best)


def is_as_asked(request: CoolingRequest, protocol: Protocol, defaults: Constraints) -> bool:
    """Whether spelling the default constraints out and leaving them open give the same result."""
    later_swap = not request.duration_us and is_later_swap(protocol)
    may_weaken = request.tolerance is not None and request.tolerance.gain_error > 0
    return protocol.constraints == defaults and not later_swap and not may_weaken


def is_later_swap(protocol: Protocol) -> bool:
    """Whether one of the paper's protocols lets the energy go back and forth before it ends."""
    return protocol.method in COSTS and exchange_angle(protocol) > math.pi


def further_apart(constraints: Constraints) -> Iterator[Constraints]:
    """The same constraints at ever larger inner distances."""
    for inner in INNER_DISTANCES_DC:
        if inner > constraints.inner_distance_dc:
            with contextlib.suppress(DesignError):
                yield replace(constraints, inner_distance_dc=inner)


def _judge(protocol: Protocol, request: CoolingRequest) -> Judged:
    return protocol, protocol.final_quanta(request.initial_quanta)[0]


def _lowest(judged: list[Judged]) -> Judged:
    return min(judged, key=lambda pair: pair[1])


def cooling_branch(
    landscape: Landscape, initial_quanta: float, target_quanta: float, swap: int = 1
) -> tuple[Branch, Protocol]:
    """The first branch that cools in this swap, or else the one that comes nearest; and where."""
    found = []
    for branch in landscape.branches()[:_BRANCHES]:
        protocol = first_minimum(branch, initial_quanta, target_quanta, swap)
        found.append((protocol.final_quanta(initial_quanta)[0], branch, protocol))
        if found[-1][0] < target_quanta:
            break
    if not found:
        raise DesignError(
            "eta", f"{landscape.eta:g} pushes an ion out of its well. Use a smaller one."
        )
    return min(found, key=lambda each: each[0])[1:]


def _paper_protocol(
    request: CoolingRequest, constraints: Constraints, progress: Progress
) -> Judged:
    if request.duration_us:
        progress("optimising at the given duration", 0.0)
        return _at_duration(request, Landscape(constraints, request.method, request.eta))
    tries = [(constraints, 1)]
    if request.inner_is_free:
        tries += [(further, 1) for further in further_apart(constraints)]
    else:
        tries += [(constraints, swap) for swap in range(2, _SWAPS + 1)]
    found: list[Judged] = []
    for number, (each, swap) in enumerate(tries):
        progress("searching for the cooling time", number / len(tries))
        landscape = Landscape(each, request.method, request.eta)
        _, protocol = cooling_branch(landscape, request.initial_quanta, request.target_quanta, swap)
        found.append(_judge(protocol, request))
        if found[-1][1] < request.target_quanta:
            break
    return _lowest(found)


def _at_duration(request: CoolingRequest, landscape: Landscape) -> Judged:
    """The cooling branch if it cools, else whichever minimum leaves the hot ion coldest."""
    duration = request.duration_us
    assert duration is not None
    found = []
    if 0.25 < duration / landscape.anchor_us < 4:
        found = [_judge(branch.at(duration), request) for branch in landscape.branches()[:1]]
    if not found or not found[0][1] < request.target_quanta:
        found += [_judge(protocol, request) for protocol in landscape.minima(duration)]
    return _lowest(found or [(landscape.protocol(duration, landscape.seeds[0]), math.inf)])


def _check_length(request: CoolingRequest, constraints: Constraints) -> None:
    duration = request.duration_us or rough_swap_time_us(constraints)
    cycles = duration * constraints.axial_frequency_mhz
    if duration > MAX_DURATION_US or cycles > _MOST_CYCLES:
        raise DesignError(
            "duration_us" if request.duration_us else "inner_distance_dc",
            f"the protocol would take about {duration:.4g} us or {cycles:.4g} motional cycles, "
            f"above the limits of {MAX_DURATION_US:g} us and {_MOST_CYCLES} cycles. Use a shorter "
            "duration, a smaller inner distance or a larger beta_max.",
        )


def _missed(request: CoolingRequest, protocol: Protocol, quanta: float) -> TargetMissedError:
    left = f"leaves {quanta:.3g} quanta" if quanta < 1e6 else "loses the ions"
    result = (
        f"the best {request.method} protocol, of {protocol.duration_us:.4g} us, {left} on the "
        f"ideal potential, and the target is {request.target_quanta:g} of "
        f"{request.initial_quanta:g}."
    )
    if request.duration_us:
        return TargetMissedError(
            "duration_us", f"{result} {_other_duration(request, protocol)}", quanta
        )
    if request.method == "tolerant":
        return TargetMissedError(
            "tolerate",
            f"{result} Tolerate less than {request.tolerance}, or raise the target.",
            quanta,
        )
    remedy = "Raise the target, or change the inner distance or the method."
    return TargetMissedError("target_quanta", f"{result} {remedy}", quanta)


def _other_duration(request: CoolingRequest, protocol: Protocol) -> str:
    remedy = "Leave duration_us out to let the search choose it."
    if request.method in ("fastest", "tolerant"):
        return remedy
    c = protocol.constraints
    landscape = Landscape(c, request.method, request.eta)
    swap = cooling_branch(landscape, request.initial_quanta, request.target_quanta)[1].duration_us
    if protocol.duration_us < swap:
        return f"The ions swap in {swap:.4g} us. {remedy} The method 'fastest' takes less."
    # The swap time grows about as the exchange time does.
    inners = np.linspace(
        c.inner_distance_dc, min(MAX_INNER_DISTANCE_DC, c.outer_distance_dc / 1.51)
    )
    times = np.array([rough_swap_time_us(replace(c, inner_distance_dc=x)) for x in inners])
    inner = np.interp(protocol.duration_us, times * swap / times[0], inners)
    return f"The ions swap in {swap:.4g} us. {remedy} For a slower swap, try {inner:.3g} d_c."
