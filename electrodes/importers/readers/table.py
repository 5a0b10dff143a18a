"""Tables of text: COMSOL's exports, Maxwell's reports, and whatever a spreadsheet saves."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import (
    BadFileError,
    FieldData,
    add_column,
    common_unit,
    coordinate,
    length_unit,
    split_unit,
)
from electrodes.importers.options import ImportOptions
from electrodes.importers.readers.rows import is_text, lines_of, numbers
from electrodes.importers.readers.sweeps import per_volt
from electrodes.importers.readers.table_header import Header, Line, cells, find_header, is_number

_PREAMBLE_LINES = 200
_VOLTS = {**dict.fromkeys(("v", "v/v", "volt", "volts", "1", "ev"), 1.0), "mv": 1e-3, "mev": 1e-3}
_UNIT_LINE = re.compile(r"\W*length[ _]unit\W+([^\W\d_]+)\W*", re.I)


recognises = is_text


def read(path: Path, options: ImportOptions) -> FieldData:
    with lines_of(path) as lines:
        return data_in(lines)


def data_in(lines: Iterator[Line]) -> FieldData:
    top = list(islice(lines, _PREAMBLE_LINES))
    header = find_header(top)
    preamble, rows = [line for _, line in top[: header.first_row]], top[header.first_row :]
    kept = _numeric_columns(header, rows)
    values = numbers(chain(rows, lines), header, kept)
    stated = [length_unit(match[1]) for line in preamble if (match := _UNIT_LINE.fullmatch(line))]
    comsol = any("comsol" in line.lower() and line.startswith("%") for line in preamble)
    columns = zip((header.headings[index] for index in kept), values.T, strict=True)
    skipped = [h for index, h in enumerate(header.headings) if h and index not in kept]
    return _data("comsol" if comsol else "table", list(columns), stated, skipped)


def _numeric_columns(header: Header, rows: list[Line]) -> list[int]:
    """Those with a heading and a number somewhere in the first rows; the others are remarks."""
    table = [cells(line, header.delimiter) for _, line in rows]
    return [
        index
        for index, heading in enumerate(header.headings)
        if coordinate(heading)
        or (heading and any(index < len(row) and is_number(row[index]) for row in table))
    ]


def _data(
    form: str, table: list[tuple[str, Floats]], units: list[float | None], skipped: list[str]
) -> FieldData:
    points, axes = np.zeros((len(table[0][1]), 3)), set()
    columns: dict[str, Floats] = {}
    for heading, column in table:
        name, unit = split_unit(heading)
        if position := coordinate(heading):
            if position[0] in axes:
                raise BadFileError(f"{heading[:40]!r} is a second position along the same axis.")
            axes.add(position[0])
            points[:, position[0]] = column
            units.append(position[1])
        elif unit is None or unit.lower() in _VOLTS:
            add_column(columns, name, column * _VOLTS[(unit or "v").lower()])
        else:
            skipped.append(heading)
    if not columns:
        raise BadFileError(f"none of its columns ({', '.join(skipped)[:200]}) is a potential in V.")
    notes = (
        [f"Columns that hold no volts were left out: {', '.join(skipped)[:200]}."]
        if skipped
        else []
    )
    return FieldData(form, points, per_volt(columns, notes), common_unit(units), None, notes)
