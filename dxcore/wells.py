"""The quartic double well V(x) = gamma x + alpha x^2 + beta x^4, by where it holds two ions."""

from dataclasses import dataclass

import numpy as np

from dxcore.units import COULOMB, Floats


@dataclass(frozen=True)
class Wells:
    """Two ions in equilibrium at `centre` -+ `distance` / 2, in working units.

    V is the energy of one elementary charge. The arrays share one shape, with time on the last
    axis. Given them and the `charges` q1 and q2, force balance fixes

        alpha = (q1 + q2) C / 2 d^3 - beta d^2 / 2 - 6 beta s^2
        gamma = (q1 - q2) C / 2 d^2 - 2 alpha s - beta (3 d^2 s + 4 s^3)
    """

    distance: Floats
    centre: Floats
    beta: Floats
    charges: tuple[int, int] = (1, 1)

    @property
    def alpha(self) -> Floats:
        square, mean = self.distance**2, sum(self.charges) / 2
        return mean * COULOMB / (square * self.distance) - self.beta * (
            square / 2 + 6 * self.centre**2
        )

    @property
    def gamma(self) -> Floats:
        return self.coefficients[2]

    @property
    def coefficients(self) -> Floats:
        """alpha, beta and gamma, on a new first axis."""
        alpha, s = self.alpha, self.centre
        square, (q1, q2) = self.distance**2, self.charges
        gamma = (q1 - q2) * COULOMB / 2 / square - s * (
            2 * alpha + self.beta * (3 * square + 4 * s**2)
        )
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
        return Wells(self.distance[index], self.centre[index], self.beta[index], self.charges)

    def batch(self) -> "Wells":
        """This one design [node] as a batch [design, node]."""
        return Wells(self.distance[None], self.centre[None], self.beta[None], self.charges)
