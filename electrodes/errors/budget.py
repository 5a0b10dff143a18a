"""How much error a waveform forgives before the hot ion misses its target.

Each error is raised alone, in each direction, until playback crosses the target. Errors that act
together share the budget, roughly in quadrature.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dxcore.units import Floats
from electrodes.errors.kinds import ErrorKind, conditions_with, kinds_of
from electrodes.errors.space import ErrorSpace
from electrodes.motion.playback import PHASES, Codes, Player, Trial
from electrodes.motion.sensitivity import Sensitivity
from electrodes.motion.verdict import played_quanta
from electrodes.motion.waiting import longest_wait_us

_ROUNDS = 24
_PRECISION = 0.02
_INSIDE = 1 - _PRECISION / 2  # so that what is left of the doubt lies on the safe side
_GROWTH = 20.0
_SCAN, _LOBES = 10, 5  # a composite pulse's lobes are wider than a tenth of its range

Interval = tuple[float, float]

_HOTTEST = 1e5
_THERMAL_NODES = 5
_HOT_MODES = ((0, 0), (0, 1), (0, 2))


@dataclass(frozen=True)
class Direction:
    """The trial at each size of one error, a first guess, and the largest size to try.

    With `lobes`, a size that meets the target does not show that all smaller ones do.
    """

    trial: Callable[[float], Trial]
    guess: float
    largest: float
    lobes: bool = False


@dataclass(frozen=True)
class Gauge:
    """`play` gives each trial's quanta: `nominal` without errors, `spare` more at the target."""

    play: Callable[[Iterable[Trial]], Floats]
    nominal: float
    spare: float

    def crossings(self, directions: Sequence[Direction]) -> Floats:
        if not directions:
            return np.empty(0)
        found, scanned = self._secants(directions), [n for n, d in enumerate(directions) if d.lobes]
        for _ in range(_LOBES):
            if not scanned:
                break
            sizes = np.outer(found[scanned], np.arange(1, _SCAN) / _SCAN)
            rows = list(zip(scanned, sizes, strict=True))
            levels = self._levels(directions[n].trial(size) for n, row in rows for size in row)
            misses = zip(rows, levels.reshape(sizes.shape) >= 1, strict=True)
            first = {n: row[missed][0] for (n, row), missed in misses if missed.any()}
            if scanned := list(first):
                closer = [Direction(directions[n].trial, size, size) for n, size in first.items()]
                found[scanned] = self._secants(closer)
        return found

    def _levels(self, trials: Iterable[Trial]) -> Floats:
        """The excess amplitude, which is 1 at the target and close to linear in a small error."""
        return np.sqrt(np.maximum(self.play(trials) - self.nominal, 0) / self.spare)

    def _secants(self, directions: Sequence[Direction]) -> Floats:
        probe, largest = np.array([(min(d.guess, d.largest), d.largest) for d in directions]).T
        good, good_level, answer = np.zeros((3, len(directions)))
        bad, bad_level = np.full((2, len(directions)), np.inf)
        open_ = list(range(len(directions)))
        for _ in range(_ROUNDS):
            still = []
            levels = self._levels(directions[i].trial(probe[i]) for i in open_)
            for i, level in zip(open_, levels, strict=True):
                if level < 1:
                    good[i], good_level[i] = probe[i], level
                else:
                    bad[i], bad_level[i] = probe[i], level
                answer[i] = good[i]
                if abs(level - 1) < _PRECISION:
                    answer[i] = min(_INSIDE * probe[i] / level, largest[i])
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


@dataclass(frozen=True)
class Limit:
    """What is forgiven of one kind of error, in its unit.

    A kind with a single size has an `interval`, whose nearer end is `forgiven`. For any other,
    `forgiven` is the rms size of all its parts at once at which the mean result meets the target,
    and `channels` has the limit for each channel alone, with either sign, if it has one size each.
    """

    kind: ErrorKind
    forgiven: float
    interval: Interval | None = None
    channels: list[float] | None = None

    @property
    def excess(self) -> float:
        """How many times a typical lab's error is the forgiven one."""
        return self.kind.typical / self.forgiven if self.forgiven else math.inf


@dataclass(frozen=True)
class ErrorBudget:
    """`limits` has every kind of error that the rig can have, by name, the most exceeded first.

    The fields before it repeat the commonest. Gains, the cutoff and the rf amplitude are fractional
    errors, and None means that it does not apply. The search for the hottest start ends at 10^5.
    `wait_us` is how long the last sample can be held before the energy flows back, or None.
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
    limits: Mapping[str, Limit] = field(default_factory=dict)
    wait_us: float | None = None


def error_budget(player: Player, codes: Codes, initial_quanta: float, spare: float) -> ErrorBudget:
    """The budget of codes that meet their target with `spare` quanta."""
    fine, player = player, player.coarse()
    nominal = Trial(player.rig.conditions, math.sqrt(initial_quanta))

    def gauge_of(which: Player) -> Gauge:
        def play(trials: Iterable[Trial]) -> Floats:
            return played_quanta(which.play(codes, trials))

        return Gauge(play, float(play([nominal])[0]), spare)

    def from_quanta(quanta: float) -> Trial:
        return Trial(nominal.conditions, math.sqrt(quanta))

    gauge = gauge_of(player)
    allowed = gauge.nominal + spare
    found = _limits(player, codes, nominal, gauge, gauge_of(fine))
    limits = sorted(found, key=lambda limit: -limit.excess)
    hotter = Direction(
        lambda more: from_quanta(initial_quanta + more), initial_quanta, _HOTTEST - initial_quanta
    )
    energies, weights = np.polynomial.laguerre.laggauss(_THERMAL_NODES)
    thermal = player.play(codes, map(from_quanta, initial_quanta * energies)).quanta[:, 0, 0]
    intervals = {limit.kind.name: limit.interval for limit in limits if limit.interval}
    channels = {limit.kind.name: limit.channels for limit in limits if limit.channels}
    return ErrorBudget(
        stray_field_v_per_m=intervals["stray_field_v_per_m"],
        field_y_v_per_m=intervals.get("transverse_field_y_v_per_m"),
        field_z_v_per_m=intervals.get("transverse_field_z_v_per_m"),
        common_gain=intervals["gain_error"],
        filter_cutoff=intervals.get("cutoff_error"),
        rf_amplitude=intervals.get("rf_amplitude_error"),
        channel_gain=channels["channel_gain_errors"],
        channel_offset_v=channels["channel_offsets_v"],
        max_initial_quanta=initial_quanta + float(gauge.crossings([hotter])[0]),
        thermal_hot_quanta=float(thermal @ weights),
        limits={limit.kind.name: limit for limit in limits},
        wait_us=longest_wait_us(player, codes, nominal, allowed),
    )


def _limits(
    player: Player, codes: Codes, nominal: Trial, gauge: Gauge, fine: Gauge
) -> Iterable[Limit]:
    """Derivatives give every limit in first order, and playback then mends the single ones."""
    rig, space = player.rig, ErrorSpace(player.rig, kinds_of(player.rig))
    sensitivity = Sensitivity(player, codes, player.record(codes, nominal), _HOT_MODES)
    derivatives = space.about(nominal.conditions)(sensitivity.change)
    # The sizes that would use up the room, if each alone were all that there is.
    linear = np.sqrt(gauge.spare / (np.sum(derivatives**2, axis=0) / PHASES + 1e-100))

    def trial(kind: ErrorKind, unit: Floats, size: float) -> Trial:
        return Trial(conditions_with(rig, {kind.name: size * unit}), nominal.hot)

    directions: dict[str, list[Direction]] = {}
    for kind in space.kinds:
        guesses = linear[space.places[kind.name]]
        if kind.parts:
            yield Limit(kind, min(_together(guesses), kind.largest))
            continue
        units = np.eye(len(guesses)).reshape(-1, *kind.shape(rig))
        directions[kind.name] = [
            Direction(partial(trial, kind, sign * unit), guess, kind.largest, kind.lobes)
            for sign in (-1, 1)
            for unit, guess in zip(units, guesses, strict=True)
        ]
    for which, retunes in ((gauge, False), (fine, True)):
        kinds = [k for k in space.kinds if k.name in directions and k.retunes == retunes]
        found = iter(which.crossings([each for k in kinds for each in directions[k.name]]))
        for kind in kinds:
            below, above = np.fromiter(found, float, len(directions[kind.name])).reshape(2, -1)
            nearer = np.minimum(below, above)
            if kind.per_channel:
                yield Limit(kind, _together(nearer), channels=nearer.tolist())
            else:
                yield Limit(kind, float(nearer[0]), interval=(-float(below[0]), float(above[0])))


def _together(limits: Floats) -> float:
    """The rms size of independent errors that together use up what each would at its limit."""
    return float(np.sum(limits**-2.0) ** -0.5) if limits.all() else 0.0
