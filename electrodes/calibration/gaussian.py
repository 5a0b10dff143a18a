"""What is known of a lab's errors: a normal distribution over their vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from dxcore.units import Floats


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The errors are `mean` + `root` @ z, with z standard normal."""

    mean: Floats
    root: Floats

    @property
    def rms(self) -> Floats:
        return np.asarray(np.linalg.norm(self.root, axis=1))

    def draws(self, random: np.random.Generator, count: int) -> Floats:
        """[draw, component], in opposite pairs."""
        half = random.normal(size=(count // 2, self.root.shape[1])) @ self.root.T
        return self.mean + np.vstack([half, -half])

    def given(self, rows: Floats, values: Floats) -> "Gaussian":
        """After measuring `rows` @ (errors - mean) = `values`, each with a noise of 1."""
        root = self.narrowed(rows @ self.root).root
        return Gaussian(self.mean + root @ ((rows @ root).T @ values), root)

    def narrowed(self, rows: Floats) -> "Gaussian":
        """The spread that is left after measuring `rows` @ z, each with a noise of 1."""
        factor = linalg.cholesky(np.eye(rows.shape[1]) + rows.T @ rows, lower=True)
        return Gaussian(self.mean, linalg.solve_triangular(factor, self.root.T, lower=True).T)

    def deviates(self, errors: Floats) -> Floats:
        """The z of these errors."""
        return np.asarray(linalg.lu_solve(self._factors, errors - self.mean))

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        return linalg.lu_factor(self.root)

    def widened(self, more: Floats) -> "Gaussian":
        """With the further spread `more` [component, any] @ z."""
        both = np.hstack([self.root, more])
        return Gaussian(self.mean, linalg.qr(both.T, mode="r")[0][: len(both)].T)
