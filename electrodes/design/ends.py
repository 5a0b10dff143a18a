"""How a waveform starts and ends: in the protocol's own wells, parked, or on the lab's voltages."""

from dataclasses import dataclass

from dxcore import DesignError, Protocol
from dxcore.request import Goal
from electrodes.design.misses import PlaybackMissedError
from electrodes.rig import Rig
from electrodes.voltages.parking import parking_detuning
from electrodes.voltages.ramps import Ramps
from electrodes.voltages.sampling import Samples, sample
from electrodes.waveform import Waveform


@dataclass(frozen=True)
class Ends:
    """With `ramps`, the lab's own wells are the ones to `park` in, and are only checked."""

    ramps: Ramps | None = None
    park: bool = False

    def sample(self, rig: Rig, protocol: Protocol, goal: Goal) -> Samples:
        own = self.park and not self.ramps
        return sample(rig, protocol, self.ramps, own * parking_detuning(protocol.constraints, goal))

    def check_parked(self, waveform: Waveform) -> None:
        if not self.park or (wait := waveform.budget.wait_us) is None:
            return
        if self.ramps:
            raise DesignError(
                "ramps.static_v",
                f"in these wells the energy flows back after {wait:.3g} us, so the ions cannot "
                "park there. Make their frequencies differ by a tenth, or leave `park` out.",
            )
        raise PlaybackMissedError(
            "park",
            f"even in detuned wells, the hot ion is above the target again after {wait:.3g} us. "
            "Use a larger outer distance, or raise the target.",
            waveform.verdict.hot_total_quanta,
        )
