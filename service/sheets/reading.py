"""Results from a spreadsheet, as people save it.

It has a row for each reading, as `writing.py` makes it, or else a column for each field.
A mistake costs only the experiment in whose row it is.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any

from electrodes import Scan
from service.problems import bad_field
from service.sheets.cells import Cells, tables_in
from service.sheets.layout import COLUMNS, PULSE_COLUMNS, READINGS, TRACE, Reading
from service.sheets.scans import Scans, names_a_scan

_ID = re.compile(r"(?<![a-z])(probe|hold|play)[-_ \u2010-\u2015]?0*(\d+)([-_ ]?again)?", re.I)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.I)
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_BLANK = re.compile(r"|[-\u2013\u2014]|#?n/?a|nan|null|none", re.I)
_OUTCOMES = {"skip": "skip", "skipped": "skip", "lost": "lost"}


def experiment_in(text: str) -> str | None:
    """The one ID that a cell or a file's name has, in any usual spelling."""
    found = {f"{kind.lower()}-{n}{'-again' * bool(again)}" for kind, n, again in _ID.findall(text)}
    return found.pop() if len(found) == 1 else None


@dataclass
class Sheet:
    """The fields of each experiment that has any, and what could not be read."""

    results: dict[str, dict[str, Any]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Entry:
    """One value of the spreadsheet's row `line`, with the other cells of that row by heading."""

    line: int
    experiment: str | None
    label: str
    value: str
    cells: dict[str, str]
    is_shifted: bool


def read_sheet(
    data: bytes, experiment: str | None, zone: tzinfo | None, scans: Scans | None = None
) -> Sheet | None:
    """None if it has no heading that is known. `experiment` is for rows that name none, and `zone`
    is that of times that name none. A value may name one of the `scans`.
    """
    entries, found = list[_Entry](), False
    for cells, delimiter in tables_in(data):
        if (own := _entries(cells, delimiter, experiment)) is not None:
            entries, found = entries + own, True
            if delimiter:
                break
    if not found:
        return None
    by_experiment, sheet = defaultdict(list), Sheet()
    for entry in entries:
        by_experiment[entry.experiment].append(entry)
    numbers = (text for each in entries for text in (each.value, each.cells.get("expected", "")))
    sure = [e for e in numbers if _NUMBER.fullmatch(e) and not _MAY_BE_THOUSANDS.fullmatch(e)]
    marks = {mark for mark in ".," if any(mark in each for each in sure)}
    for id, own in by_experiment.items():
        try:
            if result := _result(own, marks, zone, scans or Scans({})):
                sheet.results[_named(id, own[0].line)] = result
        except ValueError as error:
            sheet.problems.append(f"{id}: {error}" if id else str(error))
    return sheet


def _named(id: str | None, line: int) -> str:
    if id is None:
        raise ValueError(
            f"row {line} names no experiment. Give one such as hold-1 in the column `experiment`, "
            "or in the file's name."
        )
    return id


def _key(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", text.casefold().replace("\u03bc", "u")).strip("_")


_BY_LABEL = {_key(each.label): each for readings in READINGS.values() for each in readings}


def _headings(row: list[str]) -> list[str]:
    """Without a remark in brackets after `value` or `rms`; each row has its own unit."""
    return [_key(re.sub(r"^(value|rms) ?[(\[].*", r"\1", cell, flags=re.I)) for cell in row]


def _entries(cells: Cells, delimiter: str | None, experiment: str | None) -> list[_Entry] | None:
    for start, row in enumerate(cells, 1):
        headings = _headings(row)
        is_long = {"reading", "value"} <= set(headings)
        names = set(headings) - {"", "experiment"}
        if is_long or (names and names <= READINGS.keys()):
            known = [each for each in headings if each in (*COLUMNS, *PULSE_COLUMNS, *READINGS)]
            if twice := {each for each in known if known.count(each) > 1}:
                raise bad_field(
                    "file", f"row {start} has the heading `{min(twice)}` twice. Keep one."
                )
            return list(_below(cells[start:], start, headings, is_long, delimiter, experiment))
    return None


def _below(
    cells: Cells,
    start: int,
    headings: list[str],
    is_long: bool,
    delimiter: str | None,
    experiment: str | None,
) -> Iterator[_Entry]:
    """An empty cell under `experiment` repeats the one above it, as a merged cell does."""
    place = 0
    for line, row in enumerate(cells, start + 1):
        if _headings(row) == headings or re.match(r"#(?!n/?a)", "".join(row[:1]), re.I):
            continue
        named = dict(zip(headings, row, strict=False))
        if (text := named.get("experiment")) and experiment_in(text) != experiment:
            experiment, place = experiment_in(text), 0
        shifted = delimiter == "," and len(row) > len(headings)
        if is_long:
            label, value = named.get("reading", ""), named.get("value", "")
            yield _Entry(line, experiment, label, value, named, shifted)
            continue
        for name in named.keys() & READINGS.keys():  # An empty row is a reading that is missing.
            label = (
                READINGS[name][place].label if place < len(READINGS[name]) else f"a further {name}"
            )
            yield _Entry(line, experiment, label, named[name], {}, shifted)
        place += 1


def _result(
    entries: list[_Entry], marks: set[str], zone: tzinfo | None, scans: Scans
) -> dict[str, Any]:
    """Empty if no cell is filled in."""
    given = [each for each in entries if not _BLANK.fullmatch(each.value)]
    if not given:
        return {}
    if shifted := next((each for each in entries if each.is_shifted), None):
        raise ValueError(
            f"row {shifted.line} has more cells than the heading. Between commas, write numbers "
            "with a decimal point."
        )
    times = {
        _time(e, zone) for e in entries if not _BLANK.fullmatch(e.cells.get("measured_at", ""))
    }
    result: dict[str, Any] = {"measured_at": max(times)} if times else {}
    if outcomes := {_OUTCOMES.get(_key(each.value)) for each in given} - {None}:
        if len(outcomes) > 1 or any(_key(each.value) not in _OUTCOMES for each in given):
            raise ValueError(
                f"`{min(map(str, outcomes))}` stands for the whole experiment, which has other "
                "values too. Leave a reading that was not taken empty."
            )
        return result | {"lost": outcomes == {"lost"}}
    scanned = dict[Reading, Scan]()
    for entry in given:
        reading, rms = _reading(entry), None
        if names_a_scan(entry.value):
            scanned[reading] = scan = scans.read(entry.value, reading, entry.line)
            value, rms = scan.frequency_mhz or 0.0, scan.rms_mhz
        else:
            value = _number(entry.value, entry, reading, marks)
        _put(result, reading, value, entry.line)
        if not _BLANK.fullmatch(text := entry.cells.get("rms", "")):
            rms = _number(text, entry, reading, marks)
        if rms is not None:
            _put(result.setdefault("rms", {}), reading, rms, entry.line)
    if not times and (times := {e.measured_at for e in scanned.values() if e.measured_at}):
        result["measured_at"] = max(times)
    return result | (
        _counts(entries, result["excited"], scanned, marks) if "excited" in result else {}
    )


def _counts(
    entries: list[_Entry], values: list[float | None], scanned: dict[Reading, Scan], marks: set[str]
) -> dict[str, Any]:
    """One for each row, with its pulse if the row has that. A scan stands for many pulses."""
    rows = dict[Reading | None, _Entry]()
    for entry in (each for each in entries if each.cells or each.value):
        if rows.setdefault(_BY_LABEL.get(_key(entry.label)), entry) is not entry and _pulse(
            entry, marks
        ):
            raise ValueError(f"row {entry.line} has {entry.label} again. Give it the next number.")
    readings = READINGS["excited"]
    readings = readings[: 1 + max(n for n, each in enumerate(readings) if each in rows)]
    if not any(_pulse(rows[each], marks) for each in readings if each in rows):
        if scanned:
            raise ValueError(f"a scan needs the columns {', '.join(PULSE_COLUMNS)}.")
        return {"excited": values[: len(readings)]}
    excited, pulses = list[float | None](), []
    for reading, value in zip(readings, values, strict=False):
        if reading not in rows:
            continue
        if len(pulse := _pulse(rows[reading], marks)) < len(PULSE_COLUMNS):
            lacking = ", ".join(each for each in PULSE_COLUMNS if each not in pulse)
            raise ValueError(f"row {rows[reading].line} lacks its pulse's {lacking}.")
        points = [(pulse["duration_us"], pulse["shots"], value)]
        if scan := scanned.get(reading):
            points = list(zip(scan.durations_us, scan.shots, scan.excited, strict=True))
        pulses += [pulse | {"duration_us": us, "shots": shots} for us, shots, _ in points]
        excited += [count for *_, count in points]
    return {"excited": excited, "pulses": pulses}


def _pulse(entry: _Entry, marks: set[str]) -> dict[str, Any]:
    """Those of its fields that the row has."""
    found: dict[str, Any] = {n: text for n in PULSE_COLUMNS if (text := entry.cells.get(n))}
    for name, text in found.items():
        number = 0.0 if name == "ion" else _number(text, entry, Reading(name, name), marks)
        found[name] = (
            _key(text) if name == "ion" else int(number) if number.is_integer() else number
        )
    return found


def _reading(entry: _Entry) -> Reading:
    if _key(entry.label) == TRACE:
        raise ValueError(
            f"row {entry.line} takes only `skip`. Hand in the oscilloscope's own file."
        )
    if not (reading := _BY_LABEL.get(_key(entry.label))):
        raise ValueError(
            f"row {entry.line} has a value for {entry.label[:40]!r}, which is not a reading."
        )
    if (unit := entry.cells.get("unit")) and _key(unit) != _key(reading.unit):
        raise ValueError(f"row {entry.line} has the unit {unit[:20]!r}. Give it in {reading.unit}.")
    return reading


def _number(text: str, entry: _Entry, reading: Reading, marks: set[str]) -> float:
    """`marks` are the decimal marks that the spreadsheet is known to use."""
    found = _NUMBER.match(text)
    rest = text[found.end() :].strip() if found else ""
    if not found or (rest and (_key(rest) != _key(reading.unit) or not rest[0].isalpha())):
        raise ValueError(
            f"row {entry.line} has {text[:30]!r} where a number in {reading.unit} belongs."
        )
    mark = "," if "," in found[0] else "."
    # No frequency in MHz reaches a thousand, and a point is a decimal mark unless shown otherwise.
    is_foreign = mark not in (marks or {"."}) and reading.unit != "MHz"
    if _MAY_BE_THOUSANDS.fullmatch(found[0].lstrip("+-")) and is_foreign:
        raise ValueError(
            f"row {entry.line} has {text!r}, whose mark may separate thousands. Write it without, "
            "or with another number of decimals."
        )
    return float(found[0].replace(",", "."))


def _put(fields: dict[str, Any], reading: Reading, value: float, line: int) -> None:
    if reading.place is None:
        earlier, fields[reading.field] = fields.get(reading.field), value
    else:
        values = fields.setdefault(reading.field, [None] * len(READINGS[reading.field]))
        earlier, values[reading.place] = values[reading.place], value
    if earlier not in (None, value):
        raise ValueError(f"row {line} gives {reading.label} again, with another value. Keep one.")


def _time(entry: _Entry, zone: tzinfo | None) -> datetime:
    text = entry.cells["measured_at"]
    # These two orders have one meaning wherever they are used.
    iso = re.sub(r"^(\d{4})/(\d\d)/(\d\d)", r"\1-\2-\3", text)
    iso = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", iso)
    try:
        time = datetime.fromisoformat(iso) if ":" in text else None
    except ValueError:
        time = None
    if time is None or not (zone := time.tzinfo or zone):
        raise ValueError(
            f"row {entry.line} has the time {text[:40]!r}. Write it as 2026-03-02 14:05"
            + ("." if zone else "+01:00, with its zone.")
        )
    return time.replace(tzinfo=zone)
