"""Branches: families of optimal (A, B) that vary smoothly with the run-time.

The costs have many narrow valleys, and most of their minima move the ions abruptly or do not cool.
The lowest is often low by accident. The one that cools lies among the gentle approaches, usually in
the widest valley. Branches are found by a search from many starts at one run-time, the anchor, and
followed from there in small steps.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dxcore.ansatz import parameters_of, polynomial_wells
from dxcore.constraints import Constraints
from dxcore.costs import COSTS, DEFAULT_ETA
from dxcore.errors import DesignError
from dxcore.protocol import Protocol
from dxcore.solver import as_residuals, minimise
from dxcore.units import Floats
from dxcore.work import remembered

STEP = 1.025  # This is the ratio of neighbouring run-times on a branch.
NEGLIGIBLE_QUANTA = 1e-5  # At long run-times whole regions cost less, so searches stop here.

_STARTS, _ITERATIONS = 16, 24  # A search takes this many starting points, and steps from each.
_ANCHOR_CYCLES = 7.0  # The anchor is at least this long, or the valleys would close.
_NEAR_DAMPING, _FAR_DAMPING = 1e-7, 1e-3  # A far start must settle into its own valley first.


@dataclass(frozen=True)
class Landscape:
    """One of the paper's costs over shape and run-time. Searches stop below `enough` quanta."""

    constraints: Constraints
    method: str = "exact"
    eta: float = DEFAULT_ETA
    enough: float = NEGLIGIBLE_QUANTA
    parameters: int | None = None  # This overrides the cost's own count.

    def __post_init__(self) -> None:
        if self.method not in COSTS:
            raise DesignError("method", f"{self.method!r} is none of {', '.join(COSTS)}.")

    def branches(self) -> list["Branch"]:
        """The branches that may cool, the likeliest first."""
        shapes, costs = self.descend(self.anchor_us, self.seeds, 0.01, _FAR_DAMPING)
        costs = np.maximum(costs, self.enough)
        same = np.abs(shapes[:, None] - shapes).max(axis=2) < 0.5
        width = same.sum(axis=1) * (np.isfinite(costs) & (costs <= max(3.0, 100 * costs.min())))
        chosen: list[int] = []
        for index in np.lexsort((costs, -width * (self.parameter_count > 1))):
            if width[index] and not same[index, chosen].any():
                chosen.append(index)
        return [Branch(self, shapes[index]) for index in chosen]

    def minima(self, duration_us: float) -> list[Protocol]:
        """The minima that a search from many starts finds at this run-time, on a branch or not."""
        shapes, costs = self.descend(duration_us, self.seeds, 1e-3, _FAR_DAMPING)
        return [self.protocol(duration_us, shape) for shape in shapes[np.isfinite(costs)]]

    def settle(self, duration_us: float, guesses: list[Floats], tolerance: float) -> Floats:
        """The shape of the lowest minimum next to any of the guesses."""
        # With one parameter the cost's zeros come and go, so keep looking around.
        starts = np.stack([*guesses, *(self.seeds if self.parameter_count == 1 else ())])
        shapes, costs = self.descend(duration_us, starts, tolerance, _NEAR_DAMPING)
        return np.asarray(shapes[np.argmin(np.maximum(costs, self.enough))])

    def descend(
        self, duration: float, starts: Floats, tolerance: float, damping: float
    ) -> tuple[Floats, Floats]:
        """The local minimum from each start, and its cost."""
        return self._descend(duration, tuple(map(tuple, starts.tolist())), tolerance, damping)

    @remembered(512)  # These minima depend on neither the hardware nor the ions' energy.
    def _descend(
        self,
        duration: float,
        starts: tuple[tuple[float, ...], ...],
        tolerance: float,
        damping: float,
    ) -> tuple[Floats, Floats]:
        def residuals(shapes: Floats) -> Floats:
            wells = polynomial_wells(self.constraints, _padded(shapes), duration)
            cost = COSTS[self.method]
            return as_residuals(cost.amplitudes(self.constraints, wells, duration, self.eta))

        return minimise(residuals, np.array(starts), _ITERATIONS, tolerance, self.enough, damping)

    def protocol(self, duration: float, shape: Floats) -> Protocol:
        full = _padded(shape[None])
        wells = polynomial_wells(self.constraints, full, duration).design(0)
        parameters = parameters_of(self.constraints, full[0])
        return Protocol(self.constraints, self.method, duration, parameters, wells)

    @cached_property
    def parameter_count(self) -> int:
        return self.parameters or COSTS[self.method].parameter_count(self.constraints)

    @cached_property
    def anchor_us(self) -> float:
        """A run-time near the first swap, but never so short that the valleys close."""
        c = self.constraints
        asymmetry = c.mass_ratio**0.1
        cycles = _ANCHOR_CYCLES * c.ramp_stretch * asymmetry
        return float(max(rough_swap_time_us(c), cycles / c.axial_frequency_mhz))

    @cached_property
    def seeds(self) -> Floats:
        """Shapes spread over the gentle ones, the gentlest first."""
        if self.parameter_count == 1:
            grid = np.geomspace(1, 41, _STARTS)[:, None] - 5
        else:
            # A gentle approach needs a bracket that dips toward zero without crossing it.
            a, margin = np.meshgrid(np.linspace(-13, -1, 9), [0.1, 0.25, 0.45, 0.7, 1.2])
            grid = np.column_stack([a.ravel(), (a * a / 4 * (1 + margin)).ravel()])
        # Gentleness hardly depends on the run-time, so judge it on few nodes.
        duration = min(self.anchor_us, 20 / self.constraints.axial_frequency_mhz)
        distance = polynomial_wells(self.constraints, _padded(grid), duration).distance
        roughness = np.nan_to_num((np.diff(distance, 3) ** 2).sum(1), nan=np.inf)
        return grid[np.argsort(roughness, kind="stable")[:_STARTS]]


class Branch:
    """One valley of a landscape, as a function of the run-time."""

    def __init__(self, landscape: Landscape, anchor_shape: Floats) -> None:
        self.landscape = landscape
        self._shapes = {0: anchor_shape}

    def at(self, duration_us: float) -> Protocol:
        """The optimal protocol on this branch at any run-time."""
        nearest = round(math.log(duration_us / self.landscape.anchor_us, STEP))
        shape = self.landscape.settle(duration_us, [self._shape(nearest)], 1e-5)
        return self.landscape.protocol(duration_us, shape)

    def rung(self, index: int) -> Protocol:
        """The protocol on a rung of the ladder of run-times, anchor * STEP^index."""
        return self.landscape.protocol(self._duration(index), self._shape(index))

    def _duration(self, index: int) -> float:
        return self.landscape.anchor_us * STEP**index

    def _shape(self, index: int) -> Floats:
        """The shape on a rung, by continuation from the anchor."""
        way = 1 if index > 0 else -1
        for rung in range(way, index + way, way):
            if rung not in self._shapes:
                last = self._shapes[rung - way]
                ahead = 2 * last - self._shapes.get(rung - 2 * way, last)
                self._shapes[rung] = self.landscape.settle(
                    self._duration(rung), [last, ahead], 0.01
                )
        return self._shapes[index]


def rough_swap_time_us(constraints: Constraints) -> float:
    """About when the first swap ends: the ions spend roughly a third of a protocol coupled."""
    return 3 * constraints.exchange_time_us(constraints.inner_distance_um)


def _padded(shapes: Floats) -> Floats:
    """One-parameter shapes have B = 0."""
    return shapes if shapes.shape[1] == 2 else np.column_stack([shapes, np.zeros(len(shapes))])
