"""What a waveform does to the ions, found by playing it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dxcore.units import Floats
from electrodes.motion.playback import PHASES, SWING, Player, Scenario

_TRAJECTORY_POINTS = 1000


@dataclass(frozen=True)
class Verdict:
    """Final energies, averaged over eight initial phases; infinite if an ion is lost.

    The motion is classical, with the coolant at rest. `hot_zero_point_quanta` is what quantum
    mechanics adds to `hot_quanta`: zero-point motion that the waveform squeezes.
    """

    hot_quanta: float
    coolant_quanta: float
    hot_radial_quanta: float
    hot_zero_point_quanta: float

    @property
    def hot_total_quanta(self) -> float:
        return self.hot_quanta + self.hot_radial_quanta + self.hot_zero_point_quanta


@dataclass(frozen=True)
class Trajectory:
    """The phase-averaged `position_um` [time, ion, xyz], from the trap's centre and the rf null.

    `quanta` [time, ion] is each ion's axial energy about that mean path.
    """

    time_us: Floats
    position_um: Floats
    quanta: Floats
    line_v: Floats  # [time, channel], after the filters


def judge(player: Player, volts: Floats, scenario: Scenario) -> Verdict:
    """Play samples [sample, channel]. Half of the phases lie between those of the refinement."""
    outcome = player.play(
        volts,
        [
            scenario,
            replace(scenario, first_phase=math.pi / PHASES),
            replace(scenario, initial_quanta=0.5, coolant_quanta=0.0),
            replace(scenario, initial_quanta=0.0, coolant_quanta=0.5),
        ],
    )
    quanta = outcome.quanta[:2].mean(axis=0)
    # The Bogoliubov coefficients: the part of the final amplitude that turns against the start.
    squeezing = outcome.amplitudes[2:, :, 0, 0] @ SWING / (PHASES * math.sqrt(0.5))
    zero_point = np.nan_to_num(np.sum(np.abs(squeezing) ** 2), nan=np.inf)
    return Verdict(*map(float, (quanta[0, 0], quanta[1, 0], quanta[0, 1:].sum(), zero_point)))


def trace(player: Player, volts: Floats, scenario: Scenario) -> Trajectory:
    """The ions' motion at up to a thousand instants, for as long as both are in the trap."""
    outcome = player.play(volts, [scenario], record=True)
    assert outcome.recording is not None
    nodes = outcome.recording.path.reshape(-1, 3, 2, 3, PHASES)
    steps = int(np.count_nonzero(nodes[:, 0].any(axis=(1, 2, 3))))
    kept = np.arange(0, steps, max(1, math.ceil(steps / _TRAJECTORY_POINTS)))
    middle = nodes[kept, 1]
    speed = (nodes[kept, 2, :, 0] - nodes[kept, 0, :, 0]) / player.step_us
    omega, length = outcome.rest.omega[0, :, 0], outcome.rest.length[0, :, 0]
    quanta = (middle[:, :, 0].var(axis=2) + speed.var(axis=2) / omega**2) / length**2
    lines = outcome.recording.drive[kept, 1]
    return Trajectory((kept + 0.5) * player.step_us, middle.mean(axis=3), quanta, lines)
