"""What a waveform does to the ions, found by playing it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dxcore.units import Floats
from electrodes.conditions import Conditions
from electrodes.motion.forces import statics
from electrodes.motion.noise import noise_quanta
from electrodes.motion.playback import PHASES, SWING, Codes, FinalMotion, Player, Trial
from electrodes.motion.real_rf import play_in_rf
from electrodes.rig import Rig

_TRAJECTORY_POINTS = 1000
_SOFTEST = 0.02  # A well that all but vanishes for a moment counts as this share of the first.
_ZERO_POINT = math.sqrt(0.5)


@dataclass(frozen=True)
class Start:
    """Each ion's initial axial energy, in quanta. Their phases are independent."""

    hot: float
    coolant: float = 0.0
    first_phase: float = 0.0

    def trials(self, conditions: Conditions) -> list[Trial]:
        """The fewest whose mean is exact up to the third harmonic of either ion's phase."""
        hot, coolant = np.sqrt([self.hot, self.coolant]) * np.exp(-1j * self.first_phase)
        turns = 1j ** np.arange(PHASES) if hot and coolant else [1.0]
        return [Trial(conditions, hot, coolant * turn) for turn in turns]


@dataclass(frozen=True)
class Verdict:
    """Final energies in the real rf, averaged over the initial phases and those of the DAC's clock.

    `hot_quanta` is the classical motion along the axis, of which `hot_inherited_quanta` came from a
    warm coolant. Quantum mechanics adds `hot_zero_point_quanta`, where the waveform squeezes
    zero-point motion; the DAC's noise and the trap's heating add theirs.

    All are infinite if an ion is lost. One that is radially unconfined or unstable at any instant
    counts as lost, and `unstable` says so.
    """

    hot_quanta: float
    coolant_quanta: float
    hot_radial_quanta: float
    hot_zero_point_quanta: float
    unstable: bool = False
    hot_inherited_quanta: float = 0.0
    hot_noise_quanta: float = 0.0
    hot_heating_quanta: float = 0.0
    noise_counts: bool = True

    @property
    def contributions(self) -> dict[str, float]:
        """The parts of `expected_hot_quanta`."""
        return {
            "motion": self.hot_quanta - self.hot_inherited_quanta,
            "zero_point": self.hot_zero_point_quanta,
            "coolant": self.hot_inherited_quanta,
            "noise": self.hot_noise_quanta,
            "heating": self.hot_heating_quanta,
        }

    @property
    def expected_hot_quanta(self) -> float:
        """What a thermometer would read along the axis."""
        return sum(self.contributions.values())

    @property
    def hot_total_quanta(self) -> float:
        """The figure that meets the target or misses it: the expected one, and the radial gain.

        A board's published noise is left out, unless `noise_counts`.
        """
        return self.contributions["motion"] + self.hot_radial_quanta + self.floor_quanta

    @property
    def floor_quanta(self) -> float:
        """The part of the total that no correction of the codes would change."""
        noise = self.hot_noise_quanta * self.noise_counts
        return (
            self.hot_zero_point_quanta + self.hot_inherited_quanta + noise + self.hot_heating_quanta
        )


def played_quanta(outcome: FinalMotion) -> Floats:
    """[trial]: the part of the total that is in the played motion, along the axis and across it."""
    return np.asarray(outcome.quanta[:, 0].sum(axis=1))


@dataclass(frozen=True)
class Trajectory:
    """The phase-averaged `position_um` [time, ion, xyz], from the trap's centre and the rf null.

    `quanta` [time, ion] is each ion's axial energy about that mean path, in quanta of its well
    at that time.
    """

    time_us: Floats
    position_um: Floats
    quanta: Floats
    line_v: Floats  # [time, channel], after the filters


def judge(
    player: Player, codes: Codes, conditions: Conditions, start: Start, real_rf: bool = True
) -> Verdict:
    """Half of the eight phases lie between those of the refinement."""
    between = replace(start, first_phase=start.first_phase + math.pi / PHASES)
    trials = [*start.trials(conditions), *between.trials(conditions)]
    vacuum = [Trial(conditions, hot=_ZERO_POINT), Trial(conditions, coolant=_ZERO_POINT)]
    outcome = player.play(codes, [*vacuum, *trials])
    # Per root of a quantum: what the hot ion inherits of the coolant's motion, and the Bogoliubov
    # coefficients, which are the part of its final amplitude that turns against either start.
    ends = outcome.amplitudes[:2, :, 0, 0].reshape(2, -1, PHASES) / (PHASES * _ZERO_POINT)
    inherited, squeezed = np.abs(ends[1] @ SWING.conj()) ** 2, np.abs(ends @ SWING) ** 2
    if real_rf and not (player.rig.basis.axial_only or outcome.unstable.any()):
        starts = [(trial.hot, trial.coolant) for trial in trials]
        outcome.amplitudes[2:] = play_in_rf(player, codes, conditions, starts)
    quanta = outcome.quanta[2:].mean(axis=0)
    if not np.isfinite(outcome.quanta).all():
        return Verdict(math.inf, math.inf, math.inf, math.inf, bool(outcome.unstable.any()))
    elapsed_us = len(codes) * player.rig.hardware.period_us + player.wait_us
    return Verdict(
        hot_quanta=float(quanta[0, 0]),
        coolant_quanta=float(quanta[1, 0]),
        hot_radial_quanta=float(quanta[0, 1:].sum()),
        hot_zero_point_quanta=float(squeezed.mean(axis=1).sum()),
        hot_inherited_quanta=min(float(start.coolant * inherited.mean()), float(quanta[0, 0])),
        hot_noise_quanta=noise_quanta(player, codes, conditions),
        hot_heating_quanta=player.rig.heating_quanta_per_s * 1e-6 * elapsed_us,
        noise_counts=player.rig.counts_noise(start.coolant),
    )


def squeezed_quanta(player: Player, codes: Codes, cases: Iterable[Conditions]) -> Floats:
    """[case]: what the hot ion gains from the coolant's zero-point motion, if it is squeezed."""
    ends = player.play(codes, (Trial(case, coolant=_ZERO_POINT) for case in cases)).amplitudes
    turning = ends[:, :, 0, 0].reshape(len(ends), -1, PHASES) @ SWING / (PHASES * _ZERO_POINT)
    return np.asarray(np.nan_to_num(np.abs(turning) ** 2, nan=np.inf).mean(axis=1))


def trace(player: Player, codes: Codes, conditions: Conditions, start: Start) -> Trajectory:
    """The ions' motion at up to a thousand instants, for as long as both are in the trap."""
    recordings = [player.record(codes, trial) for trial in start.trials(conditions)]
    rest, lines = recordings[0].rest, recordings[0].lines
    paths = [each.path.reshape(-1, 3, 2, 3, PHASES) for each in recordings]
    steps = min(int(np.count_nonzero(path[:, 0].any(axis=(1, 2, 3)))) for path in paths)
    kept = np.arange(0, steps, max(1, math.ceil(steps / _TRAJECTORY_POINTS)))
    nodes = np.concatenate([path[kept] for path in paths], axis=-1)
    middle, speed = nodes[:, 1], (nodes[:, 2, :, 0] - nodes[:, 0, :, 0]) / player.step_us
    omega, length = rest.omega[0, :, 0], np.linalg.norm(rest.swing[0, :, :, 0], axis=1)
    places, volts = middle.mean(axis=3), lines[kept, lines.shape[1] // 2]
    axial = np.diagonal(stiffness_along(player.rig, conditions, volts, places), 0, 1, 2)[:, ::3]
    faster = np.sqrt(np.maximum(axial / axial[:1], _SOFTEST))
    quanta = middle[:, :, 0].var(axis=2) * faster + speed.var(axis=2) / omega**2 / faster
    return Trajectory((kept + 0.5) * player.step_us, places, quanta / length**2, volts)


def stiffness_along(rig: Rig, conditions: Conditions, volts: Floats, places: Floats) -> Floats:
    """[time, 6, 6], under `volts` [time, channel] with the ions at `places` [time, ion, xyz]."""
    pseudo, push = np.tile(rig.pseudo(conditions), (len(volts), 1)), np.zeros((len(volts), 3))
    lines, flat = np.ascontiguousarray(volts), places.reshape(-1, 6)
    return statics(conditions.table, rig.grid, lines, rig.charges, pseudo, push, flat)[1]
