"""What every reader returns, and the conventions for names and units that they share."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dxcore.units import Floats
from electrodes.importers.options import MAX_VALUES, UM_PER_UNIT, ImportOptions, option_error

_SPELLED = {
    **dict.fromkeys(("µm", "μm", "æm", "micron", "micrometer", "micrometre"), "um"),
    **dict.fromkeys(("meter", "metre"), "m"),
    **dict.fromkeys(("millimeter", "millimetre"), "mm"),
}
_MOST_LISTED = 8
_SCALE = re.compile(r"([0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?)?\s*([^\W\d_]+)")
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

    `um_per_unit` is None if the file names no unit, and the form's `usual_unit` is then taken
    unless the options name one. `axial_axis` is set where the format fixes it. `metal` has the
    points that were left out for being inside conductors.
    """

    form: str
    points: Floats
    columns: dict[str, Floats]
    um_per_unit: float | None = None
    axial_axis: int | None = None
    notes: list[str] = field(default_factory=list)
    usual_unit: str | None = None
    metal: Floats = field(default_factory=lambda: np.empty((0, 3)))


@dataclass
class Layout:
    """Each electrode's rings [vertex, xy] in the plane z = 0.

    They run anticlockwise around metal and clockwise around holes. `um_per_unit` is None if the
    file names no unit. The `warnings` bear on every waveform, and the `notes` only on the import.
    """

    polygons: dict[str, list[Floats]]
    form: str = "layout"
    um_per_unit: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Extent:
    """About how many lines that are not empty, and how many words, a text file has."""

    lines: float
    words: float


class BadFileError(ValueError):
    """A reader's complaint; the file's name is added on the way out."""


def length_unit(text: str) -> float | None:
    """Micrometres per unit, or None for text that is no length unit. "æm" is a DOS code page's."""
    word = text.strip().lower()
    word = word.removesuffix("s") if len(word) > 3 else word
    return UM_PER_UNIT.get(_SPELLED.get(word, word))


def scale_of(file: str, stated: float | None, options: ImportOptions) -> float | None:
    """Micrometres per unit, as the options or the file itself have `stated` it."""
    unit = options.length_unit
    if unit is None:
        return stated
    given = unit
    if isinstance(given, str):
        match = _SCALE.fullmatch(given.strip())
        given = float(match[1] or 1) * (length_unit(match[2]) or 0) if match else 0
    if not 1e-6 <= given <= 1e7:
        raise option_error(
            "length_unit",
            f"{unit!r:.30} is none of {', '.join(UM_PER_UNIT)}, nor a scale such as '40 um'.",
        )
    if stated and not math.isclose(stated, given):
        raise option_error(
            "length_unit",
            f"{file} says that its unit is {stated:g} um, not {unit}. Leave the option out, or "
            "correct the file.",
        )
    return given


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


def skipped(what: str, which: Sequence[object]) -> list[str]:
    """A note that names the lines or columns which were left out, if there are any."""
    return [f"{what} were left out: {listed(which)}."] if len(which) else []


def gathered(notes: Mapping[str, list[str]]) -> list[str]:
    """The notes of several files or sheets, each once, with its sources unless all have it."""
    sources: dict[str, list[str]] = {}
    for source, own in notes.items():
        for note in dict.fromkeys(own):
            sources.setdefault(note, []).append(source)
    return [
        note if len(names) == len(notes) else f"{listed(names)}: {note}"
        for note, names in sources.items()
    ]


def listed(items: Sequence[object]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(str(each)[:80] for each in items[:_MOST_LISTED]) + f" and {more} more" * (
        more > 0
    )


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise BadFileError(
            f"there are {values:,} numbers, above the limit of {MAX_VALUES:,}, with three "
            "coordinates to each point. Export only a narrow box around the axis, and import each "
            "zone of a long trap as a trap of its own."
        )


def grid_points(x: Floats, y: Floats, z: Floats) -> Floats:
    """Every point [point, xyz] of a grid, z running fastest."""
    check_size(3 * len(x) * len(y) * len(z))
    return np.stack(np.meshgrid(x, y, z, indexing="ij", copy=False), axis=-1).reshape(-1, 3)


def add_column(columns: dict[str, Floats], name: str, values: Floats) -> None:
    if name in columns:
        raise BadFileError(f"the name {name[:40]!r} is used twice. Give each electrode its own.")
    columns[name] = values
