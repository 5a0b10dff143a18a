"""Tables of text: COMSOL's exports, Maxwell's reports, and whatever a spreadsheet saves."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import (
    BadFileError,
    Extent,
    FieldData,
    add_column,
    common_unit,
    coordinate,
    length_unit,
    skipped,
    split_unit,
)
from electrodes.importers.options import MAX_ELECTRODES, ImportOptions
from electrodes.importers.readers.rows import first_lines, is_text, lines_of, numbers
from electrodes.importers.readers.sweeps import per_volt
from electrodes.importers.readers.table_header import Header, Line, cells, find_header, is_number

_PREAMBLE_LINES = 200
_VOLTS = {**dict.fromkeys(("v", "v/v", "volt", "volts", "1", "ev"), 1.0), "mv": 1e-3, "mev": 1e-3}
_UNIT_LINE = re.compile(r"\W*length[ _]unit\W+([^\W\d_]+)\W*", re.I)


recognises = is_text


def estimate(head: bytes, extent: Extent) -> float:
    top = first_lines(head, _PREAMBLE_LINES)
    header = find_header(top)
    kept = _numeric_columns(header, top[header.first_row :])
    others = [index for index in kept if not coordinate(header.headings[index])]
    return (3 + len(others)) * (extent.lines - header.first_row)


def read(path: Path, options: ImportOptions) -> FieldData:
    with lines_of(path) as lines:
        return data_in(lines)


def data_in(lines: Iterator[Line]) -> FieldData:
    top = list(islice(lines, _PREAMBLE_LINES))
    header = find_header(top)
    preamble, rows = top[: header.first_row], top[header.first_row :]
    kept = _numeric_columns(header, rows)
    in_volts = sum(_volts(header.headings[index]) is not None for index in kept)
    if in_volts > MAX_ELECTRODES + 4:  # beside coordinates with no unit, and a sweep's empty case
        raise BadFileError(
            f"it has {in_volts} columns, above the limit of {MAX_ELECTRODES} electrodes. Keep "
            "those near the centre."
        )
    stated = {n: length_unit(m[1]) for n, line in preamble if (m := _UNIT_LINE.fullmatch(line))}
    marked = {n: line.lower() for n, line in preamble if line.lstrip('"').startswith("%")}
    comsol = any("comsol" in line for line in marked.values())
    known = {*header.lines, *stated, *(marked if comsol else ())}
    notes = skipped(
        "Lines above the first row of numbers", [n for n, _ in preamble if n not in known]
    )
    notes += skipped("Columns without a heading", _unheaded_columns(header, rows))
    values = numbers(chain(rows, lines), header, kept, notes)
    columns = list(zip((header.headings[index] for index in kept), values.T, strict=True))
    others = [h for index, h in enumerate(header.headings) if h and index not in kept]
    return _data("comsol" if comsol else "table", columns, [*stated.values()], others, notes)


def _unheaded_columns(header: Header, rows: list[Line]) -> list[int]:
    """Those that hold anything, such as a row index, counted from 1."""
    table = [zip(header.headings, cells(line, header.delimiter), strict=False) for _, line in rows]
    return sorted({n for row in table for n, (h, c) in enumerate(row, 1) if c.strip() and not h})


def _numeric_columns(header: Header, rows: list[Line]) -> list[int]:
    """Those with a heading and a number somewhere in the first rows; the others are remarks."""
    table = [cells(line, header.delimiter) for _, line in rows]
    return [
        index
        for index, heading in enumerate(header.headings)
        if coordinate(heading)
        or (heading and any(index < len(row) and is_number(row[index]) for row in table))
    ]


def _volts(heading: str) -> float | None:
    """Volts per unit, or None if the column holds something else."""
    return _VOLTS.get((split_unit(heading)[1] or "v").lower())


def _data(
    form: str,
    table: list[tuple[str, Floats]],
    units: list[float | None],
    others: list[str],
    notes: list[str],
) -> FieldData:
    points, axes = np.zeros((len(table[0][1]), 3)), set()
    columns: dict[str, Floats] = {}
    for heading, column in table:
        if position := coordinate(heading):
            if position[0] in axes:
                raise BadFileError(f"{heading[:40]!r} is a second position along the same axis.")
            axes.add(position[0])
            points[:, position[0]] = column
            units.append(position[1])
        elif volts := _volts(heading):
            add_column(columns, split_unit(heading)[0], column * volts)
        else:
            others.append(heading)
    if not columns:
        raise BadFileError(f"none of its columns ({', '.join(others)[:200]}) is a potential in V.")
    notes += skipped("Columns that hold no volts", others)
    return FieldData(form, points, per_volt(columns, notes), common_unit(units), None, notes)
