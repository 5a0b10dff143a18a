"""Find the rf rails of a chip whose names do not show them."""

from itertools import combinations

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import Layout

_LONGEST = 12  # electrodes that are looked at
_CUTS = 24
_WIDTH_OVER_GAP = (0.2, 4.0)  # of published five-wire traps, with room to spare
_NARROWEST_GAP_UM = 15.0  # a narrower one only insulates
_PAIR = 0.5  # two rails in one piece are the likelier rf
_MOST, _RIVAL = 3, 0.4


def edges_across(rings: list[Floats], x: float) -> Floats:
    """The y, in order, at which a cut across the chip meets the rings."""
    a, b = np.vstack(rings), np.vstack([np.roll(ring, 1, axis=0) for ring in rings])
    crossing = (a[:, 0] <= x) != (b[:, 0] <= x)
    a, b = a[crossing], b[crossing]
    return np.sort(a[:, 1] + (x - a[:, 0]) * (b[:, 1] - a[:, 1]) / (b[:, 0] - a[:, 0]))


def likely_rf(layout: Layout) -> list[list[str]]:
    """Electrodes, alone or in pairs, that are two long strips side by side; the likeliest first."""
    lengths = {n: np.ptp(np.vstack(rings), axis=0).max() for n, rings in layout.polygons.items()}
    longest = sorted(lengths, key=lambda name: -lengths[name])[:_LONGEST]
    longest = [name for name in lengths if name in longest]
    scores = {}
    for group in (*combinations(longest, 1), *combinations(longest, 2)):
        rings = [ring for name in group for ring in layout.polygons[name]]
        best = max(_slenderness(rings), _slenderness([ring[:, ::-1] for ring in rings]))
        scores[group] = best * (_PAIR if len(group) > 1 else 1)
    least = _RIVAL * max(scores.values())
    ranked = sorted((group for group in scores if scores[group] > least), key=lambda g: -scores[g])
    # Another electrode beside a whole rf says nothing new.
    ranked = [g for g in ranked if len(g) == 1 or not any(scores[n,] >= scores[g] for n in g)]
    return [list(group) for group in ranked[:_MOST]]


def _slenderness(rings: list[Floats]) -> float:
    """The length along x over which there are two rails, in units of their whole width."""
    x = np.vstack(rings)[:, 0]
    step, total = np.ptp(x) / _CUTS, 0.0
    for at in x.min() + step * (np.arange(_CUTS) + 0.5):
        if len(edges := edges_across(rings, at)) == 4:
            one, gap, other = np.diff(edges)
            low, high = (gap * ratio for ratio in _WIDTH_OVER_GAP)
            if gap >= _NARROWEST_GAP_UM and low <= min(one, other) <= max(one, other) <= high:
                total += step / np.ptp(edges)
    return total
