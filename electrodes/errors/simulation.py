"""Play finished codes again, under errors."""

from dataclasses import dataclass

import numpy as np

from dxcore import DesignError
from dxcore.units import Integers
from electrodes.motion.playback import Player, Scenario
from electrodes.motion.verdict import Trajectory, Verdict, judge, trace
from electrodes.rig import Rig


@dataclass(frozen=True, eq=False)
class Replay:
    """Codes [sample, channel] on a rig, with the ions starting near `rest_positions_um`."""

    rig: Rig
    codes: Integers
    rest_positions_um: tuple[float, float]
    axial_frequency_mhz: float

    def verdict(self, scenario: Scenario) -> Verdict:
        return judge(self._player(scenario), self.rig.hardware.volts(self.codes), scenario)

    def trajectory(self, scenario: Scenario) -> Trajectory:
        return trace(self._player(scenario), self.rig.hardware.volts(self.codes), scenario)

    def hot_quanta(self, scenarios: list[Scenario]) -> list[float]:
        """The hot ion's axial result in many scenarios; infinite where an ion is lost."""
        player = self._player(Scenario()).coarse()
        return player.play(self.rig.hardware.volts(self.codes), scenarios).hot_quanta.tolist()

    def _player(self, scenario: Scenario) -> Player:
        if self.rig.basis.axial_only and (any(scenario.field_v_per_m[1:]) or scenario.rf_error):
            raise DesignError(
                "transverse_field_v_per_m",
                "this trap is known on its axis only, so transverse fields and rf errors cannot be "
                "played. Leave them out.",
            )
        if scenario.cutoff_error and not any(line.poles for line in self.rig.hardware.filters):
            raise DesignError(
                "cutoff_error", "this waveform has no filter, so it would be ignored. Leave it out."
            )
        return Player(
            self.rig, np.array(self.rest_positions_um), 2 * np.pi * self.axial_frequency_mhz
        )
