"""The rows and columns of an oscilloscope's file, read in bounded memory."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO, TextIO

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.importers.text import count_lines, encoding_of, line_end, spread_sample

FIELD = "file"
FEWEST_ROWS, MOST_ROWS = 20, 30_000_000
NUMBER = re.compile(r"[-+]?(?:\d+(?:,\d+|\.\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")

_LONGEST_LINE, _SAMPLE_LINES, _FOOTER_LINES = 2**12, 2000, 10
_SAMPLE_BYTES, _CHUNK, _KEPT_NUMBERS = 2**20, 2**20, 2**22
_LARGEST = 1e12  # SCPI instruments write 9.9e37 for a reading that is over range
_NO_READING = re.compile(
    r"[-+]?(∞|inf(inity)?|nan|1\.#(inf|ind|qnan)0*)|#?n/?a|null|over[ -]?(range|load|flow)?|[-*#]+",
    re.I,
)


@dataclass(frozen=True)
class Table:
    """`preamble` has the lines above the data, and `sample` the cells of its first rows.

    `places` are the columns that hold numbers. A `delimiter` of None is any white space.
    """

    encoding: str
    line_count: int
    delimiter: str | None
    places: list[int]
    preamble: list[str]
    sample: list[list[str]]

    def sampled(self, place: int) -> Floats:
        """A column of the sample, with NaN where it has no number."""
        return np.array([number_in(cell_at(row, place)) for row in self.sample])


@dataclass(frozen=True)
class Rows:
    """Each row of `values` is the mean of `merged` rows of the file, and NaN if one has no reading.

    `lines` has the line at which each begins, and `counts` their mean position among the rows.
    `footer` has the lines of text below the rows.
    """

    values: Floats
    lines: Floats
    counts: Floats
    merged: int
    footer: list[int]


def open_table(file: BinaryIO) -> Table:
    start = file.read(_SAMPLE_BYTES)
    encoding = encoding_of(start[: 2**16])
    text = io.StringIO(start.decode(encoding, "replace"), newline=None)
    head = [_clean(line) for line in islice(_lines(text), _SAMPLE_LINES)]
    delimiter, places = _columns(head)
    rows = [cells_of(line, delimiter) for line in head]
    first = _first_row(rows, places)
    sample = [row for row in rows[first:] if any(row)]
    return Table(encoding, _line_count(file, first), delimiter, places, head[:first], sample)


def read_rows(path: Path, table: Table, places: list[int]) -> Rows:
    """Neighbouring rows of a long file are merged as they are read."""
    merged = math.ceil(table.line_count * (len(places) + 2) / _KEPT_NUMBERS)
    kept, rest, count = [], np.empty((0, len(places) + 2)), 0
    footer: list[int] = []
    for texts, lines in _chunks(path, table):
        while lines and _is_footer(table, places[0], texts[len(lines) - 1], lines[-1]):
            footer.append(lines.pop())
        if not lines:
            continue
        values = _parsed(table, places, texts[: len(lines)], lines)
        rest = np.vstack([rest, np.column_stack([lines, count + np.arange(len(lines)), values])])
        count, whole = count + len(lines), len(rest) // merged * merged
        means = rest[:whole].reshape(-1, merged, rest.shape[1]).mean(axis=1)
        means[:, 0], rest = rest[:whole:merged, 0], rest[whole:]
        kept.append(means)
    every = np.vstack(kept)
    return Rows(every[:, 2:], every[:, 0], every[:, 1], merged, sorted(footer))


def cells_of(line: str, delimiter: str | None) -> list[str]:
    quoted = delimiter and '"' in line
    cells = next(csv.reader([line], delimiter=delimiter or "")) if quoted else line.split(delimiter)
    return [cell.strip().strip('"').strip() for cell in cells]


def cell_at(row: list[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def number_in(cell: str) -> float:
    """NaN if it holds none, or one that stands for a reading over range."""
    value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
    return value if abs(value) < _LARGEST else math.nan


def is_reading(cell: str) -> bool:
    """Whether it is a number, or what an oscilloscope writes when it has none."""
    return bool(NUMBER.fullmatch(cell) or _NO_READING.fullmatch(cell))


def _lines(file: TextIO) -> Iterator[str]:
    return iter(lambda: file.readline(_LONGEST_LINE), "")


def _clean(line: str) -> str:
    if not line.isascii():
        line = unicodedata.normalize("NFKC", line).replace("\u2212", "-")
    return line.rstrip("\r\n\x1a\0")


def _line_count(file: BinaryIO, preamble: int) -> int:
    """Refuses too many rows by the file's size and a sample, and counts unless that is decisive."""
    sample = spread_sample(file, _SAMPLE_BYTES)
    end = line_end(sample)
    count = round(file.seek(0, io.SEEK_END) * sample.count(end) / len(sample))
    if count < 1.05 * MOST_ROWS:
        count = count_lines(file, end)
    if count - preamble > MOST_ROWS:
        raise DesignError(
            FIELD,
            f"it has about {count - preamble:,} rows, and the limit is {MOST_ROWS:,}. Save fewer "
            "points: a few thousand across each edge are enough.",
        )
    return count


def _columns(head: list[str]) -> tuple[str | None, list[int]]:
    """The delimiter, and the widest set of columns in which many rows have readings."""
    single: tuple[str | None, list[int]] | None = None
    for delimiter in ("\t", ";", "|", None, ","):  # the comma last: it may be a decimal mark
        rows = [cells_of(line, delimiter) for line in head]
        patterns = Counter(
            (tuple(n for n, cell in enumerate(row) if is_reading(cell)), len(row) > 1)
            for row in rows
        )
        common = [pattern for pattern, count in patterns.most_common() if count >= FEWEST_ROWS]
        places, divided = max(common, key=lambda pattern: len(pattern[0]), default=((), False))
        if len(places) > 1 or (places and divided and delimiter):
            return delimiter, list(places)
        if places and not divided:
            single = delimiter, list(places)
    if single is None:
        raise no_rows()
    return single


def no_rows() -> DesignError:
    return DesignError(
        FIELD,
        f"it has no rows of a time and a voltage: at least {FEWEST_ROWS} must lie within its first "
        f"{_SAMPLE_LINES} lines, with plain numbers. Save the trace as CSV, with its times.",
    )


def _first_row(rows: list[list[str]], places: list[int]) -> int:
    """Rows that lack readings belong to the data too, or they would hide the heading."""
    filled = [number for number, row in enumerate(rows) if any(row)]
    whole = [all(is_reading(cell_at(rows[n], place)) for place in places) for n in filled]
    first = next((n for n in range(len(filled)) if all(whole[n : n + 5])), None)
    if first is None:
        raise no_rows()
    while first and NUMBER.fullmatch(cell_at(rows[filled[first - 1]], places[0])):
        first -= 1
    # A rule under the heading looks like a row without readings.
    while first < len(filled) - 1 and not "".join(rows[filled[first]]).strip("-*#"):
        first += 1
    return filled[first]


def _chunks(path: Path, table: Table) -> Iterator[tuple[list[str], list[int]]]:
    """All lines from the first row on that are not blank, and their numbers."""
    blank = f' \t"\x1a\0{table.delimiter or ""}'
    with path.open(encoding=table.encoding, errors="replace") as file:
        start = 1 + len(list(islice(_lines(file), len(table.preamble))))
        while text := file.read(_CHUNK) + file.readline(_LONGEST_LINE):
            lines = text.removesuffix("\n").split("\n")
            filled = np.flatnonzero([bool(line.strip(blank)) for line in lines])
            numbers, start = start + filled, start + len(lines)
            if len(filled) < len(lines):
                lines = [lines[n] for n in filled]
            yield lines, numbers.tolist()


def _is_footer(table: Table, place: int, line: str, number: int) -> bool:
    """Text or a rule near the end. A row that only lacks its readings is none."""
    row = cells_of(_clean(line[:_LONGEST_LINE]), table.delimiter)
    cell = cell_at(row, place) or cell_at(row, 0)
    is_rule = len(row) == 1 < len(table.places) or line.startswith("# ")
    is_text = not NUMBER.fullmatch(cell) if is_rule else bool(cell) and not is_reading(cell)
    return is_text and number > table.line_count - _FOOTER_LINES


def _parsed(table: Table, places: list[int], lines: list[str], numbers: list[int]) -> Floats:
    with suppress(ValueError):  # numpy reads plain numbers ten times faster
        plain = lines if table.delimiter == "," else [line.replace(",", ".") for line in lines]
        values = np.loadtxt(
            plain, comments=None, delimiter=table.delimiter, usecols=places, ndmin=2
        )
        if len(values) == len(lines):
            return np.where(abs(values) < _LARGEST, values, np.nan)
    readings = []
    for line, number in zip(lines, numbers, strict=True):
        row = cells_of(_clean(line[:_LONGEST_LINE]), table.delimiter)
        cells = [cell_at(row, place) for place in places]
        damaged = next((cell for cell in cells if cell and not is_reading(cell)), None)
        in_footer = number > table.line_count - _FOOTER_LINES and not is_reading(cells[0])
        if damaged and not in_footer:
            raise DesignError(FIELD, f"line {number} has {damaged[:30]!r} where a number belongs.")
        readings.append([number_in(cell) for cell in cells])
    return np.array(readings)
