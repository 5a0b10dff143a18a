"""The spreadsheet of some experiments: a row for each reading, with an empty cell for its value."""

import csv
import io
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

from service.exports.common import spreadsheet_text, zipped
from service.schemas.calibration import (
    AnyExperiment,
    HoldExperiment,
    Measured,
    ProbeExperiment,
    Pulse,
)
from service.sheets.layout import COLUMNS, PULSE_COLUMNS, READINGS, TRACE, Reading, fields_of

SheetFormat = Literal["xlsx", "csv", "json"]
MEDIA_TYPES = {
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "csv": "text/csv",
    "json": "application/json",
}

_WIDTHS = {"experiment": 14, "reading": 22, "measured_at": 22, "note": 70}  # The others have 11.
_NO_DATE = datetime(1980, 1, 1)  # as in a zip without dates


def write_sheet(
    asked: Sequence[tuple[AnyExperiment, Measured | None]], format: SheetFormat
) -> bytes:
    """An experiment that has a result is filled in with it."""
    named = [row for each in asked for row in _rows(*each)]
    has_pulses = any(PULSE_COLUMNS[0] in row for row in named)
    columns = (*COLUMNS[:2], *(PULSE_COLUMNS if has_pulses else ()), *COLUMNS[2:])
    rows = [columns, *([row.get(name) for name in columns] for row in named)]
    if format == "json":
        return json.dumps([dict(zip(columns, row, strict=True)) for row in rows[1:]]).encode()
    safe = [[spreadsheet_text(c) if isinstance(c, str) else c for c in row] for row in rows]
    if format == "xlsx":
        return _workbook(safe)
    csv.writer(text := io.StringIO()).writerows(safe)
    return text.getvalue().encode("utf-8-sig")  # Excel needs the mark to read UTF-8.


def _rows(experiment: AnyExperiment, result: Measured | None) -> Iterator[dict[str, Any]]:
    id, pulses = experiment.id, list[Pulse]()
    if isinstance(experiment, ProbeExperiment):
        span = f" for {experiment.duration_us:g} us" if experiment.duration_us else ""
        note = f"Record a step of {experiment.electrode}{span}, and save the file as {id}.csv."
        yield {"experiment": id, "reading": TRACE, "note": note}
        return
    expected, given = dict[str, Any](experiment.expected or {}), dict(result or {})
    if isinstance(experiment, HoldExperiment):
        note = f"Measure the ions at rest under the codes of {id}."
    else:
        note = f"Give the hot ion {experiment.initial_quanta:g} quanta, and play the codes of {id}."
        pulses = given.get("pulses") or experiment.pulses
        expected = expected if pulses == experiment.pulses else {}
    fields = fields_of(experiment.kind, bool(pulses))
    notes = iter([f"{note} Type skip or lost for a value if there is no result."])
    time = result and result.measured_at and result.measured_at.isoformat()
    for field in (e for e in fields if e in expected or given.get(e) is not None or not expected):
        for place, reading in enumerate(READINGS[field][: len(pulses) or None]):
            guess, value, rms = (_of(e, reading) for e in (expected, given, given.get("rms") or {}))
            note_of_row = next(notes, None)
            yield {
                "experiment": id,
                "reading": reading.label,
                **dict(pulses[place] if pulses else {}),
                "unit": reading.unit,
                "expected": guess and round(guess, 4),
                "value": "lost" if given.get("lost") and note_of_row else value,
                "rms": rms,
                "measured_at": time,
                "note": note_of_row,
            }


def _of(fields: Mapping[str, Any], reading: Reading) -> Any:
    value = fields.get(reading.field)
    return value[reading.place] if isinstance(value, list) and reading.place is not None else value


def _workbook(rows: list[list[Any]]) -> bytes:
    from openpyxl import Workbook  # It is slow to import, and seldom needed.
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font, PatternFill
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook()
    sheet = book.active
    for row in rows:
        sheet.append([ILLEGAL_CHARACTERS_RE.sub("", c) if isinstance(c, str) else c for c in row])
    sheet.title, sheet.freeze_panes = "readings", "A2"
    for heading in sheet[1]:
        heading.font = Font(bold=True)
        sheet.column_dimensions[heading.column_letter].width = _WIDTHS.get(heading.value, 11)
    for row in sheet.iter_rows(min_row=2):
        row[rows[0].index("value")].fill = PatternFill("solid", fgColor="FFF6D5")
    # `book.save` would write the time, and so give each download another ETag.
    book.properties.created = book.properties.modified = _NO_DATE
    ExcelWriter(book, zipfile.ZipFile(file := io.BytesIO(), "w")).save()
    with zipfile.ZipFile(file) as archive:
        return zipped((name, archive.read(name)) for name in archive.namelist())
