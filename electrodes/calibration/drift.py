"""Drift: the errors that wander are random walks, whose rates are learnt.

All errors of one unit share a rate r. Readings y, each with a noise of 1, see a walk through W and
all other unknowns through R. Their marginal likelihood is normal, with the covariance

    1 + R R^T + r^2 W W^T

Its product with a log-normal prior gives the posterior of r.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dxcore.units import Floats
from electrodes.errors.kinds import ErrorKind

_SPREAD = math.log(3)  # A priori, a rate is within a factor of three of the typical one.
_CHANGE = 0.3  # Between two calibrations, its logarithm may change by this much.
_MODES = 20  # A random walk is represented by so many of its slowest modes.


@dataclass(frozen=True)
class DriftRate:
    """How far the errors of one `unit` get in a minute, and the rms of that rate's logarithm."""

    unit: str
    rate: float
    spread: float = _SPREAD

    @property
    def mean(self) -> float:
        """Of the rate over its own uncertainty."""
        return self.rate * math.exp(self.spread**2 / 2)

    @property
    def root_mean_square(self) -> float:
        """Of the rate over its own uncertainty, but no more than one standard deviation up."""
        return self.rate * math.exp(min(self.spread**2, self.spread))

    @property
    def is_learnt(self) -> bool:
        """Whether measurements have narrowed it to within a factor of two."""
        return self.spread < math.log(2)

    def later(self) -> "DriftRate":
        return replace(self, spread=min(math.hypot(self.spread, _CHANGE), _SPREAD))

    def given(self, walk: Floats, rest: Floats, readings: Floats) -> "DriftRate":
        """The posterior, for W = `walk` and R = `rest`."""
        weighed = np.linalg.solve(rest @ rest.T + np.eye(len(rest)), walk)
        strengths, vectors = np.linalg.eigh(walk.T @ weighed)
        seen, deviates = (readings @ weighed @ vectors) ** 2, np.linspace(-4, 4, 81)
        logs = math.log(self.rate) + self.spread * deviates
        squares = np.exp(2 * logs[:, None])
        gains = 1 + squares * np.abs(strengths)
        evidence = (np.sum(squares * seen / gains - np.log(gains), axis=1) - deviates**2) / 2
        chances = np.exp(evidence - evidence.max())
        mean = np.average(logs, weights=chances)
        variance = np.average((logs - mean) ** 2, weights=chances)
        return DriftRate(self.unit, math.exp(mean), math.sqrt(variance) + 1e-3)


def rates_by_unit(kinds: Sequence[ErrorKind], known: Sequence[DriftRate]) -> dict[str, DriftRate]:
    """For those of the `kinds` that wander: the `known` rate, or else the typical one."""
    typical = {kind.unit: DriftRate(kind.unit, kind.drift_rate) for kind in kinds if kind.wanders}
    return typical | {each.unit: each for each in known if each.unit in typical}


def random_walk(ages: Floats) -> Floats:
    """[age, mode] @ z is a walk at the rate 1, back from now by these many minutes."""
    variances, modes = np.linalg.eigh(np.minimum.outer(ages, ages))
    return np.asarray((modes * np.sqrt(np.abs(variances)))[:, variances > 1e-3][:, -_MODES:])
