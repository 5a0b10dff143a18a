"""Rows of numbers in text, for every form that has them."""

import io
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import BadFileError, Extent, check_size, coordinate, skipped
from electrodes.importers.readers.table_header import NO_VALUE, Header, Line, cells, is_number
from electrodes.importers.text import decode_text, encoding_of

_LONGEST_LINE = 2**21  # a sweep over 300 electrodes names each in each heading
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}[.,]\d{3}(?![\d.,eE])")
_ODD_CHARACTERS = str.maketrans({"\u2212": "-", "\x1a": None})


def is_text(head: bytes) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", decode_text(head))


def first_lines(head: bytes, count: int) -> list[Line]:
    """Those that hold anything, but for the last, which may be cut short."""
    raw = io.StringIO(decode_text(head) if is_text(head[: 2**12]) else "", newline=None)
    return list(islice(numbered(line for line in raw if line.endswith("\n")), count))


@contextmanager
def lines_of(path: Path) -> Iterator[Iterator[Line]]:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(2**16))
    with path.open(encoding=encoding, errors="replace") as file:
        yield numbered(iter(lambda: file.readline(_LONGEST_LINE), ""))


def numbered(raw: Iterable[str]) -> Iterator[Line]:
    """The lines that hold more than delimiters."""
    for number, line in enumerate(raw, 1):
        if len(line) >= _LONGEST_LINE:
            raise BadFileError(f"line {number} is longer than {_LONGEST_LINE} characters.")
        if not line.isascii() or "\x1a" in line:
            line = unicodedata.normalize("NFKC", line).translate(_ODD_CHARACTERS)
        if line.strip(' \t\n;,|"'):
            yield number, line.rstrip("\n")


def delimiter_of(line: str, count: int) -> str | None:
    """What parts a line into so many numbers, if anything does."""
    for delimiter in "\t; ,":
        if len(found := cells(line, delimiter)) == count and all(map(is_number, found)):
            return " " if delimiter == "\t" else delimiter
    return None


def estimate_points_and_values(head: bytes, extent: Extent) -> float:
    return 4 * extent.lines


def points_and_values(
    lines: Iterable[Line], delimiter: str, notes: list[str]
) -> tuple[Floats, Floats]:
    """From rows of x, y, z and one value."""
    rows = numbers(lines, Header(0, delimiter, ["x", "y", "z", "V"]), [0, 1, 2, 3], notes)
    return rows[:, :3], rows[:, 3]


def numbers(lines: Iterable[Line], header: Header, kept: list[int], notes: list[str]) -> Floats:
    """The values [row, kept column]. The lines that are skipped are added to `notes`."""
    values, headings, comments = array("d"), header.headings, array("q")
    marks: dict[str, int] = {}
    positions = [index for index in kept if coordinate(headings[index])]
    is_decimal, ambiguous = False, ""  # whether a number has shown that the mark is a decimal one
    for number, line in lines:
        if line.lstrip().startswith(("%", "# ", "```")):
            comments.append(number)
            continue
        found = cells(line, header.delimiter)
        if not kept[-1] < len(found) <= len(headings):
            raise BadFileError(
                f"line {number} has {len(found)} values under {len(headings)} headings."
            )
        row = "\0".join(found if len(kept) == len(found) else [found[index] for index in kept])
        if "#" in row or "n" in row or "N" in row:
            row = NO_VALUE.sub("nan", row)
        for mark in ".,":
            if mark in row:
                marks.setdefault(mark, number)
        if len(marks) > 1:
            raise BadFileError(
                f"line {marks['.']} has a point in a number and line {marks[',']} a comma. Save it "
                "with one decimal mark and no thousands separator."
            )
        if marks and not is_decimal:
            is_decimal = bool(re.search("[.,]", _GROUPED.sub("", row)))
            for cell in (found[index] for index in positions if _GROUPED.search(found[index])):
                ambiguous = ambiguous or f"line {number} has the position {cell.strip()!r}"
        try:
            values.extend(map(float, row.replace(",", ".").split("\0", len(kept) - 1)))
        except ValueError:
            column = next((index for index in kept if not is_number(found[index])), kept[0])
            raise BadFileError(
                f"line {number} has {found[column][:30]!r} under {headings[column][:40]!r}, which "
                "is not a number."
            ) from None
        check_size(len(values))
    if ambiguous and not is_decimal:
        raise BadFileError(
            f"{ambiguous}, and no number shows whether that is a decimal mark or a thousands "
            "separator. Save it with no thousands separator, or with more than three decimals."
        )
    notes += skipped("Comment lines among the rows", comments)
    return np.frombuffer(values).reshape(-1, len(kept))
