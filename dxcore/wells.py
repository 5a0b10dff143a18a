"""The quartic double well V(x) = gamma x + alpha x^2 + beta x^4, by where it holds two ions."""

from dataclasses import dataclass

import numpy as np

from dxcore.units import COULOMB, Floats


@dataclass(frozen=True)
class Wells:
    """Two ions in equilibrium at `centre` -+ `distance` / 2, in working units.

    The arrays share one shape, with time on the last axis. Given them, force balance fixes

        alpha = C / d^3 - beta d^2 / 2 - 6 beta s^2
        gamma = -2 alpha s - beta (3 d^2 s + 4 s^3)
    """

    distance: Floats
    centre: Floats
    beta: Floats

    @property
    def alpha(self) -> Floats:
        square = self.distance**2
        return COULOMB / (square * self.distance) - self.beta * (square / 2 + 6 * self.centre**2)

    @property
    def gamma(self) -> Floats:
        return self.coefficients[2]

    @property
    def coefficients(self) -> Floats:
        """alpha, beta and gamma, on a new first axis."""
        alpha, s = self.alpha, self.centre
        gamma = -s * (2 * alpha + self.beta * (3 * self.distance**2 + 4 * s**2))
        return np.array([alpha, self.beta, gamma])

    @property
    def positions(self) -> Floats:
        """The hot ion's and the coolant's equilibrium, on a new first axis."""
        return np.array([self.centre - self.distance / 2, self.centre + self.distance / 2])

    @property
    def curvatures(self) -> Floats:
        """V'' at each ion, without the other ion's share."""
        return 2 * self.alpha + 12 * self.beta * self.positions**2

    def design(self, index: int) -> "Wells":
        """One design [node] out of a batch [design, node]."""
        return Wells(self.distance[index], self.centre[index], self.beta[index])

    def batch(self) -> "Wells":
        """This one design [node] as a batch [design, node]."""
        return Wells(self.distance[None], self.centre[None], self.beta[None])
