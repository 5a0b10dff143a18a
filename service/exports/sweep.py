"""A sweep as one table, and as one archive."""

import csv
import io
import json
from collections.abc import Callable, Iterator
from typing import Any

from service.exports import Format, export
from service.exports.common import ExportOptions, spreadsheet_text, zipped
from service.problems import refuse
from service.schemas.document import Summary
from service.schemas.sweep import SweepDocument
from service.store.results import Stored

MAX_ARCHIVE_BYTES = 2**30

# Programs may read the columns by position, so those that came later follow `error`.
_COLUMNS = [name for name in Summary.model_fields if name not in ("tolerated", "contributions")]
_COLUMNS.insert(_COLUMNS.index("meets_target"), "error")


def as_archive(
    sweep: SweepDocument,
    fetch: Callable[[str], Stored | None],
    chosen: Format,
    options: ExportOptions,
) -> bytes:
    """A zip of the document, the table and every finished waveform."""

    def members() -> Iterator[tuple[str, bytes]]:
        yield "sweep.json", sweep.model_dump_json().encode()
        yield "sweep.csv", as_table(sweep)
        size = 0
        for id in dict.fromkeys(point.waveform_id for point in sweep.points):
            if id and (stored := fetch(id)):
                size += len(stored.body)
                if size > MAX_ARCHIVE_BYTES:
                    raise refuse(413, "The waveforms are over 1 GiB. Fetch them one by one.")
                content = export(stored.body, chosen.name, options).content
                yield f"waveforms/{id}{chosen.suffix}", content

    return zipped(members())


def as_table(sweep: SweepDocument) -> bytes:
    """CSV with one row for each point."""

    def cell(value: Any) -> Any:
        if isinstance(value, dict | list):
            return json.dumps(value)
        return spreadsheet_text(value) if isinstance(value, str) else value

    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow([*map(cell, sweep.request.axes), "status", "waveform_id", *_COLUMNS])
    for point in sweep.points:
        found = {**dict(point.summary or {}), "error": point.error and point.error.detail}
        figures = map(found.get, _COLUMNS)
        writer.writerow(
            map(cell, [*point.values.values(), point.status, point.waveform_id, *figures])
        )
    return out.getvalue().encode()
