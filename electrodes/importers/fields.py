"""A trap as smooth functions around its axis, whether they were fitted or computed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from dxcore.units import Floats
from electrodes.importers.contents import Layout
from electrodes.importers.options import ImportOptions, option_error
from electrodes.trap.basis import Potentials

HALF_WINDOW = 5.5  # how far along the axis a basis reaches, in feature sizes


@dataclass(frozen=True)
class TrapFields:
    """`dc` and `rf` take positions from `origin_um`, given as (axial, first, second transverse).

    `rf` is None if only its null, or nothing of it, is known. It is the potential per volt, or with
    `rf_is_square` its gradient squared. `residuals` is the fit's, in V per V, and `fit_errors`
    gives what it leaves open: shapes, and each electrode's size of them.

    `whole_axis` gives the file's positions all along the trap, and the potentials [position,
    electrode] there. `warnings` and `notes` are as a `Layout` has them.

    Of sampled data, `laplacians` has each potential's Laplacian as a share of its curvature, and
    `rf_misfit` the rf's residual as a share of its variation around the null.
    """

    form: str
    names: list[str]
    dc: Potentials
    rf: Potentials | None
    axes: str
    origin_um: Floats
    range_um: tuple[float, float]
    feature_um: float
    axial_only: bool
    residuals: list[float]
    notes: list[str]
    whole_axis: Callable[[], tuple[Floats, Floats]]
    warnings: Sequence[str] = ()
    rf_is_square: bool = False
    fit_errors: Callable[[], tuple[Potentials, Floats]] | None = None
    layout: Layout | None = None
    laplacians: Mapping[str, float] = field(default_factory=dict)
    rf_misfit: float = 0.0


def axis_order(axial: int) -> list[int]:
    """The file's axes as (axial, first, second transverse); z stays last where it can."""
    return [axial, *(axis for axis in range(3) if axis != axial)]


def stated_axis(options: ImportOptions) -> int | None:
    if options.axial_axis is None:
        return None
    if options.axial_axis.lower() not in ("x", "y", "z"):
        raise option_error("axial_axis", f"{options.axial_axis[:20]!r} is none of x, y, z.")
    return "xyz".index(options.axial_axis.lower())


def centre_of(
    options: ImportOptions, order: list[int], low: float, high: float
) -> tuple[float, list[float] | None]:
    """The centre along the axis, and across it if given. The default is 0, or the middle."""
    centre, across = options.centre_um, None
    if centre is None:
        margin = 0.2 * (high - low)
        return (0.0 if low + margin <= 0 <= high - margin else (low + high) / 2), None
    if not isinstance(centre, int | float):
        if len(centre) != 3:
            raise option_error("centre_um", "give one number along the axis, or all of [x, y, z].")
        centre, *across = (centre[axis] for axis in order)
    if not low < centre < high:
        raise option_error(
            "centre_um", f"{centre:g} um is outside the data, {low:g} to {high:g} um."
        )
    return centre, across
