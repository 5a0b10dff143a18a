"""The size at which an error makes playback cross the target, for many errors side by side."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dxcore.units import Floats
from electrodes.motion.playback import Trial

_ROUNDS = 24
_PRECISION = 0.02
_INSIDE = 1 - _PRECISION / 2  # so that what is left of the doubt lies on the safe side
_GROWTH = 20.0
_SCAN, _LOBES = 10, 5  # a composite pulse's lobes are wider than a tenth of its range


@dataclass(frozen=True)
class Direction:
    """The trial at each size of one error, a first guess, and the largest size to try.

    With `lobes`, a size that meets the target does not show that all smaller ones do.
    """

    trial: Callable[[float], Trial]
    guess: float
    largest: float
    lobes: bool = False


@dataclass(frozen=True)
class Gauge:
    """`play` gives each trial's quanta: `nominal` without errors, `spare` more at the target."""

    play: Callable[[Iterable[Trial]], Floats]
    nominal: float
    spare: float

    def crossings(self, directions: Sequence[Direction]) -> Floats:
        if not directions:
            return np.empty(0)
        found, scanned = self._secants(directions), [n for n, d in enumerate(directions) if d.lobes]
        for _ in range(_LOBES):
            if not scanned:
                break
            sizes = np.outer(found[scanned], np.arange(1, _SCAN) / _SCAN)
            rows = list(zip(scanned, sizes, strict=True))
            levels = self._levels(directions[n].trial(size) for n, row in rows for size in row)
            misses = zip(rows, levels.reshape(sizes.shape) >= 1, strict=True)
            first = {n: row[missed][0] for (n, row), missed in misses if missed.any()}
            if scanned := list(first):
                closer = [Direction(directions[n].trial, size, size) for n, size in first.items()]
                found[scanned] = self._secants(closer)
        return found

    def _levels(self, trials: Iterable[Trial]) -> Floats:
        """The excess amplitude, which is 1 at the target and close to linear in a small error."""
        return np.sqrt(np.maximum(self.play(trials) - self.nominal, 0) / self.spare)

    def _secants(self, directions: Sequence[Direction]) -> Floats:
        probe, largest = np.array([(min(d.guess, d.largest), d.largest) for d in directions]).T
        good, good_level, answer = np.zeros((3, len(directions)))
        bad, bad_level = np.full((2, len(directions)), np.inf)
        open_ = list(range(len(directions)))
        for _ in range(_ROUNDS):
            still = []
            levels = self._levels(directions[i].trial(probe[i]) for i in open_)
            for i, level in zip(open_, levels, strict=True):
                if level < 1:
                    good[i], good_level[i] = probe[i], level
                else:
                    bad[i], bad_level[i] = probe[i], level
                answer[i] = good[i]
                if abs(level - 1) < _PRECISION:
                    answer[i] = min(_INSIDE * probe[i] / level, largest[i])
                elif good[i] < min(largest[i], (1 - _PRECISION) * bad[i]):
                    probe[i] = min(_next(good[i], good_level[i], bad[i], bad_level[i]), largest[i])
                    still.append(i)
            open_ = still
            if not still:
                break
        return answer


def _next(good: float, good_level: float, bad: float, bad_level: float) -> float:
    if bad == math.inf:
        return good * min(_GROWTH, max(1.03, 1 / max(good_level, 1e-9)))
    share = (1 - good_level) / (bad_level - good_level)
    if bad_level > 3:  # far from linear: halve the bracket, on a log scale where there is one
        return max(good + share * (bad - good), math.sqrt(good * bad) if good else bad / _GROWTH)
    return good + min(max(share, 0.02), 0.98) * (bad - good)
