"""A rich, well-conditioned ansatz: the controls themselves as quintic B-splines.

    d(t)       = d_0 - (d_0 - d_in) sin(pi y(t) / 2)        symmetric in time
    Omega_-^2  = Omega_0-^2 (1 - depth sin^2 w(t))
    shift(t)   = d_in z(t)

Whatever y, w and z are, the ions come no closer than d_in, beta stays within beta_max, and alpha
stays negative. All three start and end at zero, with four vanishing derivatives.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from dxcore.constraints import Constraints
from dxcore.motion import STEPS_PER_RADIAN, node_count
from dxcore.protocol import Protocol
from dxcore.units import COULOMB, Floats
from dxcore.wells import Wells

RAMP_CYCLES = 3.0  # An approach of this length is easy to keep free of excitation.

_DEGREE = 5
_MOST_SOFTENING = 0.3


@dataclass(frozen=True)
class SplineAnsatz:
    """Parameters are the coefficients of y, then of z, then of w.

    The ions approach within `ramp_us`, over `ramp_intervals` knot intervals; `hold_intervals` more
    lie between the ramps. `shifts` and `softenings` count the coefficients of z and w.
    """

    constraints: Constraints
    duration_us: float
    ramp_us: float
    ramp_intervals: int
    hold_intervals: int
    shifts: int = 0
    softenings: int = 0
    steps_per_radian: float = STEPS_PER_RADIAN

    def wells(self, parameters: Floats) -> Wells:
        """The wells [design, node] for `parameters` [design, parameter]."""
        c = self.constraints
        y, z, w = (
            part @ basis for part, basis in zip(self.split(parameters), self._bases, strict=True)
        )
        travel = c.outer_distance_um - c.inner_distance_um
        distance = c.outer_distance_um - travel * np.sin(np.pi / 2 * y)
        softening = self._depth * np.sin(w) ** 2 if self.softenings else 0.0
        return c.wells(distance, softening, c.inner_distance_um * z)

    def protocol(self, method: str, parameters: Floats) -> Protocol:
        named = {
            f"{name}_{index}": float(value)
            for name, part in zip(
                ("approach", "shift", "softening"), self.split(parameters), strict=True
            )
            for index, value in enumerate(part)
        }
        wells = self.wells(parameters[None]).design(0)
        return Protocol(self.constraints, method, self.duration_us, named, wells)

    def split(self, parameters: Floats) -> list[Floats]:
        approaches = len(self._bases[0])
        return np.split(parameters, [approaches, approaches + self.shifts], axis=-1)

    def gentle_approach(self) -> Floats:
        """Coefficients of y for a smooth ramp to just short of the inner distance."""
        time = self._time
        done = np.clip(np.minimum(time, self.duration_us - time) / self.ramp_us, 0, 1)
        smooth = done**3 * (10 - 15 * done + 6 * done**2)
        wanted = 2 / np.pi * np.arcsin(0.998 * smooth)
        return np.asarray(np.linalg.lstsq(self._bases[0].T, wanted)[0])

    def roughness(self, parameters: Floats) -> Floats:
        """Residuals [design, n] that grow with the controls' roughness."""
        y, z, w = self.split(parameters)
        mirrored = np.pad(y, ((0, 0), (2, 0))), y[:, -1:]
        return np.hstack([np.diff(np.hstack(mirrored), 2), z, 0.1 * w])

    @cached_property
    def _time(self) -> Floats:
        nodes = node_count(self.constraints, self.duration_us, self.steps_per_radian)
        return np.linspace(0, self.duration_us, nodes)

    @cached_property
    def _bases(self) -> tuple[Floats, Floats, Floats]:
        """Each control's B-splines [coefficient, node]."""
        end = self.duration_us
        ramp = np.linspace(0, self.ramp_us, self.ramp_intervals + 1)
        hold = np.linspace(self.ramp_us, end - self.ramp_us, self.hold_intervals + 1)[1:]
        approach = self._inside(np.concatenate([ramp, hold, end - ramp[-2::-1]]))
        half = (len(approach) + 1) // 2
        symmetric = (approach + approach[::-1])[:half]
        if len(approach) % 2:
            symmetric[-1] /= 2
        shift, softening = (
            self._inside(np.linspace(0, end, count + _DEGREE + 1))
            for count in (self.shifts, self.softenings)
        )
        return symmetric, shift, softening

    def _inside(self, knots: Floats) -> Floats:
        """The B-splines that lie wholly between the first and the last knot."""
        clamped = np.pad(knots, _DEGREE, mode="edge")
        every = BSpline.design_matrix(self._time, clamped, _DEGREE).toarray().T
        return np.ascontiguousarray(every[_DEGREE:-_DEGREE])

    @cached_property
    def _depth(self) -> float:
        """The most softening that leaves alpha negative at the inner distance."""
        c = self.constraints
        merged = c.com_square_with(sum(c.charges) * COULOMB / c.inner_distance_um**5)
        return min(_MOST_SOFTENING, 0.9 * (1 - merged / c.com_square))


def sketch(constraints: Constraints) -> Protocol:
    """A gentle approach and return, not optimised: a quick test of what hardware can follow."""
    ramp = RAMP_CYCLES * constraints.ramp_stretch / constraints.axial_frequency_mhz
    duration = 2 * ramp + constraints.exchange_time_us(constraints.inner_distance_um)
    ansatz = SplineAnsatz(constraints, duration, ramp, 9, 4)
    return ansatz.protocol("sketch", ansatz.gentle_approach())
