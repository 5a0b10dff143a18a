"""The error budget: how much error a waveform tolerates before the hot ion misses its target.

Each error is raised alone, in each direction, until playback crosses the target. Errors that act
together share the budget, roughly in quadrature. A limit is a root of

    level(size) = sqrt((quanta(size) - quanta(0)) / spare) = 1

where `spare` is the distance from quanta(0) to the target. The level is linear in a small error.

Most errors belong to single channels. For each of those, the derivative and one playback give the
final amplitudes to second order, and with them both limits. A root is searched for only where the
second order is large.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize.elementwise import find_root

from dxcore.units import Complexes, Floats, Integers
from dxcore.work import spread
from electrodes.errors.kinds import ErrorKind, conditions_with, kinds_of
from electrodes.errors.space import ErrorSpace
from electrodes.motion.playback import PHASES, Codes, Player, Trial
from electrodes.motion.sensitivity import Sensitivity
from electrodes.motion.waiting import longest_wait_us

Interval = tuple[float, float]

_PRECISION = 0.02  # A root is accepted once its level or its bracket is this exact.
_SAFETY = 1 - _PRECISION / 2  # This factor puts the remaining uncertainty on the safe side.
_GROWTH = (1.03, 20.0)  # A bracket grows by a factor in this range at each step.
_ITERATIONS = 32
_SCAN, _LOBES = 10, 5  # The lobes of a composite pulse are wider than a tenth of its range.
_HOTTEST = 1e5  # The search for the hottest start ends at this many quanta.
_THERMAL_NODES = 5
_MOST_BENT = 0.3  # The second order may be this share of the first, for no higher one to count.
_SHARES = np.geomspace(0.6, 1.5, 60)  # The limit is then among these shares of the first order's.
_HOT_MODES = ((0, 0), (0, 1), (0, 2))


@dataclass(frozen=True)
class Limit:
    """How much of one kind of error is tolerated, in its unit.

    `forgiven` is the tolerated size. For a kind with a single size, it is the nearer end of the
    `interval`. For any other, it is the rms size of all parts at once at which the mean result
    meets the target. A kind with one size a channel has each one's own limit in `channels`.
    """

    kind: ErrorKind
    forgiven: float
    interval: Interval | None = None
    channels: list[float] | None = None

    @property
    def excess(self) -> float:
        """The ratio of a typical lab's error to the tolerated one."""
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


@dataclass(frozen=True, eq=False)
class Margin:
    """Codes that meet their target with `spare` quanta, and how errors use that margin up."""

    player: Player
    codes: Codes
    initial_quanta: float
    spare: float

    @cached_property
    def coarse(self) -> "Margin":
        return replace(self, player=self.player.coarse())

    @cached_property
    def nominal(self) -> Complexes:
        return np.asarray(self.played([self.trial()])[0])

    def played(self, trials: Iterable[Trial]) -> Complexes:
        """The hot ion's final amplitudes [trial, clock, phase, mode]."""
        ends = self.player.play(self.codes, trials).amplitudes[:, :, 0]
        return ends.reshape(len(ends), -1, PHASES, 3)

    def trial(self, more_quanta: float = 0.0) -> Trial:
        return Trial(self.player.rig.conditions, math.sqrt(self.initial_quanta + more_quanta))

    def level_of(self, ends: Complexes) -> Floats:
        """For final amplitudes [..., clock, phase, mode]. It is infinite for a lost ion."""
        gained = _quanta(ends).mean(axis=-1) - _quanta(self.nominal).mean()
        return np.asarray(np.sqrt(np.maximum(np.nan_to_num(gained, nan=np.inf), 0) / self.spare))

    def levels(self, trials: Iterable[Trial]) -> Floats:
        return self.level_of(self.played(trials))

    def wait_us(self) -> float | None:
        allowed = _quanta(self.coarse.nominal).mean() + self.spare
        return longest_wait_us(self.coarse.player, self.codes, self.trial(), allowed)


@dataclass(frozen=True)
class _Direction:
    """The trial at each size of one error, a first guess, and the largest size to try.

    With `lobes`, a size that meets the target does not show that all smaller ones do.
    """

    trial: Callable[[float], Trial]
    guess: float
    largest: float
    lobes: bool = False


def error_budget(margin: Margin) -> ErrorBudget:
    coarse, initial = margin.coarse, margin.initial_quanta
    limits = sorted(error_limits(margin, kinds_of(margin.player.rig)), key=lambda x: -x.excess)
    hotter = _Direction(margin.trial, initial, _HOTTEST - initial)
    energies, weights = np.polynomial.laguerre.laggauss(_THERMAL_NODES)
    thermal = coarse.player.play(margin.codes, map(margin.trial, initial * (energies - 1)))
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
        max_initial_quanta=initial + float(_roots(coarse, [hotter])[0]),
        thermal_hot_quanta=float(thermal.quanta[:, 0, 0] @ weights),
        limits={limit.kind.name: limit for limit in limits},
        wait_us=margin.wait_us(),
    )


def error_limits(margin: Margin, kinds: Sequence[ErrorKind]) -> Iterable[Limit]:
    """Derivatives give every limit in first order, and playback corrects those of single sizes."""
    player, codes, nominal = margin.coarse.player, margin.codes, margin.trial()
    rig, space = player.rig, ErrorSpace(player.rig, kinds)

    def derivatives(at: Trial) -> Complexes:
        """[component, phase, mode]."""
        own = Sensitivity(player, codes, player.record(codes, at), _HOT_MODES)
        parts = space.about(at.conditions)(own.change, own.of_patterns).reshape(3, 2, PHASES, -1)
        return np.asarray((parts[:, 0] + 1j * parts[:, 1]).T)

    slopes = np.stack(spread(derivatives, nominal.at_each_clock_phase()), axis=1)
    squares = _quanta(slopes).mean(axis=1) + 1e-100
    overlaps = (slopes * margin.coarse.nominal.conj()).real.sum(axis=-1).mean(axis=(1, 2)) / squares
    # In first order, each component's limits [negative or positive, component] solve a quadratic.
    linear = np.sqrt(overlaps**2 + margin.spare / squares) + np.outer([1, -1], overlaps)

    def trial(kind: ErrorKind, unit: Floats, size: float) -> Trial:
        return Trial(conditions_with(rig, {kind.name: size * unit}), nominal.hot)

    directions: dict[str, list[_Direction]] = {}
    of_channels: dict[str, Floats] = {}
    for kind in kinds:
        place = space.places[kind.name]
        if kind.parts:
            rms = _in_quadrature(np.sqrt(margin.spare / squares[place]))
            yield Limit(kind, min(rms, kind.largest))
            continue
        guesses = np.minimum(linear[:, place], kind.largest)
        units, searched = np.eye(guesses.shape[1]).reshape(-1, *kind.shape(rig)), np.array([True])
        if kind.per_channel:
            sizes = guesses.min(axis=0)
            cases = map(partial(trial, kind), units, sizes)
            played = margin.coarse.played(each.at_each_clock_phase()[0] for each in cases)
            shares = _second_order_limits(
                margin.coarse, sizes[:, None, None, None] * slopes[place], played
            )
            of_channels[kind.name] = np.minimum(sizes * shares, kind.largest)
            searched = np.isnan(shares)
        directions[kind.name] = [
            _Direction(partial(trial, kind, sign * units[n]), own[n], kind.largest, kind.lobes)
            for sign, own in zip((-1, 1), guesses, strict=True)
            for n in np.flatnonzero(searched)
        ]
    for which, retunes in ((margin.coarse, False), (margin, True)):
        batch = [k for k in kinds if k.name in directions and k.retunes == retunes]
        found = iter(_first_roots(which, [each for k in batch for each in directions[k.name]]))
        for kind in batch:
            below, above = np.fromiter(found, float, len(directions[kind.name])).reshape(2, -1)
            nearer = np.minimum(below, above)
            if kind.per_channel:
                (limits := of_channels[kind.name])[np.isnan(of_channels[kind.name])] = nearer
                yield Limit(kind, _in_quadrature(limits), channels=limits.tolist())
            else:
                yield Limit(kind, float(nearer[0]), interval=(-float(below[0]), float(above[0])))


def _quanta(amplitudes: Complexes) -> Floats:
    """From [..., phase, mode]."""
    return np.asarray((np.abs(amplitudes) ** 2).sum(axis=-1).mean(axis=-1))


def _second_order_limits(margin: Margin, linear: Complexes, played: Complexes) -> Floats:
    """For each error, the share of it, of either sign, at which the margin is used up.

    `linear` is its change of the amplitudes in first order. The second order comes from those that
    were `played` at one phase of the clock, and where it is too large, the share is NaN.
    """
    bent = played - margin.nominal[:1] - linear[:, :1]
    shares = np.outer(_SHARES, [-1, 1])[..., None, None, None, None]
    missing = margin.level_of(margin.nominal + shares * linear + shares**2 * bent).max(axis=1) >= 1
    is_known = _quanta(bent)[:, 0] < _MOST_BENT**2 * _quanta(linear).mean(axis=1)
    is_known &= missing[-1] & ~missing[0]
    return np.where(is_known, _SAFETY * _SHARES[missing.argmax(axis=0) - 1], np.nan)


def _in_quadrature(limits: Floats) -> float:
    """The rms size of independent errors that together use up what each would at its limit."""
    return float(np.sum(limits**-2.0) ** -0.5) if limits.all() else 0.0


def _first_roots(margin: Margin, directions: Sequence[_Direction]) -> Floats:
    """Like `_roots`, but a direction with lobes is scanned for an earlier root."""
    found = _roots(margin, directions) if directions else np.empty(0)
    scanned = [n for n, direction in enumerate(directions) if direction.lobes]
    for _ in range(_LOBES if scanned else 0):
        rows = [(n, found[n] * np.arange(1, _SCAN) / _SCAN) for n in scanned]
        levels = margin.levels(directions[n].trial(size) for n, row in rows for size in row)
        failing = zip(rows, levels.reshape(len(rows), -1) >= 1, strict=True)
        first = {n: row[fails][0] for (n, row), fails in failing if fails.any()}
        if not (scanned := list(first)):
            break
        closer = [_Direction(directions[n].trial, size, size) for n, size in first.items()]
        found[scanned] = _roots(margin, closer)
    return found


def _roots(margin: Margin, directions: Sequence[_Direction]) -> Floats:
    """For each direction, the size just below a root, or the largest size if it has none."""
    known = {(n, 0.0): 0.0 for n in range(len(directions))}

    def level(sizes: Floats, numbers: Integers) -> Floats:
        """Levels are cached, because SciPy evaluates the ends of its brackets again."""
        keys = list(zip(numbers.tolist(), sizes.tolist(), strict=True))
        if new := [key for key in keys if key not in known]:
            levels = margin.levels(directions[n].trial(size) for n, size in new)
            known.update(zip(new, np.fmin(levels, 1e6), strict=True))  # SciPy needs finite values.
        return np.array([known[key] for key in keys])

    size, largest = np.array([(min(d.guess, d.largest), d.largest) for d in directions]).T
    numbers, safe = np.arange(len(size)), np.zeros_like(size)
    # Extrapolating linearly from zero brackets a root in fewer playbacks than doubling does.
    for _ in range(_ITERATIONS):
        levels = np.maximum(level(size, numbers), 1e-9)
        safe = np.where(levels < 1, size, safe)
        if not (short := (levels < 1 - _PRECISION) & (size < largest)).any():
            break
        size = np.where(short, np.minimum(size * np.clip(1 / levels, *_GROWTH), largest), size)
    if (over := level(size, numbers) > 1 + _PRECISION).any():
        root = find_root(
            lambda *point: level(*point) - 1,
            (safe[over], size[over]),
            args=(numbers[over],),
            tolerances={"fatol": _PRECISION, "xrtol": _PRECISION},
            maxiter=_ITERATIONS,
        )
        size[over], safe[over] = root.x, root.bracket[0]
    # A size is only ever corrected downward, since the level may rise far faster than linearly.
    levels = level(size, numbers)
    return np.where(levels <= 1 + _PRECISION, size * _SAFETY / np.maximum(levels, _SAFETY), safe)
