"""Play finished codes again, under errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dxcore.errors import require_between
from dxcore.units import Floats, Integers
from electrodes.conditions import Conditions
from electrodes.errors.kinds import Errors, conditions_with, kind_named
from electrodes.motion.playback import WAIT_US, Player
from electrodes.motion.verdict import Start, Trajectory, Verdict, judge, trace
from electrodes.rig import Rig


@dataclass(frozen=True, eq=False)
class Scenario:
    """How the ions start, and how the lab differs from its description, for a `Replay`.

    Args:
        initial_quanta: The hot ion's axial energy.
        field_v_per_m: An unknown field along x, y and z. It and the next four add to `errors`.
        gain_error: A fraction: one for all channels, or [channel].
        offset_error_v: One for all channels, or [channel].
        cutoff_error: A fraction, of all filters' cutoff frequencies.
        rf_error: A fraction, of the rf amplitude.
        first_phase: The first of the hot ion's evenly spaced phases, in radians.
        coolant_quanta: The coolant's energy, at phases of its own.
        errors: Sizes by their names in `ERROR_KINDS`, in each kind's unit. A size is an array of
            the kind's shape, a mapping from electrodes to their channels' sizes, or one number. For
            a kind with many parts, one number is their rms.
        seed: For drawing such parts.
        wait_us: How long after the last period the energies are taken.
    """

    initial_quanta: float = 10.0
    field_v_per_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    gain_error: float | Floats = 0.0
    offset_error_v: float | Floats = 0.0
    cutoff_error: float = 0.0
    rf_error: float = 0.0
    first_phase: float = 0.0
    coolant_quanta: float = 0.0
    errors: Mapping[str, ArrayLike | Mapping[str, float]] = field(default_factory=dict)
    seed: int = 0
    wait_us: float = WAIT_US

    def _start(self) -> Start:
        for name in ("initial_quanta", "coolant_quanta"):
            require_between(name, getattr(self, name), 0, np.inf)
        return Start(self.initial_quanta, self.coolant_quanta, self.first_phase)

    def _conditions(self, rig: Rig) -> Conditions:
        x, y, z = self.field_v_per_m
        short: Errors = {
            "stray_field_v_per_m": x,
            "transverse_field_y_v_per_m": y,
            "transverse_field_z_v_per_m": z,
            "channel_gain_errors": self.gain_error,
            "channel_offsets_v": self.offset_error_v,
            "cutoff_error": self.cutoff_error,
            "rf_amplitude_error": self.rf_error,
        }
        named = {name: self._sizes(rig, name, size) for name, size in self.errors.items()}
        return conditions_with(rig, named, conditions_with(rig, short))

    def _sizes(self, rig: Rig, name: str, size: ArrayLike | Mapping[str, float]) -> ArrayLike:
        kind = kind_named(name)
        if isinstance(size, Mapping):
            return rig.per_channel(size, name)
        if kind.parts and not np.ndim(size) and size:
            random = np.random.default_rng([self.seed, *name.encode()])
            return np.multiply(size, random.normal(size=kind.shape(rig)))
        return size


@dataclass(frozen=True, eq=False)
class Replay:
    """Codes [sample, channel] on a rig, with the ions starting near `rest_positions_um`.

    An error that the rig cannot have, such as a cutoff error without a filter, is refused.
    """

    rig: Rig
    codes: Integers
    rest_positions_um: tuple[float, float]
    axial_frequency_mhz: float

    def verdict(self, scenario: Scenario) -> Verdict:
        return judge(
            self._player(scenario), self.codes, scenario._conditions(self.rig), scenario._start()
        )

    def trajectory(self, scenario: Scenario) -> Trajectory:
        found = trace(
            self._player(scenario), self.codes, scenario._conditions(self.rig), scenario._start()
        )
        found.position_um[..., 0] = self.rig.basis.frame.outward(found.position_um[..., 0])
        return found

    def hot_quanta(self, scenarios: list[Scenario]) -> list[float]:
        """The hot ion's axial result in many scenarios, quickly: in the pseudopotential."""
        outcomes = (
            self._player(each)
            .coarse()
            .play(self.codes, each._start().trials(each._conditions(self.rig)))
            for each in scenarios
        )
        return [float(outcome.quanta[:, 0, 0].mean()) for outcome in outcomes]

    def _player(self, scenario: Scenario) -> Player:
        require_between("wait_us", scenario.wait_us, 0, 1e6)
        positions = self.rig.basis.frame.inward(self.rest_positions_um)
        player = Player(
            self.rig, positions, 2 * np.pi * self.axial_frequency_mhz, wait_us=scenario.wait_us
        )
        player.check_length(len(self.codes), "wait_us")
        return player
