"""Ansys Maxwell's .fld export: one quantity, on a grid or at given points."""

import re
from itertools import chain
from pathlib import Path

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import BadFileError, FieldData, length_unit, skipped
from electrodes.importers.options import ImportOptions
from electrodes.importers.readers.rows import (
    delimiter_of,
    estimate_points_and_values,
    first_lines,
    lines_of,
    points_and_values,
)

_QUANTITY = re.compile(r'\b(scalar|vector|complex|complex vector) data\s+"([^"]*)', re.I)
_FIELD = re.compile(r"mag|<|^[ebdh](_?[xyz]|_vector)?$", re.I)
_BOX = re.compile(
    r"min:\s*\[([^\]]*)\]\s*max:\s*\[([^\]]*)\](?:\s*grid size:\s*\[([^\]]*)\])?", re.I
)
_LENGTH = re.compile(r"([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\s*([^\W\d_]*)", re.I)
_UNIT = re.compile(r'\bunit:\s*"+([^"]*)', re.I)
_HEADING = re.compile("|".join(each.pattern for each in (_QUANTITY, _BOX, _UNIT)), re.I)

estimate = estimate_points_and_values


def recognises(head: bytes) -> bool:
    return any(_QUANTITY.search(line) or _BOX.search(line) for _, line in first_lines(head, 3))


def read(path: Path, options: ImportOptions) -> FieldData:
    with lines_of(path) as lines:
        heading, others = "", []
        for row in lines:
            if (delimiter := delimiter_of(row[1], 4)) or len(heading) > 4096:
                break
            heading += f" {row[1][:1000]}"
            others += [row[0]] * (not _HEADING.search(row[1]))
        quantity = _QUANTITY.search(heading)
        if quantity and (quantity[1].lower() != "scalar" or _FIELD.search(quantity[2])):
            raise BadFileError(f"it holds {quantity[2][:40]!r}. Export the scalar Voltage or Phi.")
        if not delimiter:
            raise BadFileError("it has no rows of x, y, z and a value. Export it with its points.")
        notes = skipped("Lines above the first row of numbers", others)
        points, values = points_and_values(chain([row], lines), delimiter, notes)
    return FieldData("maxwell", points, {"V": values}, _unit(heading, points), notes=notes)


def _unit(heading: str, points: Floats) -> float:
    """Rows are in metres, whatever the box is given in, unless a `Unit` follows it."""
    stated, box = _UNIT.search(heading), _BOX.search(heading)
    unit = length_unit(stated[1]) if stated else 1e6
    if unit is None:
        raise BadFileError("the unit in its first line is no length that dxwave knows.")
    if box is None:
        return unit
    low, high, step = (_lengths(text or "") for text in box.groups())
    if not len(low) == len(high) == len(step) == 3:
        return unit
    with np.errstate(all="ignore"):
        slack = 1.01 * np.abs(step) + 1e-6
        short = np.abs([points.min(axis=0) * unit - low, points.max(axis=0) * unit - high]) > slack
        counts = np.where(step > 0, np.floor((high - low) / step + 1e-6) + 1, 1)
    if short.any() or len(points) < counts.prod():
        raise BadFileError(
            f"its {len(points)} rows, read in units of {unit:g} um, do not fill the grid that its "
            "first line gives. Is it truncated? Export it again."
        )
    return unit


def _lengths(text: str) -> Floats:
    """In um; a bare number is in metres."""
    found = _LENGTH.findall(text)
    return np.array([float(size) * (length_unit(unit or "m") or np.nan) for size, unit in found])
