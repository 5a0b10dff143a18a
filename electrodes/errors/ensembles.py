"""The sets of errors that a waveform is refined against, and those that it is then judged under."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dxcore import DesignError, Tolerance
from dxcore.errors import require_between
from dxcore.methods.tolerant import spread_evenly
from dxcore.units import Floats
from electrodes.errors.kinds import ERROR_KINDS, Errors, kind_named
from electrodes.errors.space import ErrorSpace
from electrodes.rig import Rig

STRAY_FIELD = "stray_field_v_per_m"
TOLERANCE_FIELDS = {
    "stray_field_v_per_m": STRAY_FIELD,
    "gain_error": "channel_gain_errors",
    "cutoff_error": "cutoff_error",
}
"""The kind that each of `Tolerance`'s own fields stands for."""

_FIELDS, _FIELDS_PER_SWAP, _MOST_FIELDS = 12, 4, 22  # Training takes this many stray fields.
_PAIRS, _MOST_PAIRS = 16, 32  # With random errors, it takes this many pairs of opposite draws.
_CHECKED_FIELDS, _CHECKED_DRAWS = 81, 128  # The result is checked on this many of either.
_MEDIAN_PERCENTILE = 65  # If so many draws meet the target, the true median does so too.


@dataclass(frozen=True)
class Ensemble:
    """The `percentile` of `checks` must meet the target, and so must that of `extremes`, whose
    bounded errors are all at their bounds.
    """

    training: Sequence[Errors] = ()
    checks: Sequence[Errors] = ()
    extremes: Sequence[Errors] = ()
    percentile: float = 100


def tolerable_kinds() -> list[str]:
    """The names that `Tolerance.others` takes."""
    taken = {*TOLERANCE_FIELDS, *TOLERANCE_FIELDS.values()}
    return [name for name in ERROR_KINDS if name not in taken]


def tolerated(tolerance: Tolerance, rig: Rig) -> dict[str, float]:
    """Each kind's bound or rms, the stray field first."""
    for name, size in tolerance.others.items():
        field = f"tolerate.{name[:64]}"
        if name not in tolerable_kinds():
            raise DesignError(field, f"it is none of {', '.join(tolerable_kinds())}.")
        require_between(field, size, 0, kind_named(name).largest / 2)
        if size and (obstacle := kind_named(name).obstacle(rig)):
            raise DesignError(field, f"{obstacle}, so it would be ignored. Leave it out.")
    sizes = {kind: getattr(tolerance, name) for name, kind in TOLERANCE_FIELDS.items()}
    # Without a filter there is no cutoff to get wrong, and so any error in it is tolerated.
    return {
        name: size
        for name, size in {**sizes, **tolerance.others}.items()
        if name == STRAY_FIELD or (size and not kind_named(name).obstacle(rig))
    }


def spanning(rig: Rig, sizes: Mapping[str, float], swaps: float = 0.0) -> Ensemble:
    """For the errors that `tolerated` gives: a grid if all are bounded, else random draws.

    A sweep that lasts more `swaps` has more lobes over the field, and takes a finer grid.
    """
    bounded = {name: size for name, size in sizes.items() if kind_named(name).bounded}
    if len(bounded) == len(sizes):
        fields = min(max(_FIELDS, 2 * round(_FIELDS_PER_SWAP * swaps / 2)), _MOST_FIELDS)
        # Chebyshev spacing makes least squares act like a bound on the worst case.
        training = _grid(bounded, np.cos(np.linspace(0, np.pi, fields)), (-1, 1))
        return Ensemble(training, _grid(bounded, np.linspace(-1, 1, _CHECKED_FIELDS), (-1, 0, 1)))
    normal = {name: size for name, size in sizes.items() if name not in bounded}
    space = ErrorSpace(rig, [kind_named(name) for name in normal])
    random = np.random.default_rng(0)

    def draws(shares: Floats, deviates: Floats) -> list[Errors]:
        return [
            {**_scaled(bounded, share), **space.errors(deviate * space.vector(normal))}
            for share, deviate in zip(shares, deviates, strict=True)
        ]

    # Orthogonal pairs give the draws the right covariance: exactly, if there are enough of them.
    size = max(_PAIRS, space.size)
    pairs = np.sqrt(size) * np.linalg.qr(random.normal(size=(size, size))).Q
    pairs = pairs[:_MOST_PAIRS, : space.size]
    dimensions = max(2, len(bounded))
    near_bounds = np.cos(np.pi * spread_evenly(2 * len(pairs), dimensions))
    shares = random.uniform(-1, 1, (_CHECKED_DRAWS, dimensions))
    fresh = random.normal(size=(_CHECKED_DRAWS, space.size))
    return Ensemble(
        draws(near_bounds, np.vstack([pairs, -pairs])),
        draws(shares, fresh),
        draws(np.sign(shares), fresh),
        _MEDIAN_PERCENTILE,
    )


def _scaled(bounds: Mapping[str, float], shares: Sequence[float] | Floats) -> dict[str, float]:
    return {
        name: size * share + 0.0
        for (name, size), share in zip(bounds.items(), shares, strict=False)
    }


def _grid(bounds: Mapping[str, float], fields: Floats, scales: Sequence[int]) -> list[Errors]:
    """Pair each field with opposite vertices of the other bounds' box, taking them in turn."""
    vertices = itertools.cycle(itertools.product((1, -1), repeat=len(bounds) - 1))
    found = {
        tuple(_scaled(bounds, [float(field), *(scale * sign for sign in vertex)]).items())
        for field, vertex in zip(fields, vertices, strict=False)
        for scale in scales
    }
    return [dict(errors) for errors in sorted(found)]
