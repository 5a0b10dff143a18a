"""The cells of a small spreadsheet as text, from a CSV file or a workbook."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice

from electrodes import decode_text
from service.problems import bad_field

Cells = list[list[str]]

MOST_BYTES = 2**23  # Also of a workbook once it is unpacked.
_MOST_ROWS, _MOST_COLUMNS = 20_000, 100
_DELIMITERS = "\t;|,"  # The comma comes last, since it may be a decimal mark.


def tables_in(data: bytes) -> Iterator[tuple[Cells, str | None]]:
    """Each sheet of a workbook, or else the text as each delimiter in turn would split it."""
    if data.startswith(b"PK"):
        yield from ((cells, None) for cells in _sheets(data))
        return
    text = re.sub(r"\r\n?", "\n", decode_text(data)).replace("\0", "").rstrip("\x1a")
    for delimiter in _DELIMITERS:
        rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            yield [[_plain(cell) for cell in row] for row in rows], delimiter
        except csv.Error:
            continue


def _sheets(data: bytes) -> list[Cells]:
    import openpyxl  # It is slow to import. With defusedxml it expands no entities.

    def read(results: bool) -> list[list[tuple[object, ...]]]:
        book = openpyxl.load_workbook(io.BytesIO(data), True, data_only=results, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # A sheet may claim any size.
        rows = (each.iter_rows(max_col=_MOST_COLUMNS, values_only=True) for each in book.worksheets)
        return [list(islice(each, _MOST_ROWS)) for each in rows]

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # These are about styles.
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise ValueError("it is too large")
            values, formulas = read(True), read(False)
    except Exception as error:  # A damaged file raises nearly anything in openpyxl.
        message = f"it cannot be read as a workbook ({error!s:.80}). Save it as .xlsx or CSV."
        raise bad_field("file", message) from None
    # A formula that was saved without its result must not pass for an empty cell.
    return [
        [
            [
                _plain(formula if value is None else value)
                for value, formula in zip(*rows, strict=True)
            ]
            for rows in zip(*sheets, strict=True)
        ]
        for sheets in zip(values, formulas, strict=True)
    ]


def _plain(cell: object) -> str:
    # Normalising would turn a superscript into one more digit.
    marked = re.sub("(?=[\u00b2\u00b3\u00b9\u2070-\u2079])", "^", "" if cell is None else str(cell))
    text = unicodedata.normalize("NFKC", marked)
    visible = "".join(each for each in text if unicodedata.category(each) != "Cf")
    return " ".join(visible.replace("\u2212", "-").split()).removeprefix("'")
