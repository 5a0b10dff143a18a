"""Two ions at rest under constant codes, and how that changes with the lab's errors.

Each such crystal has twelve observables: x, y and z of both ions, two axial modes and four radial
ones. The frequencies are those of the real rf. Their derivatives come from the pseudopotential,
which is close enough to guide a fit.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dxcore.units import V_PER_M, Flags, Floats, Integers
from electrodes.conditions import Conditions
from electrodes.motion.floquet import RfField
from electrodes.motion.forces import statics
from electrodes.motion.rest import find_rest
from electrodes.rig import Rig
from electrodes.trap.basis import nearest_points
from electrodes.trap.taylor import LINEAR, monomial_derivatives

_NUDGE_UM = 1e-3


class Crystals:
    """Two ions under each of `codes` [crystal, channel], at `positions` [crystal, ion, xyz]."""

    def __init__(
        self, rig: Rig, conditions: Conditions, codes: Integers, positions: Floats
    ) -> None:
        self.rig, self.conditions, self.codes = rig, conditions, codes
        self.volts = conditions.chain.converter.forward(codes)
        self.found = np.asarray(np.isfinite(positions).all(axis=(1, 2)))
        stand_in = np.array([[-1.0, 0, 0], [1.0, 0, 0]])
        self.positions = np.where(self.found[:, None, None], positions, stand_in)
        self._points = nearest_points(rig.basis.x_um, self.positions[..., 0])

    @classmethod
    def at_rest(
        cls, rig: Rig, conditions: Conditions, codes: Integers, near_um: Floats
    ) -> "Crystals":
        """Where they come to rest from x = `near_um` [crystal, ion]."""
        volts = conditions.chain.converter.forward(codes)
        rest = find_rest(rig, [conditions] * len(codes), volts, near_um)
        return cls(rig, conditions, codes, rest.position)

    @classmethod
    def as_seen(
        cls, rig: Rig, conditions: Conditions, codes: Integers, near_um: Floats, seen_um: Floats
    ) -> "Crystals":
        """At the rest that is closest to where they were seen, if they were.

        In a lab that is far off, one well may be missing, and both ions then share the other.
        """
        seen_um = np.where(np.isfinite(seen_um), seen_um, near_um)
        both = cls.at_rest(
            rig, conditions, np.vstack([codes, codes]), np.vstack([near_um, np.sort(seen_um)])
        )
        places = np.where(both.found[:, None, None], both.positions, np.nan).reshape(2, -1, 2, 3)
        misses = np.nan_to_num(np.abs(places[..., 0] - seen_um).sum(axis=2), nan=np.inf)
        return cls(rig, conditions, codes, places[misses.argmin(axis=0), np.arange(len(codes))])

    @cached_property
    def forces(self) -> Floats:
        """[crystal, 6], which vanish at rest."""
        return self._statics(self.positions)[0]

    @property
    def is_stable(self) -> Flags:
        """[crystal]: whether both ions stay, in the real rf too."""
        across = np.stack([self.stiffness[:, 1:3, 1:3], self.stiffness[:, 4:, 4:]], axis=1)
        scale = np.full(len(across), self.conditions.rf_scale)
        return self.found & ~self.rig.is_unstable(np.linalg.eigvalsh(across).astype(float), scale)

    @property
    def detuning(self) -> Floats:
        """[crystal]: by how much the hot ion's own well has the higher square of its frequency."""
        compliance = np.linalg.inv(np.stack([self.stiffness[:, :3, :3], self.stiffness[:, 3:, 3:]]))
        hot, coolant = 1 / (compliance[..., 0, 0] * self.rig.masses[:, None])
        return np.asarray(hot - coolant)

    def quick_readings(self) -> Floats:
        """[crystal, 12] in the pseudopotential; NaN where the ions are lost."""
        places = self.positions.swapaxes(1, 2).reshape(-1, 6)
        readings = np.hstack([places, self._modes[0] / (2 * math.pi)])
        return np.where(self.found[:, None], readings, np.nan)

    def readings(self) -> Floats:
        """The same with the real rf's frequencies."""
        readings = self.quick_readings()
        if not self.rig.basis.axial_only:
            field = RfField(self.rig, self.conditions)
            for n in np.flatnonzero(self.found):
                orbit = field.orbit(self.volts[n], self.positions[n])
                readings[n, 6:] = field.frequencies_mhz(orbit) if orbit else np.nan
        return readings

    def change_of_readings(self, other: Conditions) -> Floats:
        """[column, crystal x 12], as `ErrorSpace.about` takes it."""
        shares = self._change(other, self._by_coefficient)
        lighter = 1 - (self.rig.inertia(other) / self.rig.inertia(self.conditions)).ravel()
        omegas, _, shapes = self._modes
        shares[-1, :, 6:] += omegas / (4 * math.pi) * (lighter @ shapes**2)
        return shares.reshape(len(shares), -1)

    def readings_of_patterns(self, columns: slice, patterns: Floats) -> Floats:
        """[column, part, crystal x 12], as `ErrorSpace.about` takes it."""
        volts = np.pad(self.volts, ((0, 0), (0, 2)), constant_values=1.0)[:, columns]
        per_volt = (patterns[self._points] @ self._by_coefficient[:, :, None]).sum(axis=1)
        shares = np.moveaxis(per_volt * volts[..., None, None], 0, 2)
        return shares.reshape(*shares.shape[:2], -1)

    def change_of_forces(self, other: Conditions) -> Floats:
        """[column, crystal x 6], likewise."""
        shares = self._change(other, self._force_by_coefficient)
        return shares.reshape(len(shares), -1)

    @cached_property
    def force_per_volt(self) -> Floats:
        """[crystal, 6, channel]."""
        table = self.conditions.table[self._points, :-2]
        return np.einsum("hict,hitr->hrc", table, self._force_by_coefficient)

    def _change(self, other: Conditions, by_coefficient: Floats) -> Floats:
        own = self.conditions
        if (
            other.table is own.table
            and other.chain.converter is own.chain.converter
            and other.rf_scale == own.rf_scale
            and other.field_v_per_m is own.field_v_per_m
        ):
            return np.zeros((self.codes.shape[1] + 1, *by_coefficient.shape[::3]))
        columns = ((self._potentials(other) - self._own) @ by_coefficient).sum(axis=1)
        columns[:, -2] += columns[:, -1]
        return np.asarray(columns[:, :-1].swapaxes(0, 1))

    @cached_property
    def _own(self) -> Floats:
        return self._potentials(self.conditions)

    def _potentials(self, conditions: Conditions) -> Floats:
        """[crystal, ion, column, term]: each column's energy per charge near each ion."""
        parts = conditions.table[self._points]
        parts[:, :, :-2] *= conditions.chain.converter.forward(self.codes)[:, None, :, None]
        parts[:, :, -2, LINEAR] -= V_PER_M * conditions.field_v_per_m
        parts[:, :, -1] *= self.rig.pseudo(conditions)[:, None]
        return parts

    def _statics(self, positions: Floats) -> Sequence[Floats]:
        c, count = self.conditions, len(positions)
        pseudo, push = (
            np.tile(each, (count, 1)) for each in (self.rig.pseudo(c), V_PER_M * c.field_v_per_m)
        )
        return statics(
            c.table,
            self.rig.grid,
            self.volts,
            self.rig.charges,
            pseudo,
            push,
            positions.reshape(count, 6),
        )

    @cached_property
    def stiffness(self) -> Floats:
        return np.where(self.found[:, None, None], self._statics(self.positions)[1], np.eye(6))

    @cached_property
    def _modes(self) -> tuple[Floats, Floats, Floats]:
        """Angular frequencies [crystal, mode], the motion [crystal, 6, mode], its unit vectors."""
        root = np.sqrt(self.rig.inertia(self.conditions)).ravel()
        squares, shapes = np.linalg.eigh(self.stiffness / np.outer(root, root))
        return np.sqrt(np.abs(squares)), shapes / root[:, None], shapes

    @cached_property
    def _monomials(self) -> tuple[Floats, Floats]:
        origins = self.rig.basis.x_um[self._points][..., None] * [1, 0, 0]
        return monomial_derivatives(self.positions - origins)

    @cached_property
    def _force_by_coefficient(self) -> Floats:
        """[crystal, ion, term, 6]."""
        gradient, charges = self._monomials[0], np.diag(self.rig.charges)
        return np.einsum("hitx,ij->hitjx", -gradient, charges).reshape(*gradient.shape[:3], 6)

    @cached_property
    def _by_coefficient(self) -> Floats:
        """[crystal, ion, term, 12]: a coefficient moves the ions, and changes their stiffness."""
        moved = self._force_by_coefficient @ np.linalg.inv(self.stiffness)[:, None]
        omegas, motion, _ = self._modes
        bends = np.stack(
            [
                self._statics(self.positions + nudge)[1] - self._statics(self.positions - nudge)[1]
                for nudge in _NUDGE_UM * np.eye(6).reshape(6, 2, 3)
            ],
            axis=1,
        ) / (2 * _NUDGE_UM)
        by_move = np.einsum("hjm,hkjl,hlm->hkm", motion, np.nan_to_num(bends), motion)
        own = motion.reshape(-1, 2, 3, 6)
        squares = np.einsum("hixm,hitxy,hiym->hitm", own, self._monomials[1], own, optimize=True)
        squares *= self.rig.charges[:, None, None]
        frequencies = (squares + moved @ by_move[:, None]) / (4 * math.pi * omegas[:, None, None])
        by_axis = moved[..., [0, 3, 1, 4, 2, 5]]
        return np.concatenate([by_axis, frequencies], axis=-1) * self.found[:, None, None, None]
