"""The table of the ways in which a lab differs from its description.

The budget, the ensembles, simulations and calibration all derive from it, so a new kind of error is
one row. A set of errors maps each kind's name to its size: a number, or an array of its `shape`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dxcore import DesignError
from electrodes.conditions import Conditions
from electrodes.errors import actions
from electrodes.errors.actions import Action
from electrodes.hardware.chain import TAILS
from electrodes.rig import Rig
from electrodes.trap.distortions import SHAPES, patch_parts

Errors = Mapping[str, ArrayLike]

STANDARD_ERRORS = "standard errors"  # the unit of what a trap's fit leaves open


@dataclass(frozen=True)
class ErrorKind:
    """One kind of error, whose sizes are in `unit`; a fraction has the unit "".

    It has a size for each channel if `per_channel`, and as many more as `parts` says. A kind with
    a single size is drawn evenly within a bound, and any other from a normal distribution.

    `typical` is what a careful lab has before it calibrates, and `best` is about the least that any
    can hold; both are rms, and estimates. The budget looks up to `largest`, and where the result
    has `lobes`, also for a smaller error that misses. `obstacle` says why a rig cannot have it.
    `drift` is the share of `typical` by which it may change between two calibrations. One that
    `retunes` the radial modes is budgeted with fine steps, as only those follow them closely. One
    that `wanders` is a random walk, which by default covers its `drift` in a day. The `odd_parts`
    change sign when the axis is reversed.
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
    drift: float = 0.0
    retunes: bool = False
    wanders: bool = False
    odd_parts: tuple[int, ...] | slice = field(default=(), hash=False)

    @property
    def bounded(self) -> bool:
        return not self.per_channel and self.parts is None

    @property
    def drift_rate(self) -> float:
        """How far one that `wanders` typically gets in a minute."""
        return float(self.drift * self.typical / np.sqrt(24 * 60))

    def shape(self, rig: Rig) -> tuple[int, ...]:
        channels = (len(rig.hardware.channels),) if self.per_channel else ()
        return (*channels, self.parts(rig)) if self.parts else channels


@dataclass(frozen=True, eq=False)
class KnownErrors:
    """For a rig's `known`: errors that have been measured, by their kinds' names."""

    errors: Errors

    def __call__(self, rig: Rig, described: Conditions) -> Conditions:
        return conditions_with(rig, self.errors, described)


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


def _needs_3d(rig: Rig) -> str | None:
    return "this trap is known on its axis only" if rig.basis.axial_only else None


def _needs_fit(rig: Rig) -> str | None:
    return None if rig.basis.fit_errors else "this trap has no fit whose errors would matter"


def _needs_filter(rig: Rig) -> str | None:
    return None if any(line.poles for line in rig.hardware.filters) else "there is no filter"


def _needs_vacuum(rig: Rig) -> str | None:
    hidden = any(line.vacuum_poles for line in rig.hardware.filters)
    return None if hidden else "no filter is marked as in the vacuum"


ERROR_KINDS = {
    kind.name: kind
    for kind in (
        ErrorKind(
            "stray_field_v_per_m",
            "the axial field",
            "V/m",
            actions.uniform_field(0),
            typical=5.0,
            best=0.03,
            largest=1e3,
            drift=0.2,
            wanders=True,
            lobes=True,
        ),
        *(
            ErrorKind(
                f"transverse_field_{name}_v_per_m",
                f"the field along {name}",
                "V/m",
                actions.uniform_field(axis),
                typical=5.0,
                best=0.1,
                largest=1e3,
                drift=0.2,
                wanders=True,
                obstacle=_needs_3d,
            )
            for axis, name in ((1, "y"), (2, "z"))
        ),
        ErrorKind(
            "rf_amplitude_error",
            "the rf amplitude",
            "",
            actions.rf_amplitude,
            typical=0.02,
            best=1e-3,
            largest=0.5,
            drift=0.1,
            wanders=True,
            retunes=True,
            lobes=True,
            obstacle=_needs_3d,
        ),
        ErrorKind(
            "gain_error",
            "the gain common to all channels",
            "",
            actions.scaling("converter", "gain"),
            typical=1e-3,
            best=1e-5,
            largest=0.1,
            drift=0.02,
        ),
        ErrorKind(
            "channel_gain_errors",
            "each channel's gain",
            "",
            actions.scaling("converter", "gain"),
            typical=1e-3,
            best=1e-5,
            largest=0.1,
            drift=0.02,
            per_channel=True,
        ),
        ErrorKind(
            "channel_offsets_v",
            "each channel's offset",
            "V",
            actions.adding("converter", "offset_v"),
            typical=1e-3,
            best=2e-5,
            largest=1.0,
            drift=0.05,
            per_channel=True,
        ),
        ErrorKind(
            "cutoff_error",
            "the cutoff frequencies of all filters together",
            "",
            actions.scaling("filters", "speed"),
            typical=0.02,
            best=2e-3,
            largest=0.5,
            obstacle=_needs_filter,
        ),
        ErrorKind(
            "channel_cutoff_errors",
            "each line's own cutoff frequencies",
            "",
            actions.scaling("filters", "speed"),
            typical=0.02,
            best=2e-3,
            largest=0.5,
            per_channel=True,
            obstacle=_needs_filter,
        ),
        ErrorKind(
            "pole_errors",
            "each pole of each line",
            "",
            actions.poles,
            typical=0.02,
            best=2e-3,
            largest=0.3,
            per_channel=True,
            parts=lambda rig: max(len(line.poles) for line in rig.hardware.filters),
            obstacle=_needs_filter,
            drift=0.002,
        ),
        ErrorKind(
            "channel_skews_ns",
            "each channel's timing",
            "ns",
            actions.adding("hold", "skew_ns"),
            typical=1.0,
            best=0.05,
            largest=50.0,  # a seventh of a radian of the motion, which is still first order
            per_channel=True,
        ),
        ErrorKind(
            "bit_weight_errors_steps",
            "the weight of each bit",
            "steps",
            actions.adding("converter", "bit_errors"),
            typical=0.1,
            best=0.02,
            largest=10.0,
            per_channel=True,
            parts=lambda rig: rig.hardware.dac.bits,
        ),
        ErrorKind(
            "glitch_nv_s",
            "the glitch at a major carry",
            "nV s",
            actions.adding("hold", "glitch_nv_s"),
            typical=1.1,
            best=0.1,
            largest=1e3,
        ),
        ErrorKind(
            "crosstalk_ns",
            "the crosstalk between neighbouring outputs",
            "ns",
            actions.adding("hold", "crosstalk_ns"),
            typical=3.75,  # 15 nV s for a step of 4 V
            best=0.1,
            largest=50.0,
        ),
        ErrorKind(
            "field_gradient_v_per_m_um",
            "the axial field's gradient",
            "V/m per um",
            actions.field_gradient,
            typical=0.05,
            best=1e-3,
            largest=10.0,
            drift=0.05,
        ),
        ErrorKind(
            "electrode_shape_errors_um",
            "the electrodes' edges",
            "um",
            actions.electrode_shapes,
            typical=0.2,
            best=1e-3,
            largest=5.0,
            per_channel=True,
            parts=lambda _: len(SHAPES),
            odd_parts=tuple(n for n, (axes, _) in enumerate(SHAPES) if axes.count("x") % 2),
        ),
        ErrorKind(
            "patch_potential_mv",
            "the potential of charges on the surface",
            "mV",
            actions.patch_potential,
            typical=0.3,
            best=1e-3,
            largest=100.0,
            drift=0.05,
            parts=lambda rig: patch_parts(rig.basis.length_um, rig.basis.way_um),
            odd_parts=slice(1, None, 2),
        ),
        ErrorKind(
            "rf_null_error_um",
            "the rf null's position",
            "um",
            actions.rf_null,
            typical=0.2,
            best=2e-3,
            largest=5.0,
            parts=lambda _: 2,
            obstacle=_needs_3d,
        ),
        ErrorKind(
            "fit_errors",
            "the fit of each channel's potential",
            STANDARD_ERRORS,
            actions.fit_of_channels,
            typical=1.0,
            best=0.0,  # better data mends it, and it has a warning of its own
            largest=1e3,
            per_channel=True,
            parts=lambda rig: rig.fit_errors.shapes.shape[1],
            obstacle=_needs_fit,
        ),
        ErrorKind(
            "background_fit_errors",
            "the fit of the background's potential",
            STANDARD_ERRORS,
            actions.fit_of_background,
            typical=1.0,
            best=0.0,
            largest=1e3,
            parts=lambda rig: rig.fit_errors.shapes.shape[1],
            obstacle=lambda rig: (
                None if rig.fit_errors.sizes[-1] else "no fitted electrode has a background voltage"
            ),
        ),
        ErrorKind(
            "vacuum_pole_errors",
            "each pole in the vacuum",
            "",
            actions.vacuum_poles,
            typical=0.05,  # on top of `pole_errors`: such parts are cold, and cannot be probed
            best=2e-3,
            largest=0.3,
            per_channel=True,
            parts=lambda rig: max(line.vacuum_poles for line in rig.hardware.filters),
            obstacle=_needs_vacuum,
            drift=0.001,
        ),
        ErrorKind(
            "slow_tail_errors",
            "the slow tail of each line's step response",
            "",
            actions.adding("tails", "sizes"),
            typical=3e-4,
            best=1e-5,
            largest=0.05,
            per_channel=True,
            parts=lambda _: TAILS,
        ),
        ErrorKind(
            "bow_errors_steps",
            "the bow of each channel's transfer curve",
            "steps",
            actions.adding("converter", "bow_steps"),
            typical=0.3,
            best=0.05,
            largest=100.0,
            per_channel=True,
            parts=lambda _: 2,
        ),
    )
}
