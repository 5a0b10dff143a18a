"""How each kind of error changes the conditions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dxcore.units import V_PER_M, Floats
from electrodes.conditions import Conditions
from electrodes.hardware.filters import LineFilter
from electrodes.rig import Rig
from electrodes.trap import distortions

Action = Callable[[Rig, Conditions, Floats], Conditions]

_CHANNELS, _STATIC, _DC = slice(-2), slice(-2, -1), slice(-1)  # among the table's columns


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


@dataclass(frozen=True)
class InTable:
    """An error that adds patterns to some `columns` of the table, each in proportion to its size.

    `patterns` gives them as [point, column or 1, part, term], and `scales` a factor for each
    column. Being linear, all its parts have their derivatives from one product.
    """

    columns: slice
    patterns: Callable[[Rig], Floats]
    scales: Callable[[Rig], Floats | float] = lambda rig: 1.0

    def __call__(self, rig: Rig, c: Conditions, sizes: Floats) -> Conditions:
        patterns, table = self.patterns(rig), c.table.copy()
        weights = sizes.reshape(-1, 1, patterns.shape[2]) * np.reshape(self.scales(rig), (-1, 1, 1))
        table[:, self.columns] += (weights @ patterns)[:, :, 0]
        return replace(c, table=table)


field_gradient = InTable(
    _STATIC,
    lambda rig: distortions.field_gradient(rig.basis.x_um)[:, None, None],
    lambda rig: V_PER_M,
)
electrode_shapes = InTable(_CHANNELS, lambda rig: rig.shape_errors)
patch_potential = InTable(_STATIC, lambda rig: rig.patch_potentials[:, None], lambda rig: 1e-3)
fit_of_channels = InTable(
    _CHANNELS, lambda rig: rig.fit_errors.shapes[:, None], lambda rig: rig.fit_errors.sizes[:-1]
)
fit_of_background = InTable(
    _STATIC, lambda rig: rig.fit_errors.shapes[:, None], lambda rig: rig.fit_errors.sizes[-1]
)
rf_null = InTable(_DC, lambda rig: rig.null_errors)


def _with_setting(c: Conditions, stage: str, name: str, new: Callable[[Any], Any]) -> Conditions:
    own = getattr(c.chain, stage)
    changed = replace(own, **{name: new(getattr(own, name))})
    return replace(c, chain=replace(c.chain, **{stage: changed}))
