"""The Mathieu equation u'' + (a - 2 q cos 2 t) u = 0, of an ion across the rf null."""

import math
from functools import lru_cache

from dxcore.units import Flags, Floats

UNSTABLE_Q = 0.908

_DEPTH = 6  # of the continued fraction; each level gains a factor of about (q / 4 n^2)^2


@lru_cache(maxsize=256)
def secular_over_pseudo(q: float) -> float:
    """The true secular frequency over the pseudopotential's, at a = 0.

    >>> round(secular_over_pseudo(0.5), 4)
    1.0571
    """
    q = min(q, UNSTABLE_Q)
    if q < 1e-4:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(44):
        beta, fractions = (low + high) / 2, 0.0
        for side in (beta, -beta):
            tail = 0.0
            for n in range(_DEPTH, 0, -1):
                tail = q * q / ((2 * n + side) ** 2 - tail)
            fractions += tail
        low, high = (beta, high) if beta * beta < fractions else (low, beta)
    return beta * math.sqrt(2) / q


def is_stable(least_a: Floats, most_a: Floats, q: Floats) -> Flags:
    """Whether both are inside the first region of stability."""
    lower, upper = -(q**2) / 2 + 7 * q**4 / 128, 1 - q - q**2 / 8 + q**3 / 64
    return ~((least_a <= lower) | (most_a >= upper) | (q >= UNSTABLE_Q))
