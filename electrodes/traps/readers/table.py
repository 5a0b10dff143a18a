"""Tables of text: COMSOL's exports, and whatever a spreadsheet saves."""

import csv
import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dxcore.units import Floats
from electrodes.traps.sheet import (
    BadFileError,
    Sheet,
    add_column,
    check_size,
    common_unit,
    coordinate,
    length_unit,
    split_unit,
)
from electrodes.traps.text import decode, encoding_of

_DELIMITERS = ("\t", ";", ",", "|", " ")
_PREAMBLE_LINES = 200
_LONGEST_LINE = 2**17
_VOLTS = {"v": 1.0, "v/v": 1.0, "volt": 1.0, "volts": 1.0, "1": 1.0, "mv": 1e-3, "ev": 1.0}
_UNIT_LINE = re.compile(r"\W*length[ _]unit\W+([^\W\d_]+)\W*", re.I)
_NUMERIC = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?\s*", re.I)
_ODD_CHARACTERS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\x1a": None})

_Line = tuple[int, str]


def recognises(head: bytes) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", decode(head))


def read(path: Path) -> Sheet:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(2**16))
    with path.open(encoding=encoding, errors="replace") as file:
        lines = _lines(iter(lambda: file.readline(_LONGEST_LINE), ""))
        top = list(islice(lines, _PREAMBLE_LINES))
        first, delimiter, headings = _find_header(top)
        values = _numbers(chain(top[first:], lines), delimiter, headings)
    stated = [match[1] for _, line in top[:first] if (match := _UNIT_LINE.fullmatch(line))]
    comsol = any("comsol" in line.lower() and line.startswith("%") for _, line in top[:first])
    return _sheet("comsol" if comsol else "table", headings, values, [*map(length_unit, stated)])


def _lines(raw: Iterator[str]) -> Iterator[_Line]:
    """The numbered lines that hold more than delimiters."""
    for number, line in enumerate(raw, 1):
        if len(line) >= _LONGEST_LINE:
            raise BadFileError(f"line {number} is longer than {_LONGEST_LINE} characters.")
        line = line if line.isascii() and "\x1a" not in line else line.translate(_ODD_CHARACTERS)
        if line.strip(' \t\n;,|"'):
            yield number, line.rstrip("\n")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    cells = line.split(delimiter)
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _headings(line: str, delimiter: str, count: int) -> list[str]:
    line = line.lstrip("%#").lstrip(" ") if line.lstrip('"')[:1] in "%#" else line
    if delimiter != " ":
        return [cell.strip().lstrip("%# ") for cell in _cells(line, delimiter)]
    spaced = re.split(r"\s{2,}", line.strip())
    return (
        spaced if len(spaced) == count else re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
    )


def _find_header(top: list[_Line]) -> tuple[int, str, list[str]]:
    """Where the numbers start, their delimiter, and the headings above them."""
    for index in range(1, len(top)):
        for delimiter in _DELIMITERS:
            cells = [cell for cell in _cells(top[index][1], delimiter) if cell.strip()]
            if len(cells) < 2 or not _NUMERIC.fullmatch(cells[0]):
                continue
            headings = _headings(top[index - 1][1], delimiter, len(cells))
            if index > 1 and all(
                not h or length_unit(h.strip("()[]")) or h.lower().strip("()[]") in _VOLTS
                for h in headings
            ):
                names = _headings(top[index - 2][1], delimiter, len(cells))  # over a row of units
                if len(names) == len(headings):
                    headings = [
                        f"{n} ({u.strip('()[]')})" if u else n
                        for n, u in zip(names, headings, strict=True)
                    ]
            if any(map(coordinate, headings)):
                return index, delimiter, headings
    raise BadFileError(
        "it is no basis file that dxwave knows. A table needs a row of headings, one of them a "
        "position such as 'x (um)', above rows of numbers."
    )


def _numbers(lines: Iterator[_Line], delimiter: str, headings: list[str]) -> Floats:
    """The values [row, column]; columns without a heading are left out."""
    kept = [index for index, heading in enumerate(headings) if heading]
    values = array("d")
    marks: dict[str, int] = {}
    for number, line in lines:
        if line.lstrip().startswith(("%", "#")) and "#N/A" not in line:
            continue
        cells = _cells(line, delimiter)
        if len(cells) != len(headings):
            raise BadFileError(
                f"line {number} has {len(cells)} values under {len(headings)} headings."
            )
        row = "\0".join(cells if len(kept) == len(cells) else [cells[index] for index in kept])
        for mark in ".,":
            if mark in row:
                marks.setdefault(mark, number)
        if len(marks) > 1:
            raise BadFileError(
                f"line {marks['.']} has a point in a number and line {marks[',']} a comma. Save it "
                "with one decimal mark and no thousands separator."
            )
        try:
            values.extend(map(float, row.replace(",", ".").split("\0")))
        except ValueError:
            column = next((index for index in kept if not _is_number(cells[index])), kept[0])
            raise BadFileError(
                f"line {number} has {cells[column][:30]!r} under {headings[column][:40]!r}, which "
                "is not a number."
            ) from None
        check_size(len(values))
    return np.frombuffer(values).reshape(-1, len(kept))


def _sheet(form: str, headings: list[str], values: Floats, units: list[float | None]) -> Sheet:
    points, axes = np.zeros((len(values), 3)), set()
    columns: dict[str, Floats] = {}
    skipped = []
    for heading, column in zip(filter(None, headings), values.T, strict=True):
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
        [f"Columns that are not in volts were left out: {', '.join(skipped)[:200]}."]
        if skipped
        else []
    )
    return Sheet(form, points, columns, common_unit(units), None, notes)
