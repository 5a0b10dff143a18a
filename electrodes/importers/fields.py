"""A trap as smooth functions around its axis, whether they were fitted or computed."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from dxcore.units import Floats
from electrodes.importers.contents import option_error
from electrodes.importers.options import ImportOptions
from electrodes.trap.basis import Potentials, plain_name

HALF_WINDOW = 5.5  # how far along the axis a basis reaches, in feature sizes

_RF = re.compile(r"(phi|v)?[\W_]*rf[\W_]*(potential|electrode)?", re.I)
_PSEUDO = re.compile(r"pseudo|pond", re.I)


@dataclass(frozen=True)
class TrapFields:
    """`dc` and `rf` take positions from `origin_um`, given as (axial, first, second transverse).

    `rf` is None if only its null, or nothing of it, is known. `residuals` is the fit's, in V per V.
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


def find_rf(names: Iterable[str], options: ImportOptions) -> tuple[str | None, bool]:
    """The rf's name, if there is one, and whether it is a pseudopotential."""
    names = list(names)
    if options.rf_electrode:
        found = [name for name in names if plain_name(name) == plain_name(options.rf_electrode)]
        if not found:
            raise option_error(
                "rf_electrode", f"{options.rf_electrode[:40]!r} is none of {', '.join(names)}."
            )
    else:
        found = [n for n in names if _RF.fullmatch(n)] or [n for n in names if _PSEUDO.search(n)]
        if len(found) > 1:
            raise option_error(
                "rf_electrode", f"any of {', '.join(found)} could be the rf. Name one."
            )
    if not found:
        return None, False
    stated = options.rf_is_pseudopotential
    return found[0], bool(_PSEUDO.search(found[0])) if stated is None else stated


def dc_names(names: Iterable[str], rf: str | None) -> list[str]:
    return [name for name in names if name != rf and not _PSEUDO.search(name)]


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
