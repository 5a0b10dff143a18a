"""What every reader returns, and the conventions for names and units that they share."""

import re
from dataclasses import dataclass, field

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.importers.options import MAX_VALUES, UM_PER_UNIT

_SPELLED = {
    **dict.fromkeys(("µm", "μm", "æm", "micron", "micrometer", "micrometre"), "um"),
    **dict.fromkeys(("meter", "metre"), "m"),
    **dict.fromkeys(("millimeter", "millimetre"), "mm"),
}
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_COORDINATE = re.compile(
    r"(?:(?:pos(?:ition)?|coord(?:inate)?s?)[ _]?(?P<late>[xyz])"
    r"|(?P<axis>[xyz])(?:[ _]?(?:pos(?:ition)?|axis))?"
    r"|(?:axial[ _]?)?pos(?:ition)?|axial|axis|transport_axis)"
    r"(?:(?:\s+in\s+|[ _/,]+)(?P<unit>[^\W\d_]+))?"
)


@dataclass
class FieldData:
    """One file's potentials in volts per volt, at `points` [point, xyz] in the file's own unit.

    `um_per_unit` is None if the file names no unit; `axial_axis` is set where the format fixes it.
    """

    form: str
    points: Floats
    columns: dict[str, Floats]
    um_per_unit: float | None = None
    axial_axis: int | None = None
    notes: list[str] = field(default_factory=list)


@dataclass
class Layout:
    """Each electrode's polygons [vertex, xy] in the plane z = 0, in um."""

    polygons: dict[str, list[Floats]]


class BadFileError(ValueError):
    """A reader's complaint; the file's name is added on the way out."""


def length_unit(text: str) -> float | None:
    """Micrometres per unit, or None for text that is no length unit. "æm" is a DOS code page's."""
    word = text.strip().lower()
    word = word.removesuffix("s") if len(word) > 3 else word
    return UM_PER_UNIT.get(_SPELLED.get(word, word))


def split_unit(heading: str) -> tuple[str, str | None]:
    """From "V (mV) @ 1" to "V @ 1" and "mV"."""
    match = _BRACKETED.search(heading)
    name = _BRACKETED.sub("", heading, count=1)
    return " ".join(name.split()), match[1].strip() if match else None


def coordinate(heading: str) -> tuple[int, float | None] | None:
    """The axis and its micrometres per unit, if this heading is a position such as "x (mm)"."""
    name, unit = split_unit(heading)
    match = _COORDINATE.fullmatch(name.lower())
    if match is None or (match["unit"] and not length_unit(match["unit"])):
        return None
    return "xyz".index(match["axis"] or match["late"] or "x"), length_unit(
        unit or match["unit"] or ""
    )


def common_unit(units: list[float | None]) -> float | None:
    known = {unit for unit in units if unit}
    if len(known) > 1:
        raise BadFileError("its coordinates are in different length units. Use one for all.")
    return known.pop() if known else None


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise BadFileError(
            f"it holds or promises {values:.3g} numbers, above the limit of {MAX_VALUES:.3g}. "
            "Export only the region around the ions."
        )


def grid_points(x: Floats, y: Floats, z: Floats) -> Floats:
    """Every point [point, xyz] of a grid, z running fastest."""
    check_size(3 * len(x) * len(y) * len(z))
    return np.stack(np.meshgrid(x, y, z, indexing="ij", copy=False), axis=-1).reshape(-1, 3)


def add_column(columns: dict[str, Floats], name: str, values: Floats) -> None:
    if name in columns:
        raise BadFileError(f"the name {name[:40]!r} is used twice. Give each electrode its own.")
    columns[name] = values


def option_error(option: str, message: str) -> DesignError:
    return DesignError(f"options.{option}", message)
