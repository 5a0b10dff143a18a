"""The paper's methods: its polynomial ansatz, optimised for one of its costs."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from dxcore.branch import Branch, Landscape, rough_swap_time_us
from dxcore.constraints import INNER_DISTANCES_DC, MAX_INNER_DISTANCE_DC, Constraints
from dxcore.costs import COSTS
from dxcore.errors import DesignError
from dxcore.methods.base import Judged, Method
from dxcore.progress import Progress
from dxcore.protocol import Protocol

_BRANCHES = 4  # Only the likeliest ones are tried, as each costs a search over the run-time.
_SWAPS = 3  # At a given inner distance, this many successive swaps are tried.
_FOLLOWED = 4.0  # A branch is followed up to this factor from its anchor's run-time.

# The hot ion keeps cos^2 of the exchange angle. The slack covers what that estimate leaves out.
_ANGLE_SLACK = 0.12 * math.pi / 2
_MOST_RUNGS_DOWN = 60  # The search goes at most this many steps below the anchor.


@dataclass(frozen=True)
class Paper(Method):
    """With no duration given, a first swap that misses the target is followed by larger inner
    distances if `inner_is_free`, and else by later swaps.
    """

    inner_is_free: bool
    eta: float

    @property
    def robust(self) -> bool:
        return COSTS[self.name].robust

    def candidates(self, constraints: Constraints, progress: Progress) -> Iterator[Judged]:
        if self.goal.duration_us:
            progress("optimising at the given duration", 0.0)
            yield self._at_duration(constraints, self.goal.duration_us)
            return
        if self.inner_is_free:
            tries = [(each, 1) for each in (constraints, *_further_apart(constraints))]
        else:
            tries = [(constraints, swap) for swap in range(1, _SWAPS + 1)]
        for number, (each, swap) in enumerate(tries):
            progress("searching for the cooling time", number / len(tries))
            yield (found := self.judged(self._cooling(each, swap)))
            if found[1] < self.goal.target_quanta:
                return

    def remedy(self, best: Protocol) -> tuple[str, str]:
        field, remedy = super().remedy(best)
        if not self.goal.duration_us:
            return field, remedy
        c = best.constraints
        swap = self._cooling(c).duration_us
        remedy = f"The ions swap in {swap:.4g} us. {remedy}"
        if best.duration_us < swap:
            return field, f"{remedy} The method 'fastest' takes less."
        # The swap time grows about as the exchange time does.
        furthest = min(MAX_INNER_DISTANCE_DC, c.outer_distance_dc / 1.51)
        inners = np.linspace(c.inner_distance_dc, furthest)
        times = np.array([rough_swap_time_us(replace(c, inner_distance_dc=x)) for x in inners])
        inner = np.interp(best.duration_us, times * swap / times[0], inners)
        return field, f"{remedy} For a slower swap, try {inner:.3g} d_c."

    def is_as_asked(self, protocol: Protocol, defaults: Constraints) -> bool:
        return super().is_as_asked(protocol, defaults) and not self._chose_later_swap(protocol)

    def remarks(self, protocol: Protocol) -> list[str]:
        later = (
            "The first swap misses the target at this inner distance, so a later one was chosen, "
            "which takes three times as long or more. A slightly different inner distance, or "
            "leaving it out, may avoid that."
        )
        return [later] if self._chose_later_swap(protocol) else []

    def _chose_later_swap(self, protocol: Protocol) -> bool:
        return not self.goal.duration_us and exchange_angle(protocol) > math.pi

    def _cooling(self, constraints: Constraints, swap: int = 1) -> Protocol:
        landscape = Landscape(constraints, self.name, self.eta)
        return cooling_branch(landscape, self.goal.initial_quanta, self.goal.target_quanta, swap)[1]

    def _at_duration(self, constraints: Constraints, duration: float) -> Judged:
        """The first branch that cools, else whichever minimum leaves the hot ion coldest."""
        landscape, found = Landscape(constraints, self.name, self.eta), []
        if 1 / _FOLLOWED < duration / landscape.anchor_us < _FOLLOWED:
            found = [self.judged(branch.at(duration)) for branch in landscape.branches()[:1]]
        if not found or not found[0][1] < self.goal.target_quanta:
            found += map(self.judged, landscape.minima(duration))
        nothing = landscape.protocol(duration, landscape.seeds[0]), math.inf
        return min(found, key=lambda pair: pair[1], default=nothing)


def cooling_branch(
    landscape: Landscape, initial_quanta: float, target_quanta: float, swap: int = 1
) -> tuple[Branch, Protocol]:
    """The first branch that cools in this swap, or else the one that comes nearest; and where."""
    found = []
    for branch in landscape.branches()[:_BRANCHES]:
        protocol = first_minimum(branch, initial_quanta, target_quanta, swap)
        found.append((protocol.final_quanta(initial_quanta)[0], branch, protocol))
        if found[-1][0] < target_quanta:
            break
    if not found:
        raise DesignError(
            "eta", f"{landscape.eta:g} pushes an ion out of its well. Use a smaller one."
        )
    return min(found, key=lambda each: each[0])[1:]


def _further_apart(constraints: Constraints) -> Iterator[Constraints]:
    for inner in INNER_DISTANCES_DC:
        if inner > constraints.inner_distance_dc:
            with contextlib.suppress(DesignError):
                yield replace(constraints, inner_distance_dc=inner)


def exchange_angle(protocol: Protocol) -> float:
    """The integral of (Omega_+ - Omega_-) / 2, which is pi / 2 for one whole swap."""
    c = protocol.constraints
    stretch = np.sqrt(c.com_square + c.coupling / protocol.distance_um**3)
    return float((stretch.mean() - math.sqrt(c.com_square)) * protocol.duration_us / 2)


def first_minimum(
    branch: Branch, initial_quanta: float, target_quanta: float, swap: int = 1
) -> Protocol:
    """The first minimum of the hot ion's energy below the target, within the given swap.

    Swaps are counted from 1; in the second the energy has gone back and forth once more. If no
    minimum is below the target, the result is the lowest one.
    """
    centre = (swap - 0.5) * math.pi
    width = _ANGLE_SLACK + math.asin(math.sqrt(min(1.0, target_quanta / initial_quanta)))

    def energy(protocol: Protocol) -> float:
        return protocol.final_quanta(initial_quanta)[0]

    index = 0
    while exchange_angle(branch.rung(index)) > centre - width and index > -_MOST_RUNGS_DOWN:
        index -= 1
    while exchange_angle(branch.rung(index + 1)) < centre - width:
        index += 1
    three = [branch.rung(index - 1), branch.rung(index)]
    energies = [energy(p) for p in three]
    best, lowest = three[1], energies[1]
    while exchange_angle(three[-2]) < centre + width:
        index += 1
        three = [*three[-2:], branch.rung(index)]
        energies = [*energies[-2:], energy(three[-1])]
        if energies[0] > energies[1] <= energies[2]:
            found = _between(branch, three, initial_quanta)
            if energy(found) < target_quanta:
                return found
            if energy(found) < lowest:
                best, lowest = found, energy(found)
    return best


def _between(branch: Branch, three: list[Protocol], initial_quanta: float) -> Protocol:
    """The minimum that three neighbouring rungs bracket."""
    seen = [(three[1].final_quanta(initial_quanta)[0], three[1])]

    def energy(duration_us: float) -> float:
        protocol = branch.at(float(duration_us))
        seen.append((protocol.final_quanta(initial_quanta)[0], protocol))
        return min(seen[-1][0], 1e30)

    low, high = three[0].duration_us, three[2].duration_us
    minimize_scalar(energy, bounds=(low, high), options={"xatol": 5e-4 * low})
    return min(seen, key=lambda pair: pair[0])[1]
