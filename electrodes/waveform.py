"""A finished waveform: integer codes, and what they do when they are played."""

import math
from dataclasses import dataclass

import numpy as np

from dxcore import Constraints, DesignError, Protocol
from dxcore.units import Floats, Integers
from electrodes.errors.budget import ErrorBudget
from electrodes.errors.simulation import Replay
from electrodes.hardware.splines import Splines
from electrodes.motion.playback import Player
from electrodes.motion.verdict import Start, Verdict, stiffness_along, trace
from electrodes.rig import Rig


@dataclass(frozen=True)
class Extremes:
    """The extreme values during a waveform. Radial figures need a 3D basis."""

    peak_v: float
    headroom_v: float
    peak_slew_v_per_us: float
    closest_distance_um: float
    lowest_radial_frequency_mhz: float | None
    highest_mathieu_a: tuple[float, float]
    off_null_um: float = 0.0


@dataclass(frozen=True)
class Spread:
    """The hot ion's final quanta over the errors that the waveform was made to tolerate."""

    median_quanta: float
    percentile_90_quanta: float
    worst_quanta: float
    cases: int


@dataclass(frozen=True)
class Attempt:
    """One setting that the search tried, and the `obstacle` that it met, if any.

    `duration_us` is None if no protocol was designed, and `quanta` if none was played.
    """

    constraints: Constraints
    duration_us: float | None
    quanta: float | None
    obstacle: DesignError | None = None


@dataclass(frozen=True, eq=False)
class Waveform:
    """`codes` is [sample, channel]. The ions start and end near `rest_positions_um` on the axis,
    with the axial `rest_frequencies_mhz`. Any transport from there takes `ramp_us` each way.

    `as_asked` says that the search kept every default, and would have if it were free to change the
    outer distance. `attempts` is all that it tried, this waveform last. A DAC that plays
    `splines` is given those, and makes the codes of them.
    """

    rig: Rig
    protocol: Protocol
    codes: Integers
    rest_positions_um: tuple[float, float]
    protocol_start_us: float
    ramp_us: float
    verdict: Verdict
    spread: Spread | None
    extremes: Extremes
    budget: ErrorBudget
    warnings: list[str]
    as_asked: bool = True
    attempts: tuple[Attempt, ...] = ()
    splines: Splines | None = None
    rest_frequencies_mhz: tuple[float, float] | None = None

    @property
    def volts(self) -> Floats:
        """Exactly what the codes put out, [sample, channel]."""
        return self.rig.hardware.volts(self.codes)

    @property
    def replay(self) -> Replay:
        """The codes and their rig, ready to be played under errors."""
        frequency = self.protocol.constraints.axial_frequency_mhz
        return Replay(self.rig, self.codes, self.rest_positions_um, frequency)

    @property
    def duration_us(self) -> float:
        return len(self.codes) * self.rig.hardware.dac.period_ns / 1000


def extremes(rig: Rig, player: Player, codes: Integers, initial_quanta: float) -> Extremes:
    trajectory = trace(player, codes, player.rig.conditions, Start(initial_quanta))
    count, volts = len(trajectory.time_us), rig.hardware.volts(codes)
    low, high = rig.hardware.volt_range
    places = trajectory.position_um.reshape(count, 6)
    stiffness = stiffness_along(rig, rig.conditions, trajectory.line_v, trajectory.position_um)
    blocks = np.stack([stiffness[:, 1:3, 1:3], stiffness[:, 4:, 4:]], axis=1)
    squares = np.linalg.eigvalsh(blocks) / rig.masses[:, None]  # [time, ion, radial mode]
    lighter = (rig.secular_omegas / rig.radial_omegas)[:, None] ** 2
    lowest = math.sqrt(max((squares * lighter).min(), 0.0)) / (2 * math.pi)
    hot_a, coolant_a = 4 * (squares.max(axis=(0, 2)) - rig.radial_omegas**2) / rig.rf.omega**2
    return Extremes(
        peak_v=float(np.abs(volts).max()),
        headroom_v=float(np.minimum(volts - low, high - volts).min()),
        peak_slew_v_per_us=float(np.abs(np.diff(volts, axis=0)).max() / rig.hardware.period_us),
        closest_distance_um=float(np.min(places[:, 3] - places[:, 0])),
        lowest_radial_frequency_mhz=None if rig.basis.axial_only else lowest,
        highest_mathieu_a=(float(hot_a), float(coolant_a)),
        off_null_um=float(np.linalg.norm(trajectory.position_um[..., 1:], axis=2).max()),
    )
