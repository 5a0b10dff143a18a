"""BEMsolver's text: rows of x, y, z and V with no heading, one electrode's grid after another."""

from itertools import chain
from pathlib import Path

import numpy as np

from electrodes.importers.contents import BadFileError, FieldData
from electrodes.importers.options import MAX_ELECTRODES, ImportOptions
from electrodes.importers.readers.rows import (
    delimiter_of,
    estimate_points_and_values,
    first_lines,
    lines_of,
    points_and_values,
)

_NOTES = [
    "The file has no names, so its last grid is RF and the others are E0 on; options.names renames "
    "them.",
    "The file names no unit, so BEMsolver's millimetre was taken; options.length_unit changes it.",
]

estimate = estimate_points_and_values


def recognises(head: bytes) -> bool:
    lines = first_lines(head, 8)
    return bool(lines) and all(delimiter_of(line, 4) for _, line in lines)


def read(path: Path, options: ImportOptions) -> FieldData:
    with lines_of(path) as lines:
        first, notes = next(lines), list[str]()
        delimiter = delimiter_of(first[1], 4) or " "
        points, values = points_and_values(chain([first], lines), delimiter, notes)
    again = np.flatnonzero((points[1:] == points[0]).all(axis=1))
    if not len(again):  # one file for each electrode, from any program
        return FieldData("table", points, {"V": values}, notes=notes)
    size = int(again[0]) + 1
    count, left = divmod(len(points), size)
    grids = points[: count * size].reshape(count, size, 3)
    if left or count > MAX_ELECTRODES or not (grids == grids[0]).all():
        raise BadFileError(
            f"its first grid has {size} points, but its {len(points)} rows are not up to "
            f"{MAX_ELECTRODES} whole repeats of that. Is it truncated, or is a heading missing?"
        )
    names = [*(f"E{n}" for n in range(count - 1)), "RF"]
    columns = dict(zip(names, values.reshape(count, size), strict=True))
    return FieldData("bemsolver", grids[0], columns, notes=notes + _NOTES, usual_unit="mm")
