"""Play samples on a rig, and see what becomes of the ions.

The lines have settled on the first sample. Each sample is held for one period and passes through
the filter. 1 us after the last period, each ion's energy is taken in its own well under the last
sample, in quanta of that well. The hot ion is at negative x and the coolant starts at rest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dxcore.motion import hot_starts
from dxcore.units import HBAR, V_PER_M, Complexes, Floats
from electrodes.hardware.filters import discretise_all
from electrodes.motion import kernels
from electrodes.motion.forces import statics
from electrodes.rig import Rig
from electrodes.simd import WIDTH

PHASES = WIDTH
SWING = hot_starts(1.0, PHASES)[:, 0]  # the amplitude of one quantum, at each phase
HOLD_US = 1.0
FINE, COARSE = 0.3, 0.6  # radians of the fastest radial motion per step

_AXIAL_RADIANS = 0.1
_NEWTON_STEPS = 60
_LONGEST_NEWTON_UM = 3.0


@dataclass(frozen=True, eq=False)
class Scenario:
    """One way in which the lab differs from its description. Gains and the rest are fractions.

    `gain_error` and `offset_error_v` are one number for all channels, or one for each. Four evenly
    spaced initial phases are played, from `first_phase` on.
    """

    initial_quanta: float = 10.0
    field_v_per_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    gain_error: float | Floats = 0.0
    offset_error_v: float | Floats = 0.0
    cutoff_error: float = 0.0
    rf_error: float = 0.0
    first_phase: float = 0.0
    coolant_quanta: float = 0.0


@dataclass(frozen=True)
class Rest:
    """Both ions at rest under the first sample, in each scenario; NaN where it holds no two ions.

    `position` is [scenario, ion, xyz]. `omega` is [scenario, ion, mode] and `axes` is
    [scenario, ion, xyz, mode], with the axial mode first.
    """

    position: Floats
    omega: Floats
    axes: Floats
    length: Floats  # the amplitude of one quantum


@dataclass(frozen=True)
class Recording:
    """One scenario's motion [3 step + node, 6, phase] and line voltages [step, node, channel]."""

    path: Floats
    drive: Floats


@dataclass(frozen=True)
class Outcome:
    """Final `amplitudes` [scenario, phase, ion, mode] in roots of quanta; NaN for a lost ion.

    `unsettled_v` [scenario, channel] is how far the lines still are from the last sample.
    """

    amplitudes: Complexes
    unsettled_v: Floats
    rest: Rest
    recording: Recording | None

    @property
    def quanta(self) -> Floats:
        """Energies [scenario, ion, mode], averaged over the phase; infinite for a lost ion."""
        return np.nan_to_num((np.abs(self.amplitudes) ** 2).mean(axis=1), nan=np.inf, posinf=np.inf)

    @property
    def hot_quanta(self) -> Floats:
        return self.quanta[:, 0, 0]


class Player:
    """Plays waveforms that start and end with the ions near `positions_um` on the axis."""

    def __init__(
        self, rig: Rig, positions_um: Floats, axial_omega: float, resolution: float = FINE
    ) -> None:
        self.rig, self.positions_um, self.axial_omega = rig, positions_um, axial_omega
        radial = rig.radial_omegas.max() / resolution
        period = rig.hardware.period_us
        self.per_sample = math.ceil(period * max(radial, axial_omega / _AXIAL_RADIANS))
        self.step_us = period / self.per_sample
        self.grid = np.array([rig.basis.x_um[0], rig.basis.x_um[1] - rig.basis.x_um[0]])
        self._systems: dict[float, Floats] = {}

    def coarse(self) -> "Player":
        """The same with longer steps: as good along the axis, a few percent off across it."""
        return Player(self.rig, self.positions_um, self.axial_omega, COARSE)

    def timing(self, samples: int) -> tuple[float, int, int]:
        steps = samples * self.per_sample + round(HOLD_US / self.step_us)
        return self.step_us, self.per_sample, steps

    def system(self, scenario: Scenario) -> Floats:
        error = scenario.cutoff_error
        if error not in self._systems:
            lines = self.rig.hardware.filters
            changed = {line: line.faster_by(error) if error else line for line in set(lines)}
            self._systems[error] = discretise_all(
                [changed[line] for line in lines], self.step_us / 2
            )
        return self._systems[error]

    def pseudo(self, scenario: Scenario) -> Floats:
        return self.rig.pseudo_strengths * (1 + scenario.rf_error) ** 2

    def play(self, volts: Floats, scenarios: Sequence[Scenario], record: bool = False) -> Outcome:
        """Play `volts` [sample, channel] in each scenario. A recording is of the last one."""
        if volts.shape[1:] != (len(self.rig.hardware.channels),):
            raise ValueError(f"volts must be [sample, channel], not {volts.shape}")
        if not np.array_equal(volts[0], volts[-1]):
            raise ValueError("the first and the last sample must be equal")
        rest = self.rest(volts[0], scenarios)
        sizes = np.sqrt([(s.initial_quanta, s.coolant_quanta) for s in scenarios])
        turned = sizes * np.exp([[-1j * s.first_phase] for s in scenarios])
        swing = ((turned * rest.length[..., 0])[..., None] * rest.axes[..., 0])[..., None] * SWING
        # [scenario, position or velocity, ion, xyz, phase]
        ions = np.stack([rest.position[..., None] + swing.real, swing.imag], axis=1)
        ions[:, 1] *= rest.omega[..., 0, None, None]

        timing = self.timing(len(volts))
        kept = timing[2] if record else 0
        recording = Recording(np.zeros((3 * kept, 6, PHASES)), np.zeros((kept, 3, volts.shape[1])))
        unsettled = np.empty((len(scenarios), volts.shape[1]))
        for s, scenario in enumerate(scenarios):
            actual = np.ascontiguousarray(_actual(volts, scenario))
            unsettled[s] = -actual[0] + kernels.advance(
                self.rig.table,
                self.grid,
                actual,
                self.system(scenario),
                self.pseudo(scenario),
                _push(scenario),
                self.rig.masses,
                timing,
                ions[s].reshape(2, 6, PHASES),
                recording.path,
                recording.drive,
            )
        ions[:, 0] -= rest.position[..., None]
        offset, speed = np.einsum("sqixp,sixm->qspim", ions, rest.axes)
        amplitudes = (offset + 1j * (speed / rest.omega[:, None])) * (1 / rest.length[:, None])
        return Outcome(amplitudes, unsettled, rest, recording if record else None)

    def rest(self, volts: Floats, scenarios: Sequence[Scenario]) -> Rest:
        """The ions' equilibrium under constant `volts` [channel], by Newton's method."""
        conditions = (
            np.array([_actual(volts, s) for s in scenarios]),
            np.array([self.pseudo(s) for s in scenarios]),
            np.array([_push(s) for s in scenarios]),
        )
        r = np.zeros((len(scenarios), 6))
        r[:, ::3] = self.positions_um
        for _ in range(_NEWTON_STEPS):
            force, stiffness = statics(self.rig.table, self.grid, *conditions, r)
            lost = ~np.isfinite(stiffness).all(axis=(1, 2))
            stiffness[lost], force[lost] = np.eye(6), 0.0
            move = np.linalg.solve(stiffness + 1e-12 * np.eye(6), force[..., None])[..., 0]
            r += np.clip(move, -_LONGEST_NEWTON_UM, _LONGEST_NEWTON_UM)
            if np.abs(move).max() < 1e-7:
                break
        lost |= (np.abs(move).max(axis=1) > 1e-4) | (np.linalg.eigvalsh(stiffness)[:, 0] <= 0)
        lost |= r[:, 0] >= r[:, 3]
        curvature, axes = np.linalg.eigh(np.stack([stiffness[:, :3, :3], stiffness[:, 3:, 3:]], 1))
        lost |= (np.abs(axes[..., 0, 0]) < 0.7).any(axis=1)  # the softest mode is not axial
        r[lost], curvature[lost] = np.nan, np.nan
        axes *= np.where(axes[..., :1, :] < 0, -1, 1)
        masses = self.rig.masses[:, None]
        omega = np.sqrt(curvature / masses)
        return Rest(r.reshape(-1, 2, 3), omega, axes, np.sqrt(2 * HBAR / (masses * omega)))


def _actual(volts: Floats, scenario: Scenario) -> Floats:
    gain, offset = scenario.gain_error, scenario.offset_error_v
    return volts * (1 + gain) + offset if np.any(gain) or np.any(offset) else volts


def _push(scenario: Scenario) -> tuple[float, float, float]:
    x, y, z = (V_PER_M * field for field in scenario.field_v_per_m)
    return x, y, z
