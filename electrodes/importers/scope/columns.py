"""What the columns of an oscilloscope's file are: an index, the times and their unit, or traces."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.importers.scope import time_units
from electrodes.importers.scope.table import (
    FIELD,
    NUMBER,
    Table,
    cell_at,
    cells_of,
    is_reading,
    no_rows,
    number_in,
)
from electrodes.importers.scope.time_units import BRACKETED, US_PER_UNIT

_START = r"t0|start(?: time)?|x ?(?:zero|origin)"
_INTERVAL = r"tinc|dt|delta[ _]?t|(?:x ?)?incr(?:ement)?|sampl(?:e|ing) (?:interval|period)"
# A line such as 'Sample Interval (ns),5' is no heading, and its unit is not that of the times.
_SETTING = re.compile(
    r"^[^,;\t|]*(interval|period|rate|scale|base|delay|offset|position|length|resolution|start)"
    r"\W*(\w?s(/div)?\W+)?\d",
    re.I,
)


@dataclass(frozen=True)
class Columns:
    """The times are `start` + `interval` x the column `time`, or x the row's count without one.

    They are in `unit`, which is None if the file names none. `later_times` has the unit of each
    further column of times, which is among the `traces` and holds for those after it.
    """

    names: dict[int, str]
    traces: list[int]
    time: int | None
    unit: str | None
    index: int | None = None
    start: float = 0.0
    interval: float = 1.0
    later_times: dict[int, str | None] = field(default_factory=dict)

    def numbered(self) -> dict[int, int]:
        """The place of each trace, by the number that picks it."""
        return {n: place for n, place in enumerate(self.traces, 1) if place not in self.later_times}

    def time_of(self, trace: int) -> tuple[int | None, str | None]:
        """The column that holds this trace's times, and their unit."""
        before = [each for each in self.later_times.items() if each[0] < trace]
        return before[-1] if before else (self.time, self.unit)


def identify_columns(table: Table) -> Columns:
    headings = _headings(table)
    names = {
        place: repr(heading[:40]) if heading else f"the file's column {place + 1}"
        for place, heading in headings.items()
    }
    rising = [place for place in table.places if _rises_evenly(table.sampled(place))]
    named = [place for place in table.places if time_units.names_time(headings[place])]
    first, *others = table.places
    index, counts = None, first not in named and bool(np.all(_steps(table.sampled(first)) == 1))
    timed = others and not counts and first in named + rising
    if counts and len(others) > 1 and others[0] in rising:
        index, first, others = first, others[0], others[1:]
    elif not timed and (later := [place for place in others if place in named and place in rising]):
        first, others = later[0], [place for place in table.places if place != later[0]]
    elif not timed and (interval := _setting(table, _INTERVAL)):
        start, start_unit = _setting(table, _START) or (0.0, None)
        unit = interval[1] or start_unit or time_units.unit_in_remarks(_remarks(table))
        start *= US_PER_UNIT[start_unit or unit or "s"] / US_PER_UNIT[unit or "s"]
        time, traces = (first, others) if counts and others else (None, table.places)
        return Columns(names, traces, time, unit, None, start, interval[0])
    if not others:
        raise no_rows()
    later = _later_times(table, headings, first, others, named, rising)
    units = {
        place: time_units.unit_in_heading(headings[place])
        or time_units.unit_in_remarks(_remarks(table))
        for place in (first, *later)
    }
    return Columns(names, others, first, units.pop(first), index, later_times=units)


def _later_times(
    table: Table,
    headings: dict[int, str],
    first: int,
    others: list[int],
    named: list[int],
    rising: list[int],
) -> list[int]:
    """The further columns of times, in a file that gives each channel its own."""

    def holds_times(place: int) -> bool:
        alike = re.sub(r"[\d\W]", "", headings[place]) == re.sub(r"[\d\W]", "", headings[first])
        counts = bool(np.all(_steps(table.sampled(place)) == 1))
        return (alike and not counts) + (place in named) + (place in rising) >= 2

    times = [first, *filter(holds_times, others)]
    traces = [place for place in others if place not in times]
    if len(times) == 1 or len(traces) < 2:
        return []
    order = "".join("t" if place in times else "v" for place in sorted([first, *others]))
    if re.fullmatch("(tv+)+", order):
        return times[1:]
    steps = [_steps(table.sampled(place)).sum() for place in times if place in named]
    if len(steps) > 1 and not np.allclose(steps, steps[0], rtol=1e-3, atol=0):
        raise DesignError(
            FIELD,
            "its columns of times differ, and their order does not show which trace has which. "
            "Put each before its trace, or save one trace with its times.",
        )
    return []


def _steps(values: Floats) -> Floats:
    return np.diff(values[np.isfinite(values)])


def _rises_evenly(values: Floats) -> bool:
    """As times do, and a step does not even if it has no noise."""
    steps = _steps(values)
    halves = [part.sum() for part in np.array_split(steps, 2)]
    return bool(np.all(steps >= 0) and min(halves) > 0.5 * max(halves))


def _headings(table: Table) -> dict[int, str]:
    """Each column's text in the last line of the preamble, and above it if that holds the units."""
    # A quoted cell may hold a line break.
    text = re.sub(r'"[^"]*"', lambda cell: cell[0].replace("\n", " "), "\n".join(table.preamble))
    lines = [line for line in text.split("\n") if any(char.isalnum() for char in line)]
    rows = [_heading_cells(line, table) for line in lines[-2:] if not _SETTING.search(line)]
    if len(rows) == 2 and not all(_is_unit(cell) for cell in rows[1].values() if cell):
        above, last = rows
        # Below 'Time' and beside '(V)', any text stands for a unit.
        units = any(map(_is_unit, last.values()))
        for place, cell in last.items():
            if units and time_units.names_time(above[place]) and not time_units.names_time(cell):
                last[place] = f"{above[place]} ({cell})" if cell else above[place]
        rows = [last]
    return {place: " ".join(row[place] for row in rows).strip() for place in table.places}


def _is_unit(cell: str) -> bool:
    of_time = cell not in ("U", "u", "N", "n") and time_units.is_like_a_unit(cell)
    return of_time or bool(re.fullmatch(f"{BRACKETED}|m?V|Volts?", cell))


def _heading_cells(line: str, table: Table) -> dict[int, str]:
    cells = cells_of(line, table.delimiter) if table.delimiter else []
    if len(cells) > table.places[-1]:
        return {place: cells[place] for place in table.places}
    cells = _split_at_spaces(line)
    if len(cells) == len(table.places):
        return dict(zip(table.places, cells, strict=True))
    # Only the time's heading can then be told, and it goes to the column that holds times.
    times = [place for place in table.places[:-1] if _rises_evenly(table.sampled(place))]
    place = times[:2][-1] if times else table.places[0]
    heading = " ".join(filter(time_units.names_time, cells))
    return {each: heading * (each == place) for each in table.places}


def _split_at_spaces(line: str) -> list[str]:
    """A unit or a factor stays with the name before it.

    >>> _split_at_spaces("# t / ms U in V CH2 (mV)")
    ['t / ms', 'U in V', 'CH2 (mV)']
    """
    cells: list[str] = []
    last = ""
    factor = r"[x*\u00d7]? ?\d+[e^0]"
    parts = rf"{BRACKETED}|/|(?=[x*\u00d7]){factor}[^\s,;|\"]*|[^\s,;|\"#%/(\[]+"
    for word in re.findall(parts, line):
        belongs = word in ("/", "in") or _is_unit(word) or re.match(factor, word)
        ended = re.fullmatch(BRACKETED, last) or time_units.unit_named(last)
        if cells and (last in ("/", "in") or (belongs and not ended and word != "V")):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
        last = word
    return cells


def _remarks(table: Table) -> list[str]:
    """The preamble, and the settings or units that some instruments write beside the rows."""
    beside = (
        ",".join(
            cell
            for place, cell in enumerate(row)
            if cell and not (place in table.places and is_reading(cell))
        )
        for row in table.sample
    )
    return [*table.preamble, *dict.fromkeys(beside)]


def _setting(table: Table, name: str) -> tuple[float, str | None] | None:
    """A time that follows its name in the preamble or stands below it, and any unit of it."""
    rows = [cells_of(line, table.delimiter or "\t") for line in table.preamble if line.strip()]
    key = rf"\b(?:{name})(?![^\W_])[ _]*({BRACKETED}|[^\W\d]*)"
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for place, cell in enumerate(row):
            for value in ("", cell_at(row, place + 1), cell_at(below, place)):
                pattern = rf"{key}[\s=:]*(?:CH\d:)?({NUMBER.pattern}) ?(?!t0|tinc)([^\s,;]*)"
                if found := re.search(pattern, f"{cell} {value}", re.I):
                    text = f"{found[1]} {found[3]}".strip()
                    if math.isnan(number := number_in(found[2])):
                        raise DesignError(FIELD, f"{found[0][:60]!r} is out of range.")
                    return number, time_units.unit_in_heading(f"({text})") if text else None
    return None
