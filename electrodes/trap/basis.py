"""The one form that every trap takes: its potentials, expanded along the axis."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from dxcore import DesignError
from dxcore.units import Floats, Integers
from electrodes.trap.taylor import POWERS, TERMS, axis_derivatives, term

Potentials = Callable[[Floats, Floats, Floats], Floats]
"""From x [point, 1] and y and z [line], in um, to values [point, line, column]."""

_STENCIL = 7
_LENGTH = 2.7  # gives the ions' height on the built-in trap
_ACROSS = [term(0, 2), term(0, 1, 1), term(0, 0, 2)]
_ROUND = 0.98  # of two curvatures' ratio: a difference this small is a fit's noise


@dataclass(frozen=True, eq=False)
class FitErrors:
    """What a fit leaves open. Each electrode's potential is off by its one of `sizes` times all of
    `shapes` [point, part, term], each with an independent normal weight of rms 1.
    """

    shapes: Floats
    sizes: Floats


@dataclass(frozen=True)
class Frame:
    """Where a basis's x = 0 lies on its trap, and whether x runs the trap's way (1) or not (-1)."""

    origin_um: float = 0.0
    direction: int = 1

    def outward(self, x_um: ArrayLike) -> Floats:
        return self.origin_um + self.direction * np.asarray(x_um, float)

    def inward(self, x_um: ArrayLike) -> Floats:
        return self.direction * (np.asarray(x_um, float) - self.origin_um)


@dataclass(frozen=True, eq=False)
class Basis:
    """Each electrode's potential with 1 V on it and the others grounded, near the trap axis.

    x runs along the axis from the trap's centre; y and z are measured from the rf null. `dc` is
    [point, electrode, term] and holds Taylor coefficients at each of the evenly spaced `x_um`.
    `rf` is [point, term], the same for |grad phi_rf|^2 per volt squared, and `rf_potential` is that
    for phi_rf itself, if it is known.

    With `axial_only`, nothing is known off the axis and `rf` only keeps the ions on it.
    `driven` are the electrodes to use if a request names none, and `beta_max_n_per_m3` is the
    default for that setting; without one it follows from what the electrodes can reach.
    `warnings` are what a user should know of every design on this trap, and the `unfit` electrodes
    are not driven by default at any centre. `elsewhere` makes the table around another centre, if
    the trap is known beyond this one; with a second argument of True, that of the whole trap.
    `way_um` is the length of the axis that the ions cover if they come from zones.
    """

    electrodes: tuple[str, ...]
    x_um: Floats
    dc: Floats
    rf: Floats
    driven: tuple[str, ...]
    axial_only: bool = False
    beta_max_n_per_m3: float | None = None
    rf_potential: Floats | None = None
    fit_errors: FitErrors | None = None
    warnings: tuple[str, ...] = ()
    unfit: tuple[str, ...] = ()
    frame: Frame = Frame()
    elsewhere: Callable[..., "Basis"] | None = None
    way_um: float = 0.0

    def matrices(self, x_um: Floats, orders: tuple[tuple[int, int, int], ...]) -> Floats:
        """Basis matrices [..., order, electrode]: derivatives on the axis, in V/um^n per volt.

        An order (2, 0, 1) is twice along x and once along z.
        """
        return derivatives(self.x_um, self.dc, np.asarray(x_um, float), orders)

    def within(self, reach_um: float) -> "Basis":
        """The part that is at most so far from the centre."""
        return self.between(-reach_um, reach_um)

    def between(self, low_um: float, high_um: float) -> "Basis":
        kept = (low_um <= self.x_um) & (self.x_um <= high_um)
        potential = None if self.rf_potential is None else self.rf_potential[kept]
        errors = self.fit_errors and replace(self.fit_errors, shapes=self.fit_errors.shapes[kept])
        x_um, dc, rf = self.x_um[kept], self.dc[kept], self.rf[kept]
        return replace(self, x_um=x_um, dc=dc, rf=rf, rf_potential=potential, fit_errors=errors)

    @property
    def room_um(self) -> float:
        """How far the table reaches on its shorter side."""
        return float(min(-self.x_um[0], self.x_um[-1]))

    @cached_property
    def length_um(self) -> float:
        """About the distance to the nearest electrodes, from how quickly their potentials bend."""
        columns = [self.index(name) for name in self.driven] or slice(None)
        second, fourth = np.linalg.norm(
            self.matrices(np.zeros(()), ((2, 0, 0), (4, 0, 0)))[:, columns], axis=1
        )
        return _LENGTH * math.sqrt(second / fourth)

    @cached_property
    def rf_hessian(self) -> Floats:
        """The second derivatives [2, 2] of |grad phi_rf|^2 across the axis, at the centre."""
        yy, yz, zz = self.rf[np.argmin(np.abs(self.x_um)), _ACROSS]
        return np.array([[2 * yy, yz], [yz, 2 * zz]])

    @cached_property
    def oscillating(self) -> tuple[Floats, Floats]:
        """phi_rf, and what it leaves of |grad phi_rf|^2, both [point, term].

        Where only the square is known, phi_rf is the quadrupole that has its curvature at the
        centre, with its axes along y and z as far as possible.
        """
        if self.rf_potential is not None:
            return self.rf_potential, np.zeros_like(self.rf)
        squares, axes = np.linalg.eigh(self.rf_hessian / 2)
        if squares[0] > _ROUND * squares[1]:  # any axes are its own, so take y and z
            squares, axes = np.diag(self.rf_hessian / 2), np.eye(2)
        curvature = axes * np.sqrt(np.maximum(squares, 0)) * [1, -1] @ axes.T
        potential, square = np.zeros((2, *self.rf.shape))
        for table, matrix in ((potential, curvature / 2), (square, curvature @ curvature)):
            table[:, _ACROSS] = matrix[0, 0], 2 * matrix[0, 1], matrix[1, 1]
        return potential, self.rf - square

    def index(self, name: str, field: str = "electrodes") -> int:
        """Where an electrode is. Letter case and leading zeros do not matter: q01 is Q1."""
        if name in self.electrodes:
            return self.electrodes.index(name)
        matches = [
            i for i, own in enumerate(self.electrodes) if plain_name(own) == plain_name(name)
        ]
        if len(matches) != 1:
            raise DesignError(
                field,
                f"the trap has no electrode {name[:40]!r}. It has {', '.join(self.electrodes)}.",
            )
        return matches[0]

    def names(self, names: Iterable[str], field: str) -> list[str]:
        """The basis's own spelling of each name. No two may mean the same electrode."""
        found = [self.electrodes[self.index(name, field)] for name in names]
        for name in found:
            if found.count(name) > 1:
                raise DesignError(field, f"{name} is named twice. Name it once.")
        return found


def harmonic_rf(points: int, curvature_y: float, curvature_z: float) -> Floats:
    """An `rf` table with these second derivatives, the same all along the axis."""
    table = np.zeros((points, TERMS))
    table[:, term(0, 2)], table[:, term(0, 0, 2)] = curvature_y / 2, curvature_z / 2
    return table


def plain_name(name: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", name.strip().casefold())


def nearest_points(grid: Floats, x: Floats) -> Integers:
    if not (np.all(x >= grid[0]) and np.all(x <= grid[-1])):
        raise DesignError(
            "trap",
            f"the trap is known from {grid[0]:.4g} to {grid[-1]:.4g} um, but positions from "
            f"{np.min(x):.4g} to {np.max(x):.4g} um are needed. Use a smaller outer distance, or a "
            "basis on a longer grid.",
        )
    return np.rint((x - grid[0]) / (grid[1] - grid[0])).astype(np.int64)


def derivatives(
    grid: Floats, table: Floats, x: Floats, orders: tuple[tuple[int, int, int], ...]
) -> Floats:
    """Derivatives [..., order, column] on the axis, from a table [point, column, term]."""
    points = nearest_points(grid, x)
    return np.asarray(axis_derivatives(x - grid[points], orders) @ table[points].swapaxes(-1, -2))


def tabulate(potentials: Potentials, x_um: Floats, radius_um: float) -> Floats:
    """Taylor coefficients [point, column, term] of smooth functions, along the line y = z = 0.

    `radius_um` is how far off the axis to look: about a twentieth of the way to an electrode.
    """
    nodes = np.cos(np.pi * (np.arange(_STENCIL) + 0.5) / _STENCIL)
    y, z = (radius_um * each.ravel() for each in np.meshgrid(nodes, nodes, indexing="ij"))
    parts = np.array_split(x_um, math.ceil(len(x_um) / 64))
    values = np.concatenate([potentials(part[:, None], y, z) for part in parts])
    values = values.reshape(len(x_um), _STENCIL, _STENCIL, -1)
    fit = np.linalg.inv(np.vander(nodes, increasing=True))[:4] / radius_um ** np.arange(4)[:, None]
    transverse = np.einsum("ja,kb,xabc->xjkc", fit, fit, values, optimize=True)
    table = np.empty((len(x_um), values.shape[-1], TERMS))
    for j, k in {power[1:] for power in POWERS}:
        spline = make_interp_spline(x_um, transverse[:, j, k], k=9)
        for column, (i, *others) in enumerate(POWERS):
            if others == [j, k]:
                table[..., column] = spline(x_um, i) / math.factorial(i)
    return table
