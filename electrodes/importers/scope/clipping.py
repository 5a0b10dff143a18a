"""Refuse a trace that the oscilloscope's range or an amplifier's rail has cut off."""

import numpy as np
from numpy.typing import ArrayLike

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.importers.scope.table import FIELD

_SHORTEST_RUN, _SHORTEST_WAY, _NOISY_RUN = 12, 6, 20  # samples
_LEAST_NOISE, _NOISE_CODES = 2e-4, 0.9  # of the range, and in codes: rounding looks like less
# A part of the way from the middle of the range to the run, and the most that a settling response
# moves in it: in codes, and as a share of the range.
_GENTLE = (1 / 8, 2.5, 0.002), (1 / 4, 6.5, 0.02)
# The largest code, as a share of the range, and the least time on it, as a share of the way. They
# were tuned on simulated traces of 50 to 250 codes.
_COARSEST, _DWELL = 0.03, 0.07


def check_not_clipped(time: ArrayLike, level: ArrayLike, merged: int | None = None) -> None:
    """Refuse a step response that was cut off.

    A trace may rest exactly at an extreme only if it has no noise and comes to rest gently.

    Each sample is the mean of `merged` readings, which divides the spacing of their codes. If
    that is not known, the spacing is taken from the levels on which the trace dwells.
    """
    time, level = np.asarray(time, float), np.asarray(level, float)
    if len(time) != len(level) or np.any(np.diff(time) <= 0) or not (size := np.ptp(level)):
        return  # the fit refuses these
    may_be_means, merged = merged is None, merged or 1
    spacing = merged * np.median(np.diff(np.unique(level)))
    noisy = _noise(time, level) > max(_NOISE_CODES * spacing, _LEAST_NOISE * size)
    for extreme in (level.max(), level.min()):
        depth = abs(level - extreme) / size
        runs = np.flatnonzero(np.diff(np.r_[False, depth < 1e-12, False])).reshape(-1, 2)
        start, stop = runs[np.argmax(np.diff(runs))]
        if stop - start < _SHORTEST_RUN:
            continue
        code = merged * np.diff(np.unique(depth.round(9))[:8]).min()
        way = start - np.flatnonzero(depth[:start] > 0.5).max(initial=0)
        if may_be_means:
            code = max(code, _last_code(time, depth, _DWELL * (time[start] - time[start - way])))
        abrupt = way >= _SHORTEST_WAY and any(
            depth[start - max(int(part * min(way, stop - start)), 1)] > max(n * code, share)
            for part, n, share in _GENTLE
        )
        if abrupt or (noisy and stop - start >= _NOISY_RUN):
            why = "which it reaches with a slope" if abrupt else "while the rest has noise"
            raise DesignError(
                FIELD,
                f"the trace is clipped: {(stop - start) * merged} readings in a row are exactly "
                f"{extreme:.6g}, {why}. Record it again with a wider vertical range, or with a "
                "smaller step if an amplifier saturates.",
            )


def _last_code(time: Floats, depth: Floats, least_time: float) -> float:
    """The depth of the furthest nearby level on which the trace dwells for `least_time`, or 0.

    Means of quiet readings mostly fall on the codes. A settling trace dwells on the last of them,
    and a clipped one passes through it.
    """
    near = (depth > 1e-12) & (depth < _COARSEST)
    levels, which = np.unique(depth[near].round(9), return_inverse=True)
    dwell = np.bincount(which, np.gradient(time)[near])
    return float(max(levels[(dwell > least_time) & (np.bincount(which) > 1)], default=0))


def _noise(time: Floats, level: Floats) -> float:
    """About the rms noise between the extremes. A smooth curve has none: it bends one way."""
    share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    bend = level[1:-1] - level[:-2] - share * (level[2:] - level[:-2])
    between = (level.min() < level[2:-1]) & (level[2:-1] < level.max())
    zigzag = np.sqrt(np.maximum(-bend[1:] * bend[:-1], 0))[between]
    return 1.6 * float(np.median(zigzag)) if len(zigzag) >= _NOISY_RUN else 0.0
