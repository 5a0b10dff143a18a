"""Excel's .xlsx: each sheet that holds a table, read as if it had been saved as text."""

import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import BadFileError, FieldData, add_column, gathered, skipped
from electrodes.importers.options import MAX_FILES, ImportOptions
from electrodes.importers.readers.rows import numbered
from electrodes.importers.readers.table import data_in
from electrodes.importers.readers.table_header import NoTableError

_FIRST_MEMBERS = (b"[Content_Types].xml", b"_rels/", b"docProps/", b"xl/")
_MOST_BYTES = 2**27  # unpacked; the parser takes about a minute for so much
_MOST_CELLS = 5_000_000
_MOST_ROWS = 2**20  # Excel's own limit


def recognises(head: bytes) -> bool:
    return head.startswith(b"PK") and head[30:].startswith(_FIRST_MEMBERS)


def read(path: Path, options: ImportOptions) -> FieldData:
    import openpyxl  # slow to import, and seldom needed; with defusedxml it expands no entities

    with zipfile.ZipFile(path) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise BadFileError("it is an Office file, but no workbook.")
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise BadFileError(f"it unpacks to over {_MOST_BYTES} bytes. Save the table as CSV.")
    tables, others, cells = {}, [], iter(range(_MOST_CELLS))
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets[:MAX_FILES]:
            try:
                tables[sheet.title] = data_in(numbered(_lines(sheet, cells)))
            except NoTableError as error:
                others.append((sheet.title, error))
            except BadFileError as error:
                raise BadFileError(f"in the sheet {sheet.title[:40]!r}, {error}") from None
    if not tables:
        raise others[0][1]
    found = _together(tables)
    found.notes += skipped("Sheets that hold no table", [name for name, _ in others])
    return found


def _lines(sheet: Any, cells: Iterator[int]) -> Iterator[str]:
    sheet.reset_dimensions()  # a sheet may claim any size
    for row in islice(sheet.iter_rows(values_only=True), _MOST_ROWS):
        if next(islice(cells, len(row), None), None) is None:
            raise BadFileError(f"the limit of {_MOST_CELLS} cells is reached. Save it as CSV.")
        texts = ("" if cell is None else " ".join(str(cell).split()) for cell in row)
        yield "\t".join(text.replace('"', "") for text in texts)


def _together(tables: dict[str, FieldData]) -> FieldData:
    """One of several sheets that has a single potential gives it its own name."""
    (title, first), columns = next(iter(tables.items())), dict[str, Floats]()
    for name, table in tables.items():
        if table.um_per_unit != first.um_per_unit or not np.array_equal(table.points, first.points):
            raise BadFileError(
                f"the sheets {title[:40]!r} and {name[:40]!r} have different positions. Keep one, "
                "or give all the same."
            )
        for heading, values in table.columns.items():
            add_column(columns, name if len(table.columns) == 1 < len(tables) else heading, values)
    notes = gathered({name: table.notes for name, table in tables.items()})
    return FieldData("xlsx", first.points, columns, first.um_per_unit, None, notes)
