"""Two ions at rest under constant voltages, and each one's modes in its own well."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dxcore.units import HBAR, V_PER_M, Floats
from electrodes.conditions import Conditions
from electrodes.motion.forces import statics
from electrodes.rig import Rig

_NEWTON_STEPS = 60
_LONGEST_NEWTON_UM = 3.0  # This is well short of the barrier between two wells.
_LEAST_AXIAL = 0.7  # A softest mode that is tilted by more than 45 degrees is not axial.


@dataclass(frozen=True)
class Rest:
    """Every array starts with [case], and is NaN where the voltages hold no two ions.

    `position` is [ion, xyz] and `stiffness` [6, 6]. `omega` is [ion, mode], the axial mode first,
    and `swing` [ion, xyz, mode] is the displacement of one quantum. `inertia` is [ion, xyz].
    """

    position: Floats
    stiffness: Floats
    omega: Floats
    swing: Floats
    inertia: Floats

    @classmethod
    def of_cases(cls, cases: Sequence[tuple["Rest", int]]) -> "Rest":
        """From one case each of several others."""
        return cls(*(np.stack([getattr(r, f.name)[n] for r, n in cases]) for f in fields(cls)))

    @property
    def gauge(self) -> Floats:
        """[case, ion, xyz, mode]: times a displacement, it gives each mode's roots of quanta."""
        return self.inertia[..., None] * self.swing * self.omega[:, :, None] / (2 * HBAR)

    @property
    def axial_rates(self) -> Floats:
        """In the first case: [[omega, g], [g, omega]], with the coupling g of both axial modes."""
        hot, coolant = self.swing[0, :, :, 0]
        coupling = hot @ self.stiffness[0, :3, 3:] @ coolant / (4 * HBAR)
        return np.asarray(np.diag(self.omega[0, :, 0]) + coupling * (1 - np.eye(2)))

    def shift(self, case: int, rig: Rig, conditions: Conditions, volts: Floats) -> Floats:
        """[ion, xyz]: how far slightly different `volts` [channel] move the ions of one case."""
        if not np.isfinite(position := self.position[case].reshape(1, 6)).all():
            return np.zeros((2, 3))
        pseudo, push = rig.pseudo(conditions)[None], V_PER_M * conditions.field_v_per_m[None]
        force, _ = statics(
            conditions.table, rig.grid, volts[None], rig.charges, pseudo, push, position
        )
        return np.linalg.solve(self.stiffness[case], force[0]).reshape(2, 3)

    def shift_per_volt(self, rig: Rig) -> Floats:
        """In the first case: the hot ion's axial shift, in roots of quanta, per volt [channel]."""
        if not np.isfinite(self.position[0]).all():
            return np.full(len(rig.hardware.channels), np.nan)
        slope = rig.matrices(self.position[:1, :, 0], ((1, 0, 0),))[0][0, 0, 0]
        return np.asarray(
            slope * self.gauge[0, 0, 0, 0] / (rig.masses_per_charge[0] * self.omega[0, 0, 0] ** 2)
        )

    def drive_per_volt(self, rig: Rig) -> Floats:
        """In the first case: how far a volt [channel] shifts the hot ion's axial mode, in roots of
        quanta. That mode is tilted, so unlike `shift_per_volt` this has the transverse fields too.
        """
        if not np.isfinite(self.position[0]).all():
            return np.full(len(rig.hardware.channels), np.nan)
        slopes = rig.matrices(self.position[:1, :, 0], ((1, 0, 0), (0, 1, 0), (0, 0, 1)))[0][0, 0]
        along = self.swing[0, 0, :, 0] @ slopes
        return np.asarray(rig.charges[0] * along / (2 * HBAR * self.omega[0, 0, 0]))


def find_rest(rig: Rig, cases: Sequence[Conditions], volts: Floats, guess_um: Floats) -> Rest:
    """Under `volts` [case, channel], by Newton's method from x = `guess_um` [..., ion]."""
    pseudo = np.array([rig.pseudo(case) for case in cases])
    push = V_PER_M * np.array([case.field_v_per_m for case in cases])
    alike: dict[int, list[int]] = {}
    for number, case in enumerate(cases):
        alike.setdefault(id(case.table), []).append(number)
    r, force = np.zeros((2, len(cases), 6))
    r[:, ::3], stiffness = guess_um, np.empty((len(cases), 6, 6))
    for _ in range(_NEWTON_STEPS):
        for these in alike.values():
            table = cases[these[0]].table
            force[these], stiffness[these] = statics(
                table, rig.grid, volts[these], rig.charges, pseudo[these], push[these], r[these]
            )
        lost = ~np.isfinite(stiffness).all(axis=(1, 2))
        stiffness[lost], force[lost] = np.eye(6), 0.0
        move = np.linalg.solve(stiffness + 1e-12 * np.eye(6), force[..., None])[..., 0]
        r += np.clip(move, -_LONGEST_NEWTON_UM, _LONGEST_NEWTON_UM)
        if np.abs(move).max() < 1e-7:
            break
    lost |= (np.abs(move).max(axis=1) > 1e-4) | (np.linalg.eigvalsh(stiffness)[:, 0] <= 0)
    lost |= r[:, 0] >= r[:, 3]

    inertia = np.array([rig.inertia(case) for case in cases])
    root = np.sqrt(inertia)[..., None]
    own = np.stack([stiffness[:, :3, :3], stiffness[:, 3:, 3:]], axis=1)
    squares, axes = np.linalg.eigh(own / (root * root.swapaxes(2, 3)))
    lost |= (np.abs(axes[..., 0, 0]) < _LEAST_AXIAL).any(axis=1)
    r[lost], squares[lost], stiffness[lost] = np.nan, np.nan, np.nan
    axes *= np.where(axes[..., :1, :] < 0, -1, 1)
    omega = np.sqrt(squares)
    swing = axes / root * np.sqrt(2 * HBAR / omega)[:, :, None]
    return Rest(r.reshape(-1, 2, 3), stiffness, omega, swing, inertia)
