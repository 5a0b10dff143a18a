"""The search along the cooling branch for the run-time at which the ions swap their energy."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from dxcore.branch import Branch
from dxcore.protocol import Protocol

# The hot ion keeps cos^2 of the exchange angle. The slack covers what that estimate leaves out.
_ANGLE_SLACK = 0.12 * math.pi / 2
_MOST_RUNGS_DOWN = 60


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
