"""How each kind of error changes the conditions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dxcore.units import V_PER_M, Floats
from electrodes.conditions import Conditions
from electrodes.hardware.filters import LineFilter
from electrodes.rig import Rig
from electrodes.trap import distortions

Action = Callable[[Rig, Conditions, Floats], Conditions]

_CHANNELS, _STATIC, _DC = slice(-2), -2, slice(-1)  # among the table's columns


def uniform_field(axis: int) -> Action:
    def act(rig: Rig, c: Conditions, size: Floats) -> Conditions:
        return replace(c, field_v_per_m=c.field_v_per_m + size * np.diag(rig.axes)[axis])

    return act


def rf_amplitude(_: Rig, c: Conditions, size: Floats) -> Conditions:
    return replace(c, rf_scale=c.rf_scale * (1 + float(size)))


def scaling(stage: str, setting: str) -> Action:
    """By a fraction, of one setting of one stage of the chain."""
    return lambda _, c, size: _with_setting(c, stage, setting, lambda old: old * (1 + size))


def adding(stage: str, setting: str) -> Action:
    return lambda _, c, size: _with_setting(c, stage, setting, lambda old: old + size)


def poles(_: Rig, c: Conditions, sizes: Floats) -> Conditions:
    def moved(lines: tuple[LineFilter, ...]) -> tuple[LineFilter, ...]:
        return tuple(line.with_pole_errors(own) for line, own in zip(lines, sizes, strict=True))

    return _with_setting(c, "filters", "lines", moved)


def vacuum_poles(rig: Rig, c: Conditions, sizes: Floats) -> Conditions:
    lines = c.chain.filters.lines
    padded = np.zeros((len(lines), max(len(line.poles) for line in lines)))
    for row, line, own in zip(padded, lines, sizes, strict=True):
        row[len(line.probed.poles) : len(line.poles)] = own[: line.vacuum_poles]
    return poles(rig, c, padded)


def field_gradient(rig: Rig, c: Conditions, size: Floats) -> Conditions:
    return _with_table(c, _STATIC, V_PER_M * size * distortions.field_gradient(rig.basis.x_um))


def electrode_shapes(rig: Rig, c: Conditions, sizes: Floats) -> Conditions:
    return _with_table(c, _CHANNELS, (sizes[:, None] @ rig.shape_errors)[:, :, 0])


def patch_potential(rig: Rig, c: Conditions, sizes: Floats) -> Conditions:
    return _with_table(c, _STATIC, rig.patch_potentials @ (1e-3 * sizes))


def fit_of_channels(rig: Rig, c: Conditions, weights: Floats) -> Conditions:
    errors = rig.fit_errors
    return _with_table(c, _CHANNELS, (errors.sizes[:-1, None] * weights) @ errors.shapes)


def fit_of_background(rig: Rig, c: Conditions, weights: Floats) -> Conditions:
    return _with_table(c, _STATIC, (rig.fit_errors.sizes[-1] * weights) @ rig.fit_errors.shapes)


def rf_null(rig: Rig, c: Conditions, sizes: Floats) -> Conditions:
    """Positions are measured from the null, so all other potentials shift the opposite way."""
    slopes = [distortions.derivative(rig.table[:, _DC], axis, rig.grid[1]) for axis in "yz"]
    return _with_table(c, _DC, np.tensordot(sizes, slopes, 1))


def _with_setting(c: Conditions, stage: str, name: str, new: Callable[[Any], Any]) -> Conditions:
    own = getattr(c.chain, stage)
    changed = replace(own, **{name: new(getattr(own, name))})
    return replace(c, chain=replace(c.chain, **{stage: changed}))


def _with_table(c: Conditions, columns: slice | int, change: Floats) -> Conditions:
    table = c.table.copy()
    table[:, columns] += change
    return replace(c, table=table)
