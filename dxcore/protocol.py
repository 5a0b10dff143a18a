"""A designed protocol: the wells over time, and what they do to two ions."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from dxcore.constraints import Constraints
from dxcore.motion import PHASES, Disturbance, final_amplitudes, hot_starts, quanta_of
from dxcore.units import N_PER_M, N_PER_M3, NEWTON, Floats
from dxcore.wells import Wells


@dataclass(frozen=True, eq=False)
class Protocol:
    """alpha(t), beta(t) and gamma(t) of V(x) = gamma x + alpha x^2 + beta x^4, at `time_us`.

    V is the energy of one elementary charge.
    """

    constraints: Constraints
    method: str
    duration_us: float
    parameters: dict[str, float]
    wells: Wells

    @property
    def time_us(self) -> Floats:
        return np.linspace(0, self.duration_us, len(self.wells.distance))

    @property
    def alpha_n_per_m(self) -> Floats:
        return self.wells.alpha / N_PER_M

    @property
    def beta_n_per_m3(self) -> Floats:
        return self.wells.beta / N_PER_M3

    @property
    def gamma_n(self) -> Floats:
        return self.constraints.direction * self.wells.gamma / NEWTON + 0.0

    @property
    def distance_um(self) -> Floats:
        return self.wells.distance

    @property
    def motional_cycles(self) -> float:
        return self.duration_us * self.constraints.axial_frequency_mhz

    def wells_at(self, time_us: Floats) -> Wells:
        """The wells at any times; before the start and after the end they stand still."""
        nodes = np.stack([self.wells.distance, self.wells.centre, self.wells.beta])
        spline = CubicSpline(self.time_us, nodes, axis=1)
        distance, centre, beta = spline(np.clip(time_us, 0, self.duration_us))
        return Wells(distance, centre, beta, self.wells.charges)

    def final_quanta(
        self, initial_quanta: float = 10.0, stray_field_v_per_m: float = 0.0, phases: int = PHASES
    ) -> tuple[float, float]:
        """The hot ion's and the coolant's final energy, averaged over the hot ion's phase."""
        hot, coolant = self.quanta_by_phase(initial_quanta, stray_field_v_per_m, phases).mean(0)
        return float(hot), float(coolant)

    def quanta_by_phase(
        self, initial_quanta: float = 10.0, stray_field_v_per_m: float = 0.0, phases: int = PHASES
    ) -> Floats:
        """Final energies [phase, ion] for evenly spaced phases, the first being all kinetic."""
        amplitudes = final_amplitudes(
            self.constraints,
            self.wells.batch(),
            self.duration_us,
            hot_starts(initial_quanta, phases),
            (Disturbance(self.constraints.direction * stray_field_v_per_m),),
        )
        return quanta_of(amplitudes[0, 0])
