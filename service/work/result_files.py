"""The results in a lab's file: a spreadsheet, a JSON form or an oscilloscope's trace."""

from dataclasses import asdict
from datetime import tzinfo
from pathlib import Path
from typing import Any

from dxcore import Progress
from electrodes import decode_text, read_trace
from service.problems import ProblemError, bad_field
from service.request.parsing import parse_json, validated
from service.request.translation import refusals
from service.schemas.calibration import Measured, ResultFile, Results, ScanDocument
from service.sheets.cells import MOST_BYTES
from service.sheets.reading import experiment_in, read_sheet
from service.sheets.scans import Scans, names_a_scan, scan_with


def read_results(
    name: str,
    path: Path,
    column: int | None,
    zone: tzinfo | None,
    scans: dict[str, Path],
    progress: Progress,
) -> ResultFile:
    """The file's `name` says which experiment it answers, where its content does not.

    The cells of a spreadsheet may name any of the `scans`.
    """
    experiment, is_small = experiment_in(name), path.stat().st_size <= MOST_BYTES
    data = path.read_bytes() if is_small else b""
    if decode_text(data[:400]).lstrip().startswith("{"):
        return ResultFile(results=_of_json(parse_json(data, "file"), experiment))
    if names_a_scan(name):
        message = "name it as the value of its reading in the spreadsheet, and hand both in."
        raise bad_field("file", message)
    if experiment and experiment.startswith("probe"):
        with refusals(prefix=""):
            trace = read_trace(path, column)
        readings = {"time_us": trace.time_us, "response": trace.response}
        result = validated(Measured, {"experiment": experiment, **readings})
        return ResultFile(results=[result], warnings=list(trace.warnings))
    if (sheet := read_sheet(data, experiment, zone, named := Scans(scans))) is None:
        raise bad_field(
            "file",
            "it has no results that are understood. A spreadsheet needs the headings `reading` and "
            "`value`, and an oscilloscope's file needs a name such as probe-3.csv.",
        )
    found = ResultFile(
        results=[], problems=sheet.problems, warnings=named.warnings, remarks=named.remarks
    )
    for id, fields in sheet.results.items():
        try:
            found.results.append(validated(Measured, {"experiment": id, **fields}))
        except ProblemError as error:
            found.problems.append(f"{id}: {error}")
    return found


def read_scan_file(path: Path, options: dict[str, Any], progress: Progress) -> ScanDocument:
    return ScanDocument(**asdict(scan_with(path, options)))


def _of_json(form: dict[str, Any], experiment: str | None) -> list[Measured]:
    """A form that is still blank is not yet measured. One with `skip` never will be."""
    if "results" in form:
        return validated(Results, form).results
    skip, id = form.pop("skip", False), form.pop("experiment", None)
    given = {key: value for key, value in form.items() if value is not None and value is not False}
    has_readings = bool(given.keys() - {"measured_at"})
    if experiment and id and id != experiment:
        raise bad_field(
            "file", f"it is named for {experiment}, but says that it is {str(id)[:64]!r}."
        )
    if not (experiment := experiment or id):
        raise bad_field("file", "it names no experiment, and neither does its name.")
    if not isinstance(skip, bool) or (skip and has_readings):
        raise bad_field("skip", "give true or false. A skipped experiment has no readings.")
    return (
        [validated(Measured, {**given, "experiment": experiment})] if has_readings or skip else []
    )
