"""Tables of text: COMSOL's exports, and whatever a spreadsheet saves."""

import re
import unicodedata
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import (
    BadFileError,
    FieldData,
    add_column,
    check_size,
    common_unit,
    coordinate,
    length_unit,
    split_unit,
)
from electrodes.importers.readers.table_header import Header, Line, cells, find_header, is_number
from electrodes.importers.text import decode_text, encoding_of

_PREAMBLE_LINES = 200
_LONGEST_LINE = 2**17
_VOLTS = {"v": 1.0, "v/v": 1.0, "volt": 1.0, "volts": 1.0, "1": 1.0, "mv": 1e-3, "ev": 1.0}
_UNIT_LINE = re.compile(r"\W*length[ _]unit\W+([^\W\d_]+)\W*", re.I)
_ODD_CHARACTERS = str.maketrans({"\u2212": "-", "\x1a": None})


def recognises(head: bytes) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", decode_text(head))


def read(path: Path) -> FieldData:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(2**16))
    with path.open(encoding=encoding, errors="replace") as file:
        lines = _lines(iter(lambda: file.readline(_LONGEST_LINE), ""))
        top = list(islice(lines, _PREAMBLE_LINES))
        header = find_header(top)
        preamble, rows = [line for _, line in top[: header.first_row]], top[header.first_row :]
        kept = _numeric_columns(header, rows)
        values = _numbers(chain(rows, lines), header, kept)
    stated = [length_unit(match[1]) for line in preamble if (match := _UNIT_LINE.fullmatch(line))]
    comsol = any("comsol" in line.lower() and line.startswith("%") for line in preamble)
    columns = zip((header.headings[index] for index in kept), values.T, strict=True)
    skipped = [h for index, h in enumerate(header.headings) if h and index not in kept]
    return _data("comsol" if comsol else "table", list(columns), stated, skipped)


def _lines(raw: Iterator[str]) -> Iterator[Line]:
    """The numbered lines that hold more than delimiters."""
    for number, line in enumerate(raw, 1):
        if len(line) >= _LONGEST_LINE:
            raise BadFileError(f"line {number} is longer than {_LONGEST_LINE} characters.")
        if not line.isascii() or "\x1a" in line:
            line = unicodedata.normalize("NFKC", line).translate(_ODD_CHARACTERS)
        if line.strip(' \t\n;,|"'):
            yield number, line.rstrip("\n")


def _numeric_columns(header: Header, rows: list[Line]) -> list[int]:
    """Those with a heading and a number somewhere in the first rows; the others are remarks."""
    table = [cells(line, header.delimiter) for _, line in rows]
    return [
        index
        for index, heading in enumerate(header.headings)
        if coordinate(heading)
        or (heading and any(index < len(row) and is_number(row[index]) for row in table))
    ]


def _numbers(lines: Iterator[Line], header: Header, kept: list[int]) -> Floats:
    """The values [row, kept column]."""
    values, headings = array("d"), header.headings
    marks: dict[str, int] = {}
    for number, line in lines:
        if line.lstrip().startswith(("%", "# ")):
            continue
        found = cells(line, header.delimiter)
        if not kept[-1] < len(found) <= len(headings):
            raise BadFileError(
                f"line {number} has {len(found)} values under {len(headings)} headings."
            )
        row = "\0".join(found if len(kept) == len(found) else [found[index] for index in kept])
        for mark in ".,":
            if mark in row:
                marks.setdefault(mark, number)
        if len(marks) > 1:
            raise BadFileError(
                f"line {marks['.']} has a point in a number and line {marks[',']} a comma. Save it "
                "with one decimal mark and no thousands separator."
            )
        try:
            values.extend(map(float, row.replace(",", ".").split("\0", len(kept) - 1)))
        except ValueError:
            column = next((index for index in kept if not is_number(found[index])), kept[0])
            raise BadFileError(
                f"line {number} has {found[column][:30]!r} under {headings[column][:40]!r}, which "
                "is not a number."
            ) from None
        check_size(len(values))
    return np.frombuffer(values).reshape(-1, len(kept))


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
    return FieldData(form, points, columns, common_unit(units), None, notes)
