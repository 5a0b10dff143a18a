"""How much error a waveform forgives before the hot ion misses its target.

Each error is raised alone, in each direction, until playback crosses the target. Errors that act
together share the budget, roughly in quadrature.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dxcore.units import Floats
from electrodes.motion.playback import Player, Scenario

Interval = tuple[float, float]

_ROUNDS = 24
_PRECISION = 0.02
_GROWTH = 20.0
_SCAN, _LOBES = 10, 5
_THERMAL_NODES = 5


@dataclass(frozen=True)
class ErrorBudget:
    """Gains, the cutoff and the rf amplitude are fractional errors. None means it does not apply.

    A channel's figure holds for both signs. The search ends at 1000 V/m, a gain error of 0.1, an
    offset of 1 V, errors of 0.5 in the cutoff and the rf, and 10^5 quanta.
    """

    stray_field_v_per_m: Interval
    field_y_v_per_m: Interval | None
    field_z_v_per_m: Interval | None
    common_gain: Interval
    filter_cutoff: Interval | None
    rf_amplitude: Interval | None
    channel_gain: list[float]
    channel_offset_v: list[float]
    max_initial_quanta: float
    thermal_hot_quanta: float


@dataclass(frozen=True)
class _Axis:
    """One kind of error: the scenario of each size, a small size, and the largest one to try."""

    scenario: Callable[[float], Scenario]
    small: float
    largest: float


def error_budget(
    player: Player, volts: Floats, initial_quanta: float, target: float
) -> ErrorBudget:
    """The budget of samples [sample, channel] that meet the target without errors."""
    player, nominal = player.coarse(), Scenario(initial_quanta)
    rig, each = player.rig, np.eye(volts.shape[1])
    three_d = not rig.basis.axial_only

    def axis(name: str, small: float, largest: float, unit: Floats | float = 1.0) -> _Axis:
        return _Axis(lambda size: replace(nominal, **{name: size * unit}), small, largest)  # type: ignore[arg-type]

    named = {
        "stray": axis("field_v_per_m", 0.1, 1e3, np.eye(3)[0]),
        "gain": axis("gain_error", 1e-3, 0.1),
    }
    if three_d:
        named["y"], named["z"] = (axis("field_v_per_m", 2, 1e3, unit) for unit in np.eye(3)[1:])
        named["rf"] = axis("rf_error", 0.02, 0.5)
    if any(line.poles for line in rig.hardware.filters):
        named["cutoff"] = axis("cutoff_error", 0.01, 0.5)
    axes = [
        *named.values(),
        *(axis("gain_error", 2e-4, 0.1, unit) for unit in each),
        *(axis("offset_error_v", 1e-3, 1.0, unit) for unit in each),
    ]
    backward = [_Axis(lambda size, a=a: a.scenario(-size), a.small, a.largest) for a in axes]  # type: ignore[misc]
    hotter = _Axis(
        lambda more: Scenario(initial_quanta + more), initial_quanta, 1e5 - initial_quanta
    )

    def play(scenarios: Sequence[Scenario]) -> Floats:
        return player.play(volts, scenarios).hot_quanta

    floor = float(play([nominal])[0])
    limits = _crossings(play, [*backward, *axes, hotter], floor, target)
    for index, way in ((0, backward[0]), (len(axes), axes[0])):
        limits[index] = _first_crossing(play, way, limits[index], floor, target)
    below, above = limits[:-1].reshape(2, -1)
    intervals = {name: (-float(below[i]), float(above[i])) for i, name in enumerate(named)}
    gains, offsets = np.minimum(below, above)[len(named) :].reshape(2, -1)
    energies, weights = np.polynomial.laguerre.laggauss(_THERMAL_NODES)
    return ErrorBudget(
        stray_field_v_per_m=intervals["stray"],
        field_y_v_per_m=intervals.get("y"),
        field_z_v_per_m=intervals.get("z"),
        common_gain=intervals["gain"],
        filter_cutoff=intervals.get("cutoff"),
        rf_amplitude=intervals.get("rf"),
        channel_gain=gains.tolist(),
        channel_offset_v=offsets.tolist(),
        max_initial_quanta=initial_quanta + float(limits[-1]),
        thermal_hot_quanta=float(play([Scenario(initial_quanta * e) for e in energies]) @ weights),
    )


def _crossings(
    play: Callable[[Sequence[Scenario]], Floats], axes: Sequence[_Axis], floor: float, target: float
) -> Floats:
    """The size at which each error reaches the target; all are searched side by side.

    The excess amplitude is close to linear in a small error, so secants on it converge at once.
    """
    probe, largest = np.array([(min(a.small, a.largest), a.largest) for a in axes]).T
    good, good_level = np.zeros((2, len(axes)))
    bad, bad_level = np.full((2, len(axes)), np.inf)
    answer, open_ = np.zeros(len(axes)), list(range(len(axes)))
    for _ in range(_ROUNDS):
        quanta = play([axes[i].scenario(probe[i]) for i in open_])
        levels = np.sqrt(np.maximum(quanta - floor, 0) / max(target - floor, 1e-3 * target))
        still = []
        for i, level in zip(open_, levels, strict=True):
            if level < 1:
                good[i], good_level[i] = probe[i], level
            else:
                bad[i], bad_level[i] = probe[i], level
            answer[i] = good[i]
            if abs(level - 1) < _PRECISION:
                answer[i] = min(probe[i] / level, largest[i])
            elif good[i] < min(largest[i], (1 - _PRECISION) * bad[i]):
                probe[i] = min(_next(good[i], good_level[i], bad[i], bad_level[i]), largest[i])
                still.append(i)
        open_ = still
        if not still:
            break
    return answer


def _next(good: float, good_level: float, bad: float, bad_level: float) -> float:
    if bad == math.inf:
        return good * min(_GROWTH, max(1.03, 1 / max(good_level, 1e-9)))
    share = (1 - good_level) / (bad_level - good_level)
    if bad_level > 3:  # far from linear: halve the bracket, on a log scale where there is one
        return max(good + share * (bad - good), math.sqrt(good * bad) if good else bad / _GROWTH)
    return good + min(max(share, 0.02), 0.98) * (bad - good)


def _first_crossing(
    play: Callable[[Sequence[Scenario]], Floats],
    axis: _Axis,
    found: float,
    floor: float,
    target: float,
) -> float:
    """A composite pulse has side lobes, so make sure that no smaller error misses the target."""
    for _ in range(_LOBES):
        sizes = found * np.arange(1, _SCAN) / _SCAN
        misses = sizes[play([axis.scenario(size) for size in sizes]) >= target]
        if not len(misses):
            break
        found = float(
            _crossings(play, [_Axis(axis.scenario, misses[0], misses[0])], floor, target)[0]
        )
    return found
