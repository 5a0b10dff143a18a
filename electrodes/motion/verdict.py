"""What a waveform does to the ions, found by playing it."""

import math
from dataclasses import dataclass

import numpy as np

from dxcore.units import Floats
from electrodes.conditions import Conditions
from electrodes.motion.playback import PHASES, SWING, Codes, Outcome, Player, Trial

_TRAJECTORY_POINTS = 1000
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
    """Final energies, averaged over the initial phases; infinite if an ion is lost.

    The motion is classical. `hot_zero_point_quanta` is what quantum mechanics adds to `hot_quanta`:
    zero-point motion that the waveform squeezes. An ion that is radially unconfined or unstable at
    any instant counts as lost, and `unstable` says so.
    """

    hot_quanta: float
    coolant_quanta: float
    hot_radial_quanta: float
    hot_zero_point_quanta: float
    unstable: bool = False

    @property
    def hot_total_quanta(self) -> float:
        """The figure that meets the target, or misses it."""
        return self.hot_quanta + self.hot_radial_quanta + self.floor_quanta

    @property
    def floor_quanta(self) -> float:
        """The part of the total that is not played motion, and hardly moves with an error."""
        return self.hot_zero_point_quanta


def played_quanta(outcome: Outcome) -> Floats:
    """[trial]: the part of the total that is in the played motion, along the axis and across it."""
    return np.asarray(outcome.quanta[:, 0].sum(axis=1))


@dataclass(frozen=True)
class Trajectory:
    """The phase-averaged `position_um` [time, ion, xyz], from the trap's centre and the rf null.

    `quanta` [time, ion] is each ion's axial energy about that mean path.
    """

    time_us: Floats
    position_um: Floats
    quanta: Floats
    line_v: Floats  # [time, channel], after the filters


def judge(player: Player, codes: Codes, conditions: Conditions, start: Start) -> Verdict:
    """Half of the eight phases lie between those of the refinement."""
    between = Start(start.hot, start.coolant, start.first_phase + math.pi / PHASES)
    vacuum = [Trial(conditions, hot=_ZERO_POINT), Trial(conditions, coolant=_ZERO_POINT)]
    outcome = player.play(codes, [*vacuum, *start.trials(conditions), *between.trials(conditions)])
    quanta = outcome.quanta[2:].mean(axis=0)
    # The Bogoliubov coefficients: the part of the final amplitude that turns against the start.
    squeezing = outcome.amplitudes[:2, :, 0, 0] @ SWING / (PHASES * _ZERO_POINT)
    return Verdict(
        hot_quanta=float(quanta[0, 0]),
        coolant_quanta=float(quanta[1, 0]),
        hot_radial_quanta=float(quanta[0, 1:].sum()),
        hot_zero_point_quanta=float(np.nan_to_num(np.sum(np.abs(squeezing) ** 2), nan=np.inf)),
        unstable=bool(outcome.unstable.any()),
    )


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
    quanta = (middle[:, :, 0].var(axis=2) + speed.var(axis=2) / omega**2) / length**2
    time = (kept + 0.5) * player.step_us
    return Trajectory(time, middle.mean(axis=3), quanta, lines[kept, lines.shape[1] // 2])
