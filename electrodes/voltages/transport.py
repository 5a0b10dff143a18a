"""Transport between the wells in which the ions rest and the outer wells of a protocol.

Each ion's path is the protocol's plus an offset that fades out, and that overlaps the protocol's
own approach, so that the ion never stops. Two exact solutions leave it no excitation at any speed:

    the field at the ion supplies its acceleration:       -V'(x) = (m / q) x''
    its frequency follows the Ermakov equation:          omega^2 = omega_0^2 / rho^4 - rho'' / rho

where rho goes smoothly from 1 to sqrt(omega_0 / omega_1). The way back mirrors the way there.
"""

from dataclasses import dataclass

import numpy as np

from dxcore import Protocol
from dxcore.units import COULOMB, Floats
from electrodes.rig import Rig
from electrodes.voltages.mapping import OutOfReachError

# An ion accelerates for this share of its time, cruises, and slows down likewise. Errors of the
# electrodes excite it far more as its top speed rises, and this keeps that speed near the mean.
_ACCELERATING = 1 / 3
TOP_OVER_MEAN_SPEED = 1 / (1 - _ACCELERATING)
_LOST_COUPLING = 0.005  # The overlap may cost the swap this share, which the refinement restores.
_FREEING = 0.2  # Over this share of the time at either end, the voltages are freed for smoothing.
_SMOOTHING = 0.35  # They are smoothed over this share of the time for one length scale of the way.
_MOST_OVERLAP = (0.5, 0.4)  # It is within these shares of the transport and of the protocol.


class TransportError(OutOfReachError):
    """The ions cannot be carried between their resting wells and the protocol."""


@dataclass(frozen=True)
class SampledWells:
    """Each ion's position and the trap's curvature there, both [ion, sample]."""

    positions: Floats
    curvatures: Floats


@dataclass(frozen=True)
class RestingWells:
    """Where both ions rest, and each one's angular frequency. Given `volts` make exactly those."""

    positions: Floats
    omegas: Floats
    volts: Floats | None = None

    def curvatures(self, rig: Rig) -> Floats:
        return rig.masses_per_charge * self.omegas**2 - coulomb_curvatures(rig, self.positions)


@dataclass(frozen=True)
class Transport:
    """From `start`, it takes `duration_us` until the protocol begins and `overlap_us` more."""

    start: RestingWells
    end: RestingWells
    duration_us: float
    overlap_us: float

    @classmethod
    def into(
        cls, protocol: Protocol, start: RestingWells, end: RestingWells, duration_us: float
    ) -> "Transport":
        """With the longest overlap that hardly keeps the ions apart while they swap."""
        time, distance = protocol.time_us, protocol.distance_um
        longest = np.multiply(_MOST_OVERLAP, [duration_us, protocol.duration_us]).min()
        overlaps = np.linspace(0, longest, 40)[:, None]
        left = 1 - _progress((time + duration_us) / (duration_us + overlaps))[0]
        offset = np.abs(start.positions - end.positions).sum()
        lost = 2 * 3 * offset * left @ distance**-4 / np.sum(distance**-3)  # both ways
        return cls(start, end, duration_us, float(overlaps[lost <= _LOST_COUPLING][-1, 0]))

    def added_to(
        self, rig: Rig, wells: SampledWells, inside_us: Floats
    ) -> tuple[SampledWells, Floats]:
        """The protocol's `wells` with the transport, and the ions' accelerations [ion, sample].

        `inside_us` is each sample's time from the nearer end of the protocol, toward its middle.
        The frequencies change in the first half, so that the ions arrive in resonance.
        """
        start, end, whole_us = self.start, self.end, self.duration_us + self.overlap_us
        travelled, bend = _progress(self._share(inside_us))
        offsets = (start.positions - end.positions)[:, None]
        retuned, retuning = _progress(2 * self._share(inside_us))
        stretch = (np.sqrt(start.omegas / end.omegas) - 1)[:, None]
        rho = 1 + stretch * retuned
        squares = (
            start.omegas[:, None] ** 2 / rho**4 - stretch * retuning * (2 / whole_us) ** 2 / rho
        )
        stiffer = rig.masses_per_charge[:, None] * (squares - end.omegas[:, None] ** 2)
        outer, resting = (coulomb_curvatures(rig, each.positions) for each in (end, start))
        moved = SampledWells(
            wells.positions + offsets * (1 - travelled),
            wells.curvatures + stiffer + np.outer(outer - resting, 1 - travelled),
        )
        return moved, -offsets * bend / whole_us**2

    def share_of_start(self, inside_us: Floats) -> Floats:
        """How much of the start's own voltages is left at each sample."""
        return 1 - _progress(2 * self._share(inside_us))[0]

    def freedom(self, inside_us: Floats) -> Floats:
        """How far each sample's voltages may depart from the least: not at either end."""
        share = self._share(inside_us)
        return eased(np.minimum(share, 1 - share) / _FREEING)

    def smoothing_us(self, length_um: float) -> float:
        """The time within which voltages should not change abruptly."""
        lengths = np.abs(self.start.positions - self.end.positions).max() / length_um
        return float((self.duration_us + self.overlap_us) * _SMOOTHING / max(lengths, 2.0))

    def _share(self, inside_us: Floats) -> Floats:
        return (inside_us + self.duration_us) / (self.duration_us + self.overlap_us)


def coulomb_curvatures(rig: Rig, positions: Floats) -> Floats:
    """What the other ion adds to the curvature at each."""
    return np.asarray(2 * COULOMB * rig.charges[::-1] / (positions[1] - positions[0]) ** 3)


def _progress(time: Floats) -> tuple[Floats, Floats]:
    """From 0 to 1 as the time does, at a speed that is `eased` in and out; and the acceleration.

    With a rougher one, a filter of third order could not be compensated at the first sample.
    """
    rising, falling = (np.clip(each / _ACCELERATING, 0, 1) for each in (time, 1 - time))
    before, after = (w**5 * (7 - 14 * w + 10 * w**2 - 2.5 * w**3) for w in (rising, falling))
    cruising = np.clip(time - _ACCELERATING, 0, 1 - 2 * _ACCELERATING)
    speeding, slowing = (140 * (w * (1 - w)) ** 3 for w in (rising, falling))
    return (
        TOP_OVER_MEAN_SPEED * (_ACCELERATING * (before + 0.5 - after) + cruising),
        TOP_OVER_MEAN_SPEED * (speeding - slowing) / _ACCELERATING,
    )


def eased(done: Floats) -> Floats:
    """From 0 to 1, with three vanishing derivatives at both ends."""
    done = np.clip(done, 0, 1)
    return np.asarray(done**4 * (35 - 84 * done + 70 * done**2 - 20 * done**3))
