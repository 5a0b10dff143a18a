"""A normal distribution over a vector of errors: a calibration's prior, or its posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dxcore.units import Floats


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The errors are `mean` + `root` @ z, where the deviates z are standard normal."""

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
        rows = rows @ self.root
        root = narrowed(self.root, rows)
        gram = rows @ rows.T + np.eye(len(rows))
        return Gaussian(self.mean + self.root @ (np.linalg.solve(gram, values) @ rows), root)

    def widened(self, more: Floats) -> "Gaussian":
        """With the further spread `more` [component, any] @ z, and a square, triangular root."""
        both = np.hstack([self.root, more])
        return Gaussian(self.mean, linalg.qr(both.T, mode="r")[0][: len(both)].T)


def narrowed(root: Floats, rows: Floats) -> Floats:
    """What is left of the spread `root` @ z after measuring `rows` @ z, each with a noise of 1."""
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    gains, directions = np.sqrt(1 + np.maximum(squares, 0)), vectors.T @ rows
    return np.asarray(root - (root @ directions.T / (gains * (1 + gains))) @ directions)
