"""Find where a text table starts, what separates its cells, and what its columns are called."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass

from electrodes.importers.contents import BadFileError, coordinate, split_unit

Line = tuple[int, str]  # its number in the file, and its text

_DELIMITERS = ("\t", ";", ",", "|", " ")
# What Ansys and Windows' C library print for NaN.
NO_VALUE = re.compile(r"-?NoSoln-?|-?nan\(\w*\)|-?1[.,]#(?:IND|QNAN)\d*", re.I)
_DISTANCE = re.compile(r"^(distance|arc length)\b", re.I)
_BEFORE_CASE = re.compile(r" (?=[^\s(]{1,99} (?:\([^()]{0,20}\) )?@)")
_UNIT = re.compile(r"[(\[]?([^\W\d_]+(?:/[^\W\d_]+)?)[)\]]?")


class NoTableError(BadFileError):
    """No line names a position."""


@dataclass(frozen=True)
class Header:
    """`first_row` indexes the lines that were searched. A column without a heading has "".

    `lines` are the numbers of those with the headings and their units.
    """

    first_row: int
    delimiter: str
    headings: list[str]
    lines: tuple[int, ...] = ()


def cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    found = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):  # A cell that is too long for it is no heading and no number.
            found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    while found and not found[-1].strip():
        found.pop()
    return found


def is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return bool(NO_VALUE.fullmatch(cell.strip()))
    return True


def find_header(top: list[Line]) -> Header:
    """The first line that names a position and has numbers below it, or below a row of units."""
    bare = None
    for index, (number, line) in enumerate(top):
        for delimiter in _DELIMITERS:
            below = [cells(text, delimiter) for _, text in top[index + 1 : index + 3]]
            headings = _with_position(_headings(line, delimiter, len(below[-1]) if below else 0))
            if len(headings) < 2 or not any(map(coordinate, headings)):
                continue
            bare = bare or number
            numeric = [any(map(is_number, row)) for row in below]
            if numeric[:1] == [True]:
                return Header(index + 1, delimiter, headings, (number,))
            if numeric == [False, True]:
                units = _headings(top[index + 1][1], delimiter, len(headings))
                if not any(map(coordinate, units)):
                    own = (number, top[index + 1][0])[: 1 + any(map(_UNIT.fullmatch, units))]
                    return Header(index + 2, delimiter, _with_units(headings, units), own)
            break
    if bare:
        raise BadFileError(f"there are no rows of numbers below the headings in line {bare}.")
    raise NoTableError(
        "it is no basis file that dxwave knows. A table needs a row of headings, one of them a "
        "position such as 'x (um)', above rows of numbers."
    )


def _headings(line: str, delimiter: str, count: int) -> list[str]:
    line = line.lstrip("%#").lstrip(" ") if line[:1] in "%#" else line
    if delimiter != " ":
        return [cell.strip().lstrip("%# ") for cell in cells(line, delimiter)]
    spaced = re.split(r"\s{2,}", line.strip())
    if len(spaced) == count:
        return spaced
    if "@" in line:  # COMSOL parts long headings by a single space, and has more within them
        first, *cases = _BEFORE_CASE.split(line)
        return [*first.split(), *(case.strip() for case in cases)]
    return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)


def _with_position(headings: list[str]) -> list[str]:
    """A distance along a line is the position, unless the table has a better one."""
    if any(map(coordinate, headings)):
        return headings
    return [_DISTANCE.sub("position", heading) for heading in headings]


def _with_units(headings: list[str], units: list[str]) -> list[str]:
    found = list(headings)
    for index, (heading, cell) in enumerate(zip(headings, units, strict=False)):
        if heading and split_unit(heading)[1] is None and (unit := _UNIT.fullmatch(cell)):
            found[index] = f"{heading} ({unit[1]})"
    return found
