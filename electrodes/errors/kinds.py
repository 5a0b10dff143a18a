"""The table of the ways in which a lab differs from its description.

The budget, the ensembles, simulations and calibration all derive from it, so a new kind of error is
one row. A set of errors maps each kind's name to its size: a number, or an array of its `shape`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.conditions import Conditions
from electrodes.rig import Rig

Errors = Mapping[str, ArrayLike]
Action = Callable[[Rig, Conditions, Floats], Conditions]


@dataclass(frozen=True)
class ErrorKind:
    """One kind of error, whose sizes are in `unit`; a fraction has the unit "".

    It has a size for each channel if `per_channel`, and as many more as `parts` says. A kind with
    a single size is drawn evenly within a bound, and any other from a normal distribution.

    `typical` is what a careful lab has before it calibrates, and `best` is about the least that any
    can hold; both are rms, and estimates. The budget looks up to `largest`, and where the result
    has `lobes`, also for a smaller error that misses. `obstacle` says why a rig cannot have it.
    """

    name: str
    description: str
    unit: str
    act: Action
    typical: float
    best: float
    largest: float
    per_channel: bool = False
    parts: Callable[[Rig], int] | None = None
    lobes: bool = False
    obstacle: Callable[[Rig], str | None] = lambda rig: None

    @property
    def bounded(self) -> bool:
        return not self.per_channel and self.parts is None

    def shape(self, rig: Rig) -> tuple[int, ...]:
        channels = (len(rig.hardware.channels),) if self.per_channel else ()
        return (*channels, self.parts(rig)) if self.parts else channels


def conditions_with(rig: Rig, errors: Errors, conditions: Conditions | None = None) -> Conditions:
    """The rig's conditions, or others of it, with these errors. Refuses any that cannot act."""
    conditions = conditions or rig.conditions
    for name, size in errors.items():
        kind, sizes = kind_named(name), np.asarray(size, float)
        if sizes.any():
            if obstacle := kind.obstacle(rig):
                raise DesignError(name, f"{obstacle}, so it would be ignored. Leave it out.")
            if sizes.shape not in ((), kind.shape(rig)):
                raise DesignError(name, f"give one size, or {kind.shape(rig)}, not {sizes.shape}.")
            conditions = kind.act(rig, conditions, np.broadcast_to(sizes, kind.shape(rig)))
    return conditions


def kind_named(name: str) -> ErrorKind:
    if name not in ERROR_KINDS:
        raise DesignError(name[:64], f"it is none of the errors {', '.join(ERROR_KINDS)}.")
    return ERROR_KINDS[name]


def kinds_of(rig: Rig) -> list[ErrorKind]:
    """Those that this rig can have."""
    return [kind for kind in ERROR_KINDS.values() if not kind.obstacle(rig)]


def _field(axis: int) -> Action:
    return lambda _, c, size: replace(c, field_v_per_m=c.field_v_per_m + size * np.eye(3)[axis])


def _rf_amplitude(_: Rig, c: Conditions, size: Floats) -> Conditions:
    return replace(c, rf_scale=c.rf_scale * (1 + float(size)))


def _of_stage(stage: str, setting: str, combine: Callable[[Any, Floats], Any]) -> Action:
    """An error that changes one setting of one stage of the chain."""

    def act(_: Rig, c: Conditions, size: Floats) -> Conditions:
        own = getattr(c.chain, stage)
        changed = replace(own, **{setting: combine(getattr(own, setting), size)})
        return replace(c, chain=replace(c.chain, **{stage: changed}))

    return act


def _scaled(setting: Floats, fraction: Floats) -> Floats:
    return setting * (1 + fraction)


def _needs_3d(rig: Rig) -> str | None:
    return "this trap is known on its axis only" if rig.basis.axial_only else None


def _needs_filter(rig: Rig) -> str | None:
    return None if any(line.poles for line in rig.hardware.filters) else "there is no filter"


ERROR_KINDS = {
    kind.name: kind
    for kind in (
        ErrorKind(
            "stray_field_v_per_m",
            "the axial field",
            "V/m",
            _field(0),
            typical=5.0,
            best=0.03,
            largest=1e3,
            lobes=True,
        ),
        *(
            ErrorKind(
                f"transverse_field_{name}_v_per_m",
                f"the field along {name}",
                "V/m",
                _field(axis),
                typical=5.0,
                best=0.1,
                largest=1e3,
                obstacle=_needs_3d,
            )
            for axis, name in ((1, "y"), (2, "z"))
        ),
        ErrorKind(
            "rf_amplitude_error",
            "the rf amplitude",
            "",
            _rf_amplitude,
            typical=0.02,
            best=1e-3,
            largest=0.5,
            lobes=True,
            obstacle=_needs_3d,
        ),
        ErrorKind(
            "gain_error",
            "the gain common to all channels",
            "",
            _of_stage("converter", "gain", _scaled),
            typical=1e-3,
            best=1e-5,
            largest=0.1,
        ),
        ErrorKind(
            "channel_gain_errors",
            "each channel's gain",
            "",
            _of_stage("converter", "gain", _scaled),
            typical=1e-3,
            best=1e-5,
            largest=0.1,
            per_channel=True,
        ),
        ErrorKind(
            "channel_offsets_v",
            "each channel's offset",
            "V",
            _of_stage("converter", "offset_v", np.add),
            typical=1e-3,
            best=2e-5,
            largest=1.0,
            per_channel=True,
        ),
        ErrorKind(
            "cutoff_error",
            "the corners of all filters together",
            "",
            _of_stage("filters", "speed", _scaled),
            typical=0.02,
            best=2e-3,
            largest=0.5,
            obstacle=_needs_filter,
        ),
        ErrorKind(
            "channel_cutoff_errors",
            "each line's own corners",
            "",
            _of_stage("filters", "speed", _scaled),
            typical=0.02,
            best=2e-3,
            largest=0.5,
            per_channel=True,
            obstacle=_needs_filter,
        ),
    )
}
