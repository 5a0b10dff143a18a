"""Slow ramps from the lab's own static voltages to a protocol's first sample.

Blending the voltages would let one well fade as another grows. Instead the wells themselves are
carried over, with their positions and curvatures blended.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from dxcore import DesignError, Protocol
from dxcore.units import COULOMB, Floats
from electrodes.motion.rest import Rest, find_rest
from electrodes.rig import Rig
from electrodes.voltages.mapping import pose

_CYCLES = 8  # By default a ramp takes this many motional cycles, and more if the ions travel far.
_CLOSEST_OVER_INNER = 2.0  # The lab's wells must be at least this many inner distances apart.
_FIELD = "ramps.static_v"


@dataclass(frozen=True)
class Ramps:
    """`static_v` has a voltage for every driven electrode. `duration_us` is that of each ramp."""

    static_v: Mapping[str, float]
    duration_us: float | None = None

    def channel_volts(self, rig: Rig) -> Floats:
        """The static voltage of each channel, checked against its limits."""
        hardware, names = rig.hardware, rig.basis.names(self.static_v, _FIELD)
        given = dict(zip(names, self.static_v.values(), strict=True))
        volts = []
        for channel, low, high in zip(hardware.channels, *hardware.volt_range, strict=True):
            values = {given.pop(name) for name in channel.electrodes if name in given}
            if len(values) != 1:
                fault = (
                    "is one wire with several voltages" if values else "is driven but is missing"
                )
                raise DesignError(_FIELD, f"{channel.name} {fault}. Give it one voltage.")
            volts.append(values.pop())
            if not low <= volts[-1] <= high:
                raise DesignError(
                    _FIELD,
                    f"{volts[-1]:g} V on {channel.name} is out of range: use {low:.7g} to "
                    f"{high:.7g} V.",
                )
        if given:
            raise DesignError(
                _FIELD,
                f"electrodes that are not driven cannot ramp: {', '.join(given)}. Add them to "
                "wiring.electrodes, or put them in wiring.background_v.",
            )
        return np.array(volts, float)


def static_rest(rig: Rig, ramps: Ramps, near_um: Floats) -> Rest:
    """Both ions under the lab's own voltages, if they slide in from `near_um`."""
    static = ramps.channel_volts(rig)
    rest = find_rest(rig, [rig.conditions], static[None], _settle(rig, static, near_um))
    if not np.isfinite(rest.position).all():
        raise DesignError(
            _FIELD,
            f"these voltages do not hold two ions: from {near_um[0]:.3g} and {near_um[1]:.3g} um "
            "they find no stable wells. Check their signs and the electrodes' names.",
        )
    return rest


def ramp_in(
    rig: Rig, ramps: Ramps, protocol: Protocol, first: Floats, end: Floats
) -> tuple[Floats, Floats]:
    """The volts [sample, channel] up to `first`, and where the ions start on the way to `end`."""
    c, period = protocol.constraints, rig.hardware.period_us
    static = ramps.channel_volts(rig)
    end_curvatures = protocol.wells.curvatures[:, 0]
    rest = static_rest(rig, ramps, end)
    start = rest.position[0, :, 0]
    if start[1] - start[0] < _CLOSEST_OVER_INNER * c.inner_distance_um:
        raise DesignError(
            _FIELD,
            f"these voltages hold the ions {start[1] - start[0]:.3g} um apart, where they keep "
            f"swapping energy. Start from two wells at least "
            f"{_CLOSEST_OVER_INNER * c.inner_distance_um:.3g} um apart.",
        )
    per_volt, fixed, pseudo = rig.matrices(start[None], ((2, 0, 0),))
    curvatures = (per_volt @ static + fixed + pseudo)[0, :, 0]
    travel = np.abs(end - start).max() / c.outer_distance_um
    cycle = 2 * math.pi / min(c.omega, rest.omega[0, :, 0].min())
    count = math.ceil((ramps.duration_us or _CYCLES * (1 + travel) * cycle) / period - 1e-9)
    rig.hardware.dac.padded_length(2 * count)
    done = eased(np.arange(count) / count)

    def blend(a: Floats, b: Floats) -> Floats:
        return np.asarray(a + done[:, None] * (b - a))

    problem = pose(rig, blend(start, end).T, blend(curvatures, end_curvatures).T)
    # The lab's voltages may leave a transverse field, which fades along the ramp.
    leftover = problem.rows[0] @ static - problem.wanted[0]
    problem = replace(problem, wanted=problem.wanted + blend(leftover, 0 * leftover))
    return problem.nearest(blend(static, first)), start


def eased(done: Floats) -> Floats:
    """From 0 to 1, with three vanishing derivatives at both ends."""
    done = np.clip(done, 0, 1)
    return np.asarray(done**4 * (35 - 84 * done + 70 * done**2 - 20 * done**3))


def _settle(rig: Rig, volts: Floats, guess: Floats) -> Floats:
    """Where on the axis two ions come to rest if they slide down from `guess`."""

    def energy(x: Floats) -> tuple[float, Floats]:
        per_volt, fixed, pseudo = rig.matrices(x[None], ((0, 0, 0), (1, 0, 0)))
        value, slope = rig.charges * (per_volt @ volts + fixed + pseudo)[0].T
        distance = x[1] - x[0]
        repulsion = rig.charges.prod() * COULOMB / abs(distance)
        return value.sum() + repulsion, slope + repulsion / distance * np.array([1, -1])

    grid = rig.basis.x_um
    x = guess
    for _ in range(len(grid)):  # Short steps keep an ion from jumping over a barrier.
        leg = min(5.0, (x[1] - x[0]) / 3)
        limits = [(max(grid[0], at - leg), min(grid[-1], at + leg)) for at in x]
        x, before = minimize(energy, x, jac=True, bounds=limits).x, x
        if np.abs(x - before).max() < 0.5 * leg:
            break
    return x
