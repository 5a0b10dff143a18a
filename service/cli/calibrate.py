"""`dxwave calibrate`: a calibration through a folder, for a lab that measures by hand.

Each run hands in the results that it finds there, and writes the experiments that are then open.
"""

import json
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from service.cli.console import backend_of, print_table, say, whole_id, write_whole
from service.cli.request_files import read_request
from service.cli.result_folder import ResultFolder, is_meant_as_results, result_files
from service.client import Client
from service.problems import bad_field, refuse
from service.sheets.layout import fields_of

Document = dict[str, Any]

_FORM = ".result.json"
_LATEST_SHEET = ".open-round"  # This names the open round's sheet, to notice if that is deleted.
_SHEET = re.compile(r"round-[0-9]+\.(xlsx|csv)")
_WAVEFORMS = {"done": "waveform.json", "failed": "unconfirmed.json"}
_WEEK_MINUTES = 10_000  # A lifetime has two digits, and is never more than a week.
_SETTINGS = ("max_measurements", "start_from", "without", "simulated")


def calibrate(options: Namespace) -> None:
    backend, folder = backend_of(options), options.folder
    calibration = _opened(backend, options)
    results = ResultFolder(backend, folder, options.column)
    if calibration["simulated"]:
        if options.withdraw:
            raise bad_field("--withdraw", "a dry run's results cannot be withdrawn. Leave it out.")
        while calibration["status"] == "measuring":
            say(_standing(calibration), [])
            calibration = backend.rehearse(calibration["id"])
    else:
        if calibration["error"]:
            calibration = backend.send_results(calibration["id"], [])
        calibration = results.hand_in(calibration)
        for experiment in options.withdraw or ():
            calibration = backend.withdraw_result(calibration["id"], experiment)
    _keep(folder / "calibration.json", calibration)
    for line in (_standing(calibration), *_outlook(calibration)):
        say(line, [])
    say(None, calibration.get("warnings", []))
    for name in ("waveform.json", "unconfirmed.json"):  # A replaced result may have outdated them.
        if name != _WAVEFORMS.get(calibration["status"]) and _is_of(folder / name, calibration):
            (folder / name).unlink()
    if calibration["status"] == "measuring":
        _ask(backend, options, calibration)
    else:
        _end(backend, folder, calibration, results.problems)
    if results.problems:
        raise refuse(422, "\n".join(["These could not be handed in.", *results.problems]))


def _is_of(path: Path, calibration: Document) -> bool:
    return path.is_file() and calibration["id"].encode() in path.read_bytes()


def _end(backend: Client, folder: Path, calibration: Document, problems: list[str]) -> None:
    if id := calibration["waveform_id"]:
        path = folder / _WAVEFORMS[calibration["status"]]
        write_whole(path, backend.export(id, "json"))
        say(f"The waveform {id} is in {path}", [])
    if calibration["status"] == "failed":
        status = (calibration["error"] or {}).get("status", 422)
        raise refuse(status, "\n".join([calibration["reason"], *problems]))
    _print_findings(calibration["report"]["findings"])


def _opened(backend: Client, options: Namespace) -> Document:
    """The folder's calibration, or a new one."""
    path = options.folder / "calibration.json"
    settings = {name: getattr(options, name) for name in _SETTINGS}
    settings = {name: value for name, value in settings.items() if value is not None}
    if not path.exists():
        if any(map(is_meant_as_results, result_files(options.folder))):
            message = "it has the results of another calibration. Name a new folder."
            raise bad_field(str(options.folder), message)
        settings = (read_request(options.settings) if options.settings else {}) | settings
        if "request" in settings:
            raise bad_field("--settings", "give the request with --request.")
        request = read_request(options.request) if options.request else {}
        if isinstance(earlier := settings.get("start_from"), str):
            settings["start_from"] = whole_id(backend.calibrations, earlier, "calibration")
        options.folder.mkdir(parents=True, exist_ok=True)
        calibration = backend.start_calibration(request, **settings)
        _keep(path, calibration)
        return calibration
    if settings or options.request or options.settings:
        message = "it has a calibration already. Name only the folder to continue, or a new folder."
        raise bad_field(str(options.folder), message)
    return backend.calibration(str(read_request(str(path)).get("id")))


def _ask(backend: Client, options: Namespace, calibration: Document) -> None:
    """Write the open experiments with their forms, and a spreadsheet if any of them is new."""
    folder, experiments = options.folder, calibration["experiments"]
    sheets = sorted(path for path in folder.glob("round-*") if _SHEET.fullmatch(path.name))
    before = sheets[-1].suffix[1:] if sheets else "xlsx"
    is_new = not all((folder / f"{each['id']}.json").exists() for each in experiments)
    note = folder / _LATEST_SHEET
    is_new |= note.exists() and not (folder / Path(note.read_text()).name).exists()
    if (format := options.sheet or before) != before or is_new:
        number = 1 + max((int(path.stem.removeprefix("round-")) for path in sheets), default=0)
        sheets.append(folder / f"round-{number:02}.{format}")
        write_whole(sheets[-1], backend.sheet(calibration["id"], format))
        write_whole(note, sheets[-1].name.encode())
    for experiment in experiments:
        id, kind = experiment["id"], experiment["kind"]
        if (path := folder / f"{id}.json").exists() and b'"kind"' not in path.read_bytes():
            say(None, [f"{path.name} was left alone. If it has results, rename it {id}{_FORM}."])
        else:
            _keep(path, {**experiment, "electrodes": calibration["electrodes"]})
        if not (form := folder / f"{id}{_FORM}").exists():
            fields = fields_of(kind, bool(experiment.get("pulses")))
            with_ions = {} if kind == "probe" else {"measured_at": None, "lost": False}
            blank = {**dict.fromkeys(fields), **with_ions, "skip": False}
            write_whole(form, json.dumps(blank, indent=1).encode())
    names, sheet = (
        ", ".join(each["id"] for each in experiments),
        f"{sheets[-1].name} or " if sheets else "",
    )
    say(
        f"Measure {names}. Fill in {sheet}each one's {_FORM} in {folder}, and run this again.",
        [],
    )


def _standing(calibration: Document) -> str:
    quanta, shots = calibration["predicted_hot_quanta"], calibration.get("shots")
    return (
        f"{calibration['id']}: {calibration['status']} after {calibration['measurements']} "
        "measurements"
        + (f" and {shots} shots" if shots else "")
        + (f", {quanta:.2g} quanta expected" if quanta is not None else "")
    )


def _outlook(calibration: Document) -> Iterator[str]:
    yield from (calibration["report"] or {}).get("remarks", [])
    if (quanta := calibration.get("tolerated_quanta")) is not None:
        yield f"At the worst of the errors to be tolerated, {quanta:.2g} quanta are expected."
    if (minutes := calibration.get("lifetime_minutes")) is not None:
        span = "at least a week" if minutes >= _WEEK_MINUTES else f"about {minutes:g} minutes"
        span = span if minutes >= 1 else "less than a minute"
        yield f"As the lab drifts, the codes should meet the target for {span}."


def _print_findings(findings: list[Document]) -> None:
    rows = [
        (
            each["quantity"].replace("corner", "cutoff"),
            each["electrode"] or "",
            f"{each['described']:.6g}",
            f"{each['value']:.6g}",
            f"{each['rms']:.2g}",
            each["unit"],
        )
        for each in findings
    ]
    print_table(("quantity", "line", "described", "found", "rms", "unit"), rows)


def _keep(path: Path, content: Document) -> None:
    write_whole(path, json.dumps(content).encode())
