"""What the commands do. Results go to standard output, and all else to standard error."""

import json
import re
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from service.cli.console import (
    backend_of,
    format_of,
    print_table,
    progress_bar,
    reader_of,
    say,
    stored_waveform,
    target_word,
    whole_id,
    write_whole,
)
from service.cli.request_files import read_request, set_filter
from service.client import Client
from service.exports import FORMATS
from service.exports.common import ExportOptions
from service.problems import bad_field, refuse
from service.request.parsing import parse_json, validated, with_fields
from service.schemas.document import WaveformDocument
from service.schemas.simulation import SimulationRequest
from service.schemas.sweep import MAX_POINTS
from service.settings import default_data_dir

_FILTERS = ("label", "trap", "species", "since", "until", "method", "dac", "text")
_OTHER_SUFFIXES = {".hdf5": "hdf5", ".hdf": "hdf5", ".raw": "raw"}
_TRAP_FLAGS = ("length_unit", "axial_axis", "centre_um", "rf_electrode", "layers", "cell")
_RANGE = re.compile(r"([^:]+):([^:]+):(\d{1,6})")


def design(options: Namespace) -> None:
    request, format = (
        read_request(options.request) if options.request else {},
        _export_format(options),
    )
    client = backend_of(options)
    _complete_calibration_id(client, request)
    for each in options.step_response:
        name, path = ("", each) if Path(each).exists() else each.rpartition("=")[::2]
        trace = client.read_step_response(Path(path), options.column)
        # An older service gives only the filter and the fit.
        say(f"{path}: {trace.get('reading', trace['fit'])}", trace.get("warnings", []))
        set_filter(request, name, trace["filter"])
    with progress_bar() as progress:
        document = client.design(request, progress)
    id = document["id"]
    if options.label or options.note is not None:
        client.annotate(id, [*client.annotate(id)["labels"], *options.label], options.note)
    low, high = document["budget"]["stray_field_v_per_m"]
    headline = WaveformDocument.model_validate(document).headline
    say(f"{id}: {headline}, tolerating {low:g} to {high:g} V/m", document["warnings"])
    _export(client, id, format, options, document["warnings"])


def _complete_calibration_id(client: Client, request: Any) -> None:
    if isinstance(request, dict) and isinstance(given := request.get("calibration"), str):
        request["calibration"] = whole_id(client.calibrations, given, "calibration")


def get(options: Namespace) -> None:
    client, id = stored_waveform(options)
    format = _export_format(options)
    document = WaveformDocument.model_validate(client.get(id))
    warnings = document.warnings if document.dry_run or not document.summary.meets_target else []
    say(f"{id}: {document.headline}", warnings)
    _export(client, id, format, options, warnings)


def list_waveforms(options: Namespace) -> None:
    filters = {name: getattr(options, name) for name in _FILTERS}
    entries = list(reader_of(options).waveforms(**filters))
    if options.json:
        print(json.dumps(entries, indent=1))
        return
    headings = ("id", "target", "created (UTC)", "ions", "method", "trap", "dac", "us", "quanta")
    print_table((*headings, "labels"), [_waveform_row(entry) for entry in entries])


def _waveform_row(entry: dict[str, Any]) -> tuple[str, ...]:
    return (
        entry["id"],
        target_word(entry["summary"]),
        entry["created"][:16].replace("T", " "),
        f"{entry['hot_ion']} {entry['coolant_ion']}",
        entry["method"],
        entry["trap"],
        entry["dac"],
        f"{entry['summary']['duration_us']:.4g}",
        f"{entry['summary']['expected_hot_quanta']:.2g}",
        ", ".join(entry["labels"]),
    )


def plot(options: Namespace) -> None:
    client, id = stored_waveform(options)
    write_whole(options.output, client.plot(id, options.kind, format_of(options.output)))


def backup(options: Namespace) -> None:
    from service.store.store import back_up  # imports SQLAlchemy

    back_up(options.data_dir or default_data_dir(), options.target)
    say(f"The copy is in {options.target}", [])


def reproduce(options: Namespace) -> None:
    from service.reproduction import reproduce_paper  # imports Matplotlib

    with progress_bar() as progress:
        table = reproduce_paper(options.output, progress)
    print(table)
    say(f"The plots are in {options.output}", [])


def _export_format(options: Namespace) -> str:
    if options.format or options.output is None:
        return options.format or "json"
    suffixes = {each.suffix: each.name for each in FORMATS.values()} | _OTHER_SUFFIXES
    for suffix in sorted(suffixes, key=len, reverse=True):
        if options.output.name.lower().endswith(suffix):
            return suffixes[suffix]
    raise bad_field("--output", f"its suffix is none of {', '.join(suffixes)}. Name the --format.")


def _export(client: Client, id: str, format: str, options: Namespace, said: list[str]) -> None:
    query = {field.name: getattr(options, field.name) for field in fields(ExportOptions)}
    content = client.export(id, format, **query)
    if format in ("fastino", "shuttler", "pdq"):
        say(None, [warning for warning in json.loads(content)["warnings"] if warning not in said])
    write_whole(options.output, content)


def import_trap(options: Namespace) -> None:
    settings, files = _trap_options(options), _files(options.files)
    size = sum(file.stat().st_size for file in files)
    say(f"Reading and fitting {len(files)} file(s) of {size / 1e6:.3g} MB", [])
    trap = backend_of(options).import_trap(options.name, files, settings)
    say(f"{trap['id']}: {len(trap['electrodes'])} electrodes", trap["warnings"])
    print(json.dumps(trap, indent=1))


def picture(options: Namespace) -> None:
    format, settings, path = (
        format_of(options.output),
        _trap_options(options),
        Path(options.trap),
    )
    if path.is_file() or settings:
        image = backend_of(options).picture_of_files([path], settings, format)
    else:
        image = reader_of(options).picture(options.trap, format)
    write_whole(options.output, image)


def list_traps(options: Namespace) -> None:
    def reach(trap: dict[str, Any]) -> str:
        beta = trap["capability"]["reachable_beta_max_n_per_m3"]
        return f"{beta:.3g}" if beta else "none"

    rows = [
        (t["name"], t["id"], t["form"], str(len(t["electrodes"])), reach(t))
        for t in reader_of(options).traps()
    ]
    print_table(("name", "id", "form", "electrodes", "beta at 10 V (N/m^3)"), rows)


def _trap_options(options: Namespace) -> dict[str, Any]:
    settings = parse_json(options.options.encode(), "--options")
    if not isinstance(settings, dict):
        raise bad_field("--options", "give a JSON object.")
    flags = {name: getattr(options, name, None) for name in _TRAP_FLAGS}
    return settings | {name: value for name, value in flags.items() if value is not None}


def _files(paths: list[Path]) -> list[Path]:
    """A folder stands for the files in it."""
    return [
        file
        for path in paths
        for file in (sorted(filter(Path.is_file, path.glob("[!.]*"))) if path.is_dir() else [path])
    ]


def simulate(options: Namespace) -> None:
    given = read_request(options.errors) if options.errors else {}
    values = {name: _value(text) for name, text in _assignments(options.set, "--set").items()}
    errors = with_fields(given, values, "--set")
    validated(SimulationRequest, errors)
    client, id = stored_waveform(options)
    result = client.simulate(id, **errors)
    meets = result["meets_target_with_noise"]
    outcome = (
        "the ions are lost"
        if result["ions_lost"]
        else f"{result['expected_hot_quanta']:.3g} quanta and {result['hot_radial_quanta']:.2g} "
        f"radial ones, which {'meets' if meets else 'misses'} the target"
    )
    say(f"{id}: {outcome} (simulated)", [])
    write_whole(options.output, json.dumps(result, indent=1).encode() + b"\n")


def sweep(options: Namespace) -> None:
    given = read_request(options.request) if options.request else {}
    body = given if "axes" in given else {"base": given, "axes": {}}
    if others := sorted(set(body) - {"base", "axes"}):
        raise bad_field(
            others[0], "a file with `axes` has its request under `base`. Move it there."
        )
    if not isinstance(body["axes"], dict) or any(
        not isinstance(values, list) for values in body["axes"].values()
    ):
        raise bad_field("axes", "give each field's name with a list of values.")
    more = {name: _values(text) for name, text in _assignments(options.axis, "--axis").items()}
    if not (axes := body["axes"] | more):
        raise bad_field("--axis", "name a field to vary, as in heating_quanta_per_s=0,500.")
    format = options.output and format_of(options.output, ("json", "csv", "zip"))
    image = options.plot and format_of(options.plot, flag="--plot")

    client, base = backend_of(options), body.get("base", {})
    _complete_calibration_id(client, base)
    with progress_bar() as progress:
        found = client.sweep(base, axes, progress)
    print_table(
        (*axes, "id", "target", "us", "quanta", "error"),
        [_sweep_row(point) for point in found["points"]],
    )
    met = sum(bool(p["summary"] and p["summary"]["meets_target"]) for p in found["points"])
    say(f"{found['id']}: {met} of {len(found['points'])} points meet the target", [])
    if format:
        how = {"waveform_format": options.waveform_format, "log2_width": options.log2_width}
        write_whole(options.output, client.export_sweep(found["id"], format, **how))
    if image:
        write_whole(options.plot, client.plot_sweep(found["id"], options.quantity, image))
    if not found["progress"]["done"]:
        raise refuse(found["points"][0]["error"]["status"], "No point of the sweep works.")


def _sweep_row(point: dict[str, Any]) -> list[str]:
    values = [v if isinstance(v, str) else json.dumps(v) for v in point["values"].values()]
    if summary := point["summary"]:
        figures = [f"{summary['duration_us']:.4g}", f"{summary['expected_hot_quanta']:.2g}"]
        return [*values, point["waveform_id"], target_word(summary), *figures, ""]
    return [*values, "", "", "", "", point["error"]["detail"]]


def _assignments(items: list[str], flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items:
        name, _, text = (part.strip() for part in item.partition("="))
        if not (name and text):
            raise bad_field(flag, f"{item[:80]!r} is not FIELD=VALUE.")
        if name in found:
            raise bad_field(flag, f"{name} is given twice.")
        found[name] = text
    return found


def _value(text: str) -> Any:
    """JSON, a number as people write it, or else text."""
    if text.startswith(("[", "{", '"')) or text in ("true", "false", "null"):
        return parse_json(f'{{"value": {text}}}'.encode(), text[:80])["value"]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _values(text: str) -> list[Any]:
    """A JSON list, FIRST:LAST:COUNT, or values separated by commas."""
    if text.startswith("["):
        return list(_value(text))
    if not (found := _RANGE.fullmatch(text)):
        return [_value(part.strip()) for part in text.split(",")]
    first, last, count = map(_value, found.groups())
    if not all(isinstance(end, int | float) and abs(end) < 1e100 for end in (first, last)):
        raise bad_field("--axis", f"{text[:80]!r} is not FIRST:LAST:COUNT.")
    if not 2 <= count <= MAX_POINTS:
        raise bad_field("--axis", f"a range has from 2 to {MAX_POINTS} points.")
    return [float(f"{value:.12g}") for value in np.linspace(first, last, count).round(15)]
