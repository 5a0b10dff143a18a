"""The spreadsheet of some experiments: a row for each reading, with an empty cell for its value."""

import csv
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

from service.exports.common import spreadsheet_text
from service.schemas.calibration import AnyExperiment, HoldExperiment, Measured, ProbeExperiment
from service.sheets.layout import COLUMNS, READINGS, TRACE, Reading

SheetFormat = Literal["xlsx", "csv", "json"]
MEDIA_TYPES = {
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "csv": "text/csv",
    "json": "application/json",
}

_WIDTHS = (14, 22, 8, 11, 11, 9, 22, 70)


def write_sheet(
    asked: Sequence[tuple[AnyExperiment, Measured | None]], format: SheetFormat
) -> bytes:
    """An experiment that has a result is filled in with it."""
    rows = [COLUMNS, *(row for each in asked for row in _rows(*each))]
    if format == "json":
        return json.dumps([dict(zip(COLUMNS, row, strict=True)) for row in rows[1:]]).encode()
    safe = [[spreadsheet_text(c) if isinstance(c, str) else c for c in row] for row in rows]
    if format == "xlsx":
        return _workbook(safe)
    csv.writer(text := io.StringIO()).writerows(safe)
    return text.getvalue().encode("utf-8-sig")  # Excel needs the mark to read UTF-8.


def _rows(experiment: AnyExperiment, result: Measured | None) -> Iterator[tuple[Any, ...]]:
    id = experiment.id
    if isinstance(experiment, ProbeExperiment):
        span = f" for {experiment.duration_us:g} us" if experiment.duration_us else ""
        note = f"Record a step of {experiment.electrode}{span}, and save the file as {id}.csv."
        yield id, TRACE, None, None, None, None, None, note
        return
    if isinstance(experiment, HoldExperiment):
        note = f"Hold the codes of {id}."
        fields = [name for name in READINGS if not name.endswith("quanta")]
    else:
        note = f"Give the hot ion {experiment.initial_quanta:g} quanta, and play the codes of {id}."
        fields = [name for name in READINGS if name.endswith("quanta")]
    notes = iter([f"{note} Type skip or lost for a value if there is no result."])
    expected, given = experiment.expected or {}, dict(result or {})
    time = result and result.measured_at and result.measured_at.isoformat()
    for field in (e for e in fields if e in expected or given.get(e) is not None or not expected):
        for reading in READINGS[field]:
            guess, value, rms = (_of(e, reading) for e in (expected, given, given.get("rms") or {}))
            note_of_row = next(notes, None)
            value = "lost" if given.get("lost") and note_of_row else value
            yield (
                id,
                reading.label,
                reading.unit,
                guess and round(guess, 4),
                value,
                rms,
                time,
                note_of_row,
            )


def _of(fields: Mapping[str, Any], reading: Reading) -> Any:
    value = fields.get(reading.field)
    return value[reading.place] if isinstance(value, list) and reading.place is not None else value


def _workbook(rows: list[list[Any]]) -> bytes:
    from openpyxl import Workbook  # It is slow to import, and seldom needed.
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font, PatternFill

    book = Workbook()
    sheet = book.active
    for row in rows:
        sheet.append([ILLEGAL_CHARACTERS_RE.sub("", c) if isinstance(c, str) else c for c in row])
    sheet.title, sheet.freeze_panes = "readings", "A2"
    for heading, width in zip(sheet[1], _WIDTHS, strict=True):
        heading.font = Font(bold=True)
        sheet.column_dimensions[heading.column_letter].width = width
    for row in sheet.iter_rows(min_row=2):
        row[COLUMNS.index("value")].fill = PatternFill("solid", fgColor="FFF6D5")
    book.save(file := io.BytesIO())
    return file.getvalue()
