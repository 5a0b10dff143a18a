"""One step response from a file, with an account of how it was read and what was skipped."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.hardware.step_response import StepFit, cutoff_warnings, fit_step_response
from electrodes.importers.scope.clipping import check_not_clipped
from electrodes.importers.scope.columns import Columns, identify_columns
from electrodes.importers.scope.edges import Edges, average_edges, average_pulses, find_edges
from electrodes.importers.scope.table import FEWEST_ROWS, FIELD, Rows, open_table, read_rows
from electrodes.importers.scope.time_units import REMEDY, US_PER_UNIT

_KEPT = 4000  # points: more than a fit can use, and few enough for a request
_LONGEST_IN_SECONDS = 0.2  # no trap's line takes longer to settle
_MOST_MISSING = 0.01  # of the rows between the first reading and the last
_FASTER = 10  # than the line's edges, for a trace to be the generator's
_LISTED = 5
_NO_STEP = "it has no step"
_GENERATORS = re.compile(
    r"(?<![a-z])(f?gen|awg|trig|sync|v_?in\b|input)|^'in\d?( ?[(\[].*)?'", re.I
)
_LINES = re.compile(r"(?<![a-z])(v?out|line|electrode|filter)", re.I)


@dataclass(frozen=True)
class Trace:
    """A long record comes as means of neighbours, the fewer the nearer its steepest part.

    It is the mean of this many `edges`. `time_unit` is the one in which the file was read,
    `reading` says how it was read, and `warnings` name the rows and columns that were skipped.
    """

    time_us: list[float]
    response: list[float]
    time_unit: str = "us"
    edges: int = 1
    reading: str = ""
    warnings: tuple[str, ...] = ()

    def fit(self) -> tuple[StepFit, list[str]]:
        """The fitted filter, and all warnings about it and the file."""
        try:
            fit = fit_step_response(self.time_us, self.response)
        except DesignError as error:
            error.add(self.reading, *self.warnings)
            raise
        return fit, [*cutoff_warnings(fit.filter, self.time_unit), *self.warnings]


def check_trace(file: BinaryIO) -> None:
    """Refuse a trace's open `file` at once if it has no rows or too many, and else rewind it."""
    open_table(file)
    file.seek(0)


def read_trace(path: Path | str, column: int | None = None) -> Trace:
    """Times are in seconds unless their heading says otherwise.

    `column` picks one of several traces, counting from 1. It is not needed if the others are flat
    or the generator's own. The edges of a square wave are averaged.
    """
    with Path(path).open("rb") as file:
        table = open_table(file)
    columns = identify_columns(table)
    traces = columns.numbered()
    if column is not None and column not in traces:
        raise _which_column(columns)
    places = list(traces.values()) if column is None else [traces[column]]
    clocks = {columns.time_of(place)[0] for place in places}
    wanted = [*sorted(place for place in clocks if place is not None), *places]
    rows = read_rows(Path(path), table, wanted)
    values = dict(zip(wanted, rows.values.T, strict=True))
    records = {place: (_times_us(columns, rows, values, place), values[place]) for place in places}
    chosen, reasons = _chosen(columns, records)
    (time, level), (clock, unit) = records[chosen], columns.time_of(chosen)
    skipped = [] if columns.index is None else [(columns.index, "it only counts the rows")]
    skipped += [(n, reasons.get(n, "another trace was chosen")) for n in traces.values()]
    warnings = [f"Skipped {columns.names[n]}: {why}." for n, why in skipped if n != chosen]

    # A column that only rises is a count or a time, and not a channel that might be the line's.
    flat = [n for n in reasons if reasons[n] == _NO_STEP and np.any(np.diff(values[n]) <= 0)]
    warnings += _perhaps_the_generator(columns, chosen, flat, set(reasons.values()) == {_NO_STEP})

    read = np.isfinite(time + level)
    warnings += _missing_rows(rows, read)
    if rows.footer:
        warnings.append(
            f"Skipped line(s) {_listed([*map(str, rows.footer)])}: text below the rows."
        )
    lines, read_times = rows.lines[read], time[read]
    # Rows that were saved with too few digits to tell their times apart are merged.
    time, level = _means(read_times, read_times, level[read])
    check_not_clipped(time, level, rows.merged * math.ceil(len(lines) / len(time)))
    edges, count = _edges(time, level), 1
    if edges and edges.transition < 2 * np.median(np.diff(time)):
        warnings.append(
            "The edge passes within a few samples, so the fit cannot resolve the filter. Sample "
            "faster or for a shorter time, and check that this is not the generator's own trace."
        )
    if edges and not edges.alone:
        average = average_pulses(time, level, edges) or average_edges(time, level, edges)
        time, level, count = average.time, average.level, int(average.used.sum())
        if len(left := lines[np.searchsorted(read_times, edges.times[~average.used])]):
            where = _listed([f"{line:.0f}" for line in left])
            warnings.append(
                f"Skipped the rows of the edge(s) near line {where}: too little of a steady level "
                "is recorded before or after."
            )
        warnings += average.warnings

    reading = (
        f"Read {columns.names[chosen]} from line {lines[0]:.0f} on, with times in {unit or 's'}"
        + ("." if unit else ", which was assumed since the file names no unit.")
        + (f" They are in the file's column {clock + 1}." if clock and columns.later_times else "")
        + f" Rows were averaged in groups of {rows.merged}." * (rows.merged > 1)
        + (f" Averaged {count} edges." if count > 1 else "")
        + " Kept only the rows around one edge." * bool(edges and not edges.alone and count == 1)
    )
    times, response = ([float(f"{x:.10g}") for x in each] for each in _thinned(time, level))
    return Trace(times, response, unit or "s", count, reading, tuple(warnings))


def _times_us(columns: Columns, rows: Rows, values: dict[int, Floats], trace: int) -> Floats:
    clock, unit = columns.time_of(trace)
    time = columns.start + columns.interval * (rows.counts if clock is None else values[clock])
    # A row without any reading, such as a count of points above the data, is not a sample.
    readings = [values[place] for place in columns.numbered().values() if place in values]
    sampled = np.isfinite(time) & np.isfinite(readings).any(axis=0)
    steps = np.diff(time[sampled])
    if np.any(steps < 0) or not steps.any():
        where = (
            f" at line {rows.lines[sampled][1 + np.argmax(steps < 0)]:.0f}" if steps.any() else ""
        )
        raise DesignError(
            FIELD,
            f"its column of times does not rise{where}. Save one record, with its times.",
        )
    if not unit and steps.sum() > _LONGEST_IN_SECONDS:
        raise DesignError(
            FIELD, f"its times span {steps.sum():.4g}, which cannot be seconds. {REMEDY}"
        )
    return time * US_PER_UNIT[unit or "s"]


def _edges(time: Floats, level: Floats) -> Edges | None:
    read = np.isfinite(time + level)
    return find_edges(time[read], level[read]) if read.sum() >= FEWEST_ROWS else None


def _chosen(
    columns: Columns, records: dict[int, tuple[Floats, Floats]]
) -> tuple[int, dict[int, str]]:
    """The one trace that can be the line's, and why each other one cannot."""
    if len(records) == 1:
        return next(iter(records)), {}
    found = {place: _edges(*record) for place, record in records.items()}
    slowest = max((edges.transition for edges in found.values() if edges), default=0.0)
    reasons = {
        place: "its edges are so much faster that it was taken for the generator's own trace"
        if edges
        else _NO_STEP
        for place, edges in found.items()
        if not edges or _FASTER * edges.transition < slowest
    }
    left = [place for place in records if place not in reasons]
    if len(left) != 1:
        raise _which_column(columns)
    return left[0], reasons


def _perhaps_the_generator(
    columns: Columns, chosen: int, flat: list[int], only_step: bool
) -> list[str]:
    """If the line's probe is off, another trace is left to be chosen. Only names can show that."""
    if not flat:
        return []
    name, others = columns.names[chosen], _listed([columns.names[place] for place in flat])
    warning = (
        f"No step is on {others}. If the line is measured there, check its probe: {name} is then "
        "another signal, such as the generator's, and does not give the line's filter."
    )
    if _GENERATORS.search(name) or (_LINES.search(others) and not _LINES.search(name)):
        raise _which_column(columns, warning)
    return [warning] * only_step


def _which_column(columns: Columns, *reasons: str) -> DesignError:
    names = [f"{n} is {columns.names[place]}" for n, place in columns.numbered().items()]
    question = f"the file has {len(names)} trace(s). Say which, from 1 on: {_listed(names)}."
    return DesignError("column", " ".join([question, *reasons]))


def _missing_rows(rows: Rows, read: NDArray[np.bool_]) -> list[str]:
    if read.all():
        return []
    runs = np.flatnonzero(np.diff(np.r_[True, read, True])).reshape(-1, 2)
    spans = zip(rows.lines[runs[:, 0]], rows.lines[runs[:, 1] - 1] + rows.merged - 1, strict=True)
    where = _listed([f"{a:.0f}" if a == b else f"{a:.0f} to {b:.0f}" for a, b in spans])
    inner = np.trim_zeros(read)
    if len(inner) < FEWEST_ROWS or 1 - inner.mean() > _MOST_MISSING:
        raise DesignError(
            FIELD,
            f"too many readings are over range or missing, on line(s) {where}. Record it again "
            "with a wider vertical range.",
        )
    return [f"Skipped line(s) {where}: a reading there is over range or missing."]


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def _means(groups: Floats, time: Floats, level: Floats) -> tuple[Floats, Floats]:
    """Of the rows in each group. `groups` must not fall."""
    bins = np.r_[0, np.cumsum(np.diff(groups) > 0)]
    counts = np.bincount(bins)
    return np.bincount(bins, time) / counts, np.bincount(bins, level) / counts


def _thinned(time: Floats, level: Floats) -> tuple[Floats, Floats]:
    if len(time) <= _KEPT:
        return time, level
    # The rise is where the running sum about the mean turns around.
    before, after = level[:20].mean(), level[-20:].mean()
    rise = np.argmin(np.cumsum(level - (before + after) / 2) * np.sign(after - before))
    warped = np.arcsinh((time - time[rise]) / (np.ptp(time) / 500))
    return _means(np.floor((warped - warped[0]) / np.ptp(warped) * (_KEPT - 1)), time, level)
