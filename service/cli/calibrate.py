"""`dxwave calibrate`: a calibration through a folder, for a lab that measures by hand.

Each run hands in the results that it finds there, and writes the experiments that are then open.
"""

import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from service.cli.console import backend_of, print_table, say, whole_id, write_whole
from service.cli.request_files import read_request
from service.client import Client
from service.problems import bad_field, refuse, within
from service.request.parsing import validated
from service.schemas.calibration import Measured

Document = dict[str, Any]

_FORM = ".result.json"
_WEEK_MINUTES = 10_000  # A lifetime has two digits, and is never more than a week.
_SETTINGS = ("max_measurements", "start_from", "without", "simulated")
_BLANKS = {
    "probe": ("time_us", "response"),
    "hold": ("x_um", "y_um", "z_um", "axial_modes_mhz", "radial_modes_mhz"),
    "play": ("hot_quanta", "coolant_quanta"),
}


def calibrate(options: Namespace) -> None:
    backend, folder = backend_of(options), options.folder
    calibration = _opened(backend, options)
    if calibration["simulated"]:
        while calibration["status"] == "measuring":
            say(_standing(calibration), [])
            calibration = backend.rehearse(calibration["id"])
    else:
        calibration = _hand_in(backend, folder, calibration)
    _keep(folder / "calibration.json", calibration)
    for line in (_standing(calibration), *_outlook(calibration)):
        say(line, [])
    if calibration["status"] == "measuring":
        _ask(folder, calibration)
        return
    if id := calibration["waveform_id"]:
        path = folder / ("waveform.json" if calibration["status"] == "done" else "unconfirmed.json")
        write_whole(path, backend.export(id, "json"))
        say(f"The waveform {id} is in {path}", [])
    if calibration["status"] == "failed":
        raise refuse((calibration["error"] or {}).get("status", 422), calibration["reason"])
    _print_findings(calibration["report"]["findings"])


def _opened(backend: Client, options: Namespace) -> Document:
    """The folder's calibration, or a new one."""
    path = options.folder / "calibration.json"
    settings = {name: getattr(options, name) for name in _SETTINGS}
    settings = {name: value for name, value in settings.items() if value is not None}
    if not path.exists():
        if any(options.folder.glob(f"*{_FORM}")):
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
        message = "it has a calibration already. Name the folder alone to go on, or a new one."
        raise bad_field(str(options.folder), message)
    return backend.calibration(str(read_request(str(path)).get("id")))


def _hand_in(backend: Client, folder: Path, calibration: Document) -> Document:
    """The closed experiments' forms go first: one that was changed since is then refused."""
    id, still_open = calibration["id"], {each["id"] for each in calibration["experiments"]}
    forms = {path.name.removesuffix(_FORM): path for path in sorted(folder.glob(f"*{_FORM}"))}
    results = {name: result for name, path in forms.items() if (result := _filled_in(name, path))}
    if calibration["error"]:
        calibration = backend.send_results(id, [])
    for name in sorted(results, key=still_open.__contains__):
        if name in still_open:
            say(f"Handing in {name}", [])
        calibration = backend.send_results(id, [results[name]])
    return calibration


def _filled_in(experiment: str, path: Path) -> Document | None:
    """A form that is still blank is not yet measured. One with `skip` never will be."""
    form = read_request(str(path))
    skip = form.pop("skip", False)
    given = {
        name: value for name, value in form.items() if value is not None and value is not False
    }
    has_readings = bool(given.keys() - {"measured_at"})
    if not isinstance(skip, bool) or (skip and has_readings):
        raise bad_field(path.name, "`skip` is false, or true and with no readings.")
    if not (has_readings or skip):
        return None
    with within(path.name):
        result = validated(Measured, {**given, "experiment": experiment})
    return result.model_dump(mode="json", exclude_defaults=True)


def _ask(folder: Path, calibration: Document) -> None:
    for experiment in calibration["experiments"]:
        id, kind = experiment["id"], experiment["kind"]
        _keep(folder / f"{id}.json", {**experiment, "electrodes": calibration["electrodes"]})
        if not (form := folder / f"{id}{_FORM}").exists():
            with_ions = {} if kind == "probe" else {"measured_at": None, "lost": False}
            blank = {**dict.fromkeys(_BLANKS[kind]), **with_ions, "skip": False}
            write_whole(form, json.dumps(blank, indent=1).encode())
    names = ", ".join(experiment["id"] for experiment in calibration["experiments"])
    say(f"Make {names}. Fill in each one's .result.json in {folder}, and run this again.", [])


def _standing(calibration: Document) -> str:
    quanta = calibration["predicted_hot_quanta"]
    return (
        f"{calibration['id']}: {calibration['status']} after {calibration['measurements']} "
        "measurements" + (f", {quanta:.2g} quanta expected" if quanta is not None else "")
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
            each["quantity"],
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
