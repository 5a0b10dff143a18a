"""One trace, as an oscilloscope saves it in text: a preamble, then rows of a time and a voltage."""

import csv
import re
import unicodedata
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.importers.text import encoding_of

_FIELD = "file"
_LONGEST_LINE, _PREAMBLE_LINES, _MOST_ROWS = 2**14, 200, 30_000_000
_KEPT = 4000  # points: more than a fit can use, and few enough for a request
_US_PER_UNIT = {"s": 1e6, "ms": 1e3, "us": 1.0, "μs": 1.0, "ns": 1e-3, "ps": 1e-6}
_UNIT = re.compile(r"(?:^|[(\[_/]|\bin )\s*([mμunp]?s)\s*[)\]]?$", re.I)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_LONGEST_IN_SECONDS = 0.2  # no trap's line takes longer to settle

_Row = list[str]


@dataclass(frozen=True)
class Trace:
    """A long record comes as means of neighbours, the fewer the nearer its steepest part."""

    time_us: list[float]
    response: list[float]


def read_trace(path: Path | str, column: int | None = None) -> Trace:
    """Times are in seconds unless their heading says otherwise.

    `column` picks one of several traces, counting from 1.
    """
    with Path(path).open("rb") as binary:
        encoding = encoding_of(binary.read(2**16))
    with Path(path).open(encoding=encoding, errors="replace") as file:
        head = [file.readline(_LONGEST_LINE) for _ in range(_PREAMBLE_LINES + 20)]
        delimiter, first, places = _layout([_clean(line) for line in head])
        rows = [_cells(_clean(line), delimiter) for line in head[:first]]
        time_at, value_at = places[0], _chosen(places[1:], column)
        values = array("d")
        file.seek(0)
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            cells = _cells(_clean(line), delimiter) if number > first else []
            if any(cells):
                values.extend(_number(cells, place, number) for place in (time_at, value_at))
            if number > _MOST_ROWS:
                raise DesignError(_FIELD, f"it has over {_MOST_ROWS} rows. Save fewer points.")
    time, level = np.frombuffer(values).reshape(-1, 2).T
    return _thinned(_in_us(time, rows, time_at), level)


def _clean(line: str) -> str:
    if not line.isascii():
        line = unicodedata.normalize("NFKC", line).replace("\u2212", "-")
    return line.rstrip("\r\n\x1a")


def _cells(line: str, delimiter: str | None) -> _Row:
    quoted = delimiter and '"' in line
    cells = next(csv.reader([line], delimiter=delimiter or "")) if quoted else line.split(delimiter)
    return [cell.strip().strip('"').strip() for cell in cells]


def _layout(head: list[str]) -> tuple[str | None, int, list[int]]:
    """The delimiter, the first row of data, and the columns that hold a number in every row.

    Some oscilloscopes write their settings beside the first rows, so the last rows decide.
    """
    filled = [number for number, line in enumerate(head) if line.strip(' \t;,|"')]
    for delimiter in ("\t", ";", "|", None, ","):  # the comma last: it may be a decimal mark
        numeric = [
            {n for n, cell in enumerate(_cells(head[row], delimiter)) if _NUMBER.fullmatch(cell)}
            for row in filled
        ]
        places = set.intersection(*numeric[-6:-1]) if len(filled) > 20 else set()
        if len(places) >= 2:
            first = next(
                n for n in range(len(filled)) if all(places <= each for each in numeric[n : n + 5])
            )
            return delimiter, filled[first], sorted(places)
    raise DesignError(
        _FIELD,
        f"it has no rows of a time and a voltage: at least 20 must begin within its first "
        f"{_PREAMBLE_LINES} lines. Save the trace as CSV, with its times.",
    )


def _chosen(places: list[int], column: int | None) -> int:
    if len(places) == 1 and column is None:
        return places[0]
    if column is None or not 1 <= column <= len(places):
        raise DesignError("column", f"the file has {len(places)} trace(s). Say which, from 1 on.")
    return places[column - 1]


def _number(cells: _Row, place: int, line: int) -> float:
    cell = cells[place] if place < len(cells) else ""
    if not _NUMBER.fullmatch(cell) or not abs(value := float(cell.replace(",", "."))) < 1e12:
        raise DesignError(_FIELD, f"line {line} has {cell[:30]!r} where a number belongs.")
    return value


def _in_us(time: Floats, preamble: list[_Row], place: int) -> Floats:
    rows = [row for row in preamble if any(row)][-2:]
    if len(rows) == 2 and np.all(np.diff(time) == 1):  # counted, with their scale in the heading
        named = dict(zip(map(str.casefold, rows[0]), rows[1], strict=False))
        scale = [named.get(key, "").replace(",", ".") for key in ("start", "increment")]
        if all(map(_NUMBER.fullmatch, scale)):
            time = float(scale[0]) + time * float(scale[1])
    if np.any(np.diff(time) < 0) or not np.ptp(time):
        raise DesignError(_FIELD, "its first column of numbers does not rise, as times would.")
    units = [match[1] for row in rows if place < len(row) and (match := _UNIT.search(row[place]))]
    if not units and np.ptp(time) > _LONGEST_IN_SECONDS:
        raise DesignError(
            _FIELD,
            f"its times span {np.ptp(time):.4g}, which cannot be seconds. Name their unit in the "
            "heading, as in 'Time (us)'.",
        )
    return time * _US_PER_UNIT[units[-1].lower() if units else "s"]


def _thinned(time: Floats, level: Floats) -> Trace:
    """Rows that were saved with too few digits to tell their times apart are merged too."""
    groups = time
    if len(time) > _KEPT:
        # The rise is where the running sum about the mean turns around.
        before, after = level[:20].mean(), level[-20:].mean()
        rise = np.argmin(np.cumsum(level - (before + after) / 2) * np.sign(after - before))
        warped = np.arcsinh((time - time[rise]) / (np.ptp(time) / 500))
        groups = np.floor((warped - warped[0]) / np.ptp(warped) * (_KEPT - 1))
    bins = np.unique(groups, return_inverse=True)[1]
    counts = np.bincount(bins)
    times, levels = (np.bincount(bins, each) / counts for each in (time, level))
    return Trace(*([float(f"{value:.10g}") for value in each] for each in (times, levels)))
