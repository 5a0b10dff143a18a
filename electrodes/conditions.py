"""What really acts on the ions. A rig describes one set of conditions, and errors change it."""

from dataclasses import dataclass, replace

from dxcore.units import Floats
from electrodes.hardware.chain import Chain


@dataclass(frozen=True, eq=False)
class Conditions:
    """`table` is the potential energy [point, column, term]: per volt on each channel, then of all
    that is static, then |grad phi_rf|^2. `field_v_per_m` [xyz] is a uniform field on top of it, and
    `rf_scale` multiplies the rf amplitude.
    """

    table: Floats
    chain: Chain
    field_v_per_m: Floats
    rf_scale: float = 1.0

    def at_each_clock_phase(self) -> list["Conditions"]:
        """No user can choose at which phase of its latch a DAC starts, so all of them count."""
        chains = self.chain.at_each_clock_phase
        return [replace(self, chain=chain) for chain in chains] if len(chains) > 1 else [self]
