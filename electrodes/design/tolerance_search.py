"""How much of a tolerance can be met, when all of it cannot."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

from dxcore import CoolingRequest, DesignError, Tolerance
from dxcore.work import limited
from electrodes.design.optimisation import Solution, margin_of
from electrodes.errors.budget import error_limits
from electrodes.errors.ensembles import STRAY_FIELD, tolerated
from electrodes.errors.kinds import kind_named
from electrodes.rig import Rig

_EASY_ETA = 0.02  # The shortest sweep tolerates this wherever the paper's protocol can be played.
_EASY_FACTOR = 2.0  # Of other errors, it tolerates this many times what the paper's protocol does.
_UP, _DOWN, _LEAST_SHARE = 1.6, 4.0, 1 / 300  # The share steps by these, down to this.


def largest_tolerance(
    rig: Rig, asked: CoolingRequest, solve: Callable[[CoolingRequest], Solution]
) -> tuple[CoolingRequest, Solution] | None:
    """The request with the largest share of the asked tolerance that `solve` can meet.

    It uses the well in which the paper's protocol can be played. The share rises from an easy one,
    since a success is cheap and a failure is expensive.
    """
    tolerance = asked.tolerance
    assert tolerance is not None
    try:
        plain = solve(replace(asked, method="exact", tolerate=None, duration_us=None))
    except DesignError:
        return None
    well, stray = plain.candidate.protocol.constraints, tolerance.stray_field_v_per_m
    pinned, beta = asked, well.beta_max_n_per_m3
    if asked.beta_is_free and beta != plain.attempts[0].constraints.beta_max_n_per_m3:
        pinned = replace(asked, beta_max_n_per_m3=beta)
    share = min(0.5, well.stray_field_v_per_m(_EASY_ETA) / stray if stray else 1.0)
    sizes = tolerated(tolerance, rig)
    if kinds := [kind_named(name) for name in sizes if name != STRAY_FIELD]:
        margin = margin_of(rig, plain.candidate, plain.verdict, asked.goal)
        with limited():
            easy = min(x.forgiven / sizes[x.kind.name] for x in error_limits(margin, kinds))
        share = min(share, max(_EASY_FACTOR * easy, 2 * _LEAST_SHARE))
    best, failed = None, False
    while share > _LEAST_SHARE:
        request = replace(pinned, tolerate=_scaled(tolerance, share))
        if request == replace(asked, tolerate=tolerance):
            break
        try:
            # In the request's own well, the result is only advice, and not worth any extra work.
            with limited(firm=True) if pinned is asked else nullcontext():
                best = request, solve(request)
        except DesignError:
            if best:
                break
            share, failed = share / _DOWN, True
        else:
            if failed or share == 1:
                break
            share = min(1.0, _UP * share)
    return best


def _scaled(tolerance: Tolerance, share: float) -> Tolerance:
    def less(size: float) -> float:
        return size if share == 1 else float(f"{share * size:.2g}")

    sizes = tolerance.stray_field_v_per_m, tolerance.gain_error, tolerance.cutoff_error
    stray, gain, cutoff = map(less, sizes)
    return Tolerance(stray, gain, cutoff, {n: less(size) for n, size in tolerance.others.items()})
