"""How a waveform starts and ends: in the protocol's own wells, parked, or on the lab's voltages."""

from dataclasses import dataclass

import numpy as np

from dxcore import Constraints, DesignError, Protocol
from dxcore.request import Goal
from electrodes.design.diagnosis import PlaybackMissedError
from electrodes.rig import Rig
from electrodes.voltages.ramps import Ramps, static_rest
from electrodes.voltages.sampling import MappedProtocol, parking_detuning, sample
from electrodes.waveform import Waveform


@dataclass(frozen=True)
class Ends:
    """With `ramps`, the lab's own wells are the ones to `park` in, and are only checked."""

    ramps: Ramps | None = None
    park: bool = False

    def sample(self, rig: Rig, protocol: Protocol, goal: Goal) -> MappedProtocol:
        own = self.park and not self.ramps
        detuning = own * parking_detuning(protocol.constraints, goal)
        return sample(rig, protocol, self.ramps, detuning)

    def check(self, rig: Rig, defaults: Constraints, goal: Goal) -> None:
        """Refuse at once the lab's own wells that no setting could make do with."""
        if self.ramps:
            self.ramps.channel_volts(rig)
        if self.ramps and self.park:
            outer = defaults.outer_distance_um * np.array([-0.5, 0.5])
            (hot, coupling), (_, coolant) = static_rest(rig, self.ramps, outer).axial_rates
            share = 4 * coupling**2 / (4 * coupling**2 + (hot - coolant) ** 2)
            if share * goal.initial_quanta >= goal.target_quanta:
                raise DesignError(
                    "ramps.static_v",
                    f"in these wells {share:.0%} of the energy flows back, so the ions cannot park "
                    "there. Make their frequencies differ by a tenth, or leave `park` out.",
                )

    def check_parked(self, waveform: Waveform) -> None:
        if not self.park or (wait := waveform.budget.wait_us) is None:
            return
        raise PlaybackMissedError(
            "park",
            f"even in detuned wells, the hot ion is above the target again after {wait:.3g} us. "
            "Use a larger outer distance, or raise the target.",
            waveform.verdict.hot_total_quanta,
        )
