"""When `tolerant` cannot forgive what was asked: the most that it can."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dxcore import CoolingRequest, DesignError, Tolerance
from electrodes.errors.ensembles import STRAY_FIELD, tolerated
from electrodes.waveform import Waveform

_EASY_ETA = 0.02  # which the shortest sweep forgives wherever the paper's protocol can be played
_EASY_FACTOR = 2.0  # on what the paper's protocol forgives of any other error
_LEAST_SHARE = 1 / 300
_UP, _DOWN = 1.6, 4.0


@dataclass(frozen=True)
class Forgiven:
    """A `request` that was designed, and its waveform."""

    request: CoolingRequest
    waveform: Waveform

    def advice(self, asked: CoolingRequest) -> str:
        beta = self.request.beta_max_n_per_m3
        where = f" with beta_max_n_per_m3 = {beta:g}" if beta != asked.beta_max_n_per_m3 else ""
        return (
            f"It can forgive {self.request.tolerance}{where}, "
            f"in {self.waveform.duration_us:.3g} us."
        )


def most_forgiven(
    asked: CoolingRequest, design: Callable[[CoolingRequest], Waveform]
) -> Forgiven | None:
    """All errors shrink by one factor, in the well that the paper's protocol finds playable.

    The factor goes up from an easy one, since success is cheap and a miss is dear. `design` raises
    `DesignError` for a miss, and also once it has no work left.
    """
    assert asked.tolerance is not None
    try:
        plain = design(replace(asked, method="exact", tolerate=None, duration_us=None))
    except DesignError:
        return None
    well, stray = plain.protocol.constraints, asked.tolerance.stray_field_v_per_m
    pinned = asked
    if (
        asked.beta_is_free
        and well.beta_max_n_per_m3 != plain.attempts[0].constraints.beta_max_n_per_m3
    ):
        pinned = replace(asked, beta_max_n_per_m3=well.beta_max_n_per_m3)
    share = min(0.5, well.stray_field_v_per_m(_EASY_ETA) / stray if stray else 1.0)
    for name, size in tolerated(asked.tolerance, plain.rig).items():
        if name != STRAY_FIELD and size:
            share = min(
                share,
                max(_EASY_FACTOR * plain.budget.limits[name].forgiven / size, 2 * _LEAST_SHARE),
            )
    best, missed = None, False
    while share > _LEAST_SHARE:
        request = replace(pinned, tolerate=_scaled(asked.tolerance, share))
        if request == replace(asked, tolerate=asked.tolerance):
            break
        try:
            best = Forgiven(request, design(request))
        except DesignError:
            if best:
                break
            share, missed = share / _DOWN, True
        else:
            if missed or share == 1:
                break
            share = min(1.0, _UP * share)
    return best


def _scaled(tolerance: Tolerance, share: float) -> Tolerance:
    def less(size: float) -> float:
        return size if share == 1 else float(f"{share * size:.2g}")

    sizes = tolerance.stray_field_v_per_m, tolerance.gain_error, tolerance.cutoff_error
    stray, gain, cutoff = map(less, sizes)
    return Tolerance(stray, gain, cutoff, {n: less(size) for n, size in tolerance.others.items()})
