"""What the commands do. Results go to standard output, and all else to standard error."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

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
from service.problems import bad_field
from service.request.parsing import parse_json
from service.schemas.document import WaveformDocument
from service.settings import default_data_dir

_FILTERS = ("label", "trap", "species", "since", "until", "method", "dac", "text")
_OTHER_SUFFIXES = {".hdf5": "hdf5", ".hdf": "hdf5", ".raw": "raw"}
_TRAP_FLAGS = ("length_unit", "axial_axis", "centre_um", "rf_electrode", "layers", "cell")


def design(options: Namespace) -> None:
    request, format = read_request(options.request) if options.request else {}, _format(options)
    backend = backend_of(options)
    if isinstance(measured := request.get("calibration"), str):
        request["calibration"] = whole_id(backend.calibrations, measured, "calibration")
    for each in options.step_response:
        name, path = ("", each) if Path(each).exists() else each.rpartition("=")[::2]
        trace = backend.read_step_response(Path(path), options.column)
        # An older service gives only the filter and the fit.
        say(f"{path}: {trace.get('reading', trace['fit'])}", trace.get("warnings", []))
        set_filter(request, name, trace["filter"])
    with progress_bar() as progress:
        document = backend.design(request, progress)
    id = document["id"]
    if options.label or options.note is not None:
        backend.annotate(id, [*backend.annotate(id)["labels"], *options.label], options.note)
    low, high = document["budget"]["stray_field_v_per_m"]
    headline = WaveformDocument.model_validate(document).headline
    say(f"{id}: {headline}, tolerating {low:g} to {high:g} V/m", document["warnings"])
    _export(backend, id, format, options, document["warnings"])


def get(options: Namespace) -> None:
    backend, id = stored_waveform(options)
    format = _format(options)
    document = WaveformDocument.model_validate(backend.get(id))
    warnings = [] if document.summary.meets_target else document.warnings
    say(f"{id}: {document.headline}", warnings)
    _export(backend, id, format, options, warnings)


def list_waveforms(options: Namespace) -> None:
    filters = {name: getattr(options, name) for name in _FILTERS}
    entries = list(reader_of(options).waveforms(**filters))
    if options.json:
        print(json.dumps(entries, indent=1))
        return
    headings = ("id", "target", "created (UTC)", "ions", "method", "trap", "dac", "us", "quanta")
    print_table((*headings, "labels"), [_listed(entry) for entry in entries])


def _listed(entry: dict[str, Any]) -> tuple[str, ...]:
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
    backend, id = stored_waveform(options)
    write_whole(options.output, backend.plot(id, options.kind, format_of(options.output)))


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


def _format(options: Namespace) -> str:
    if options.format or options.output is None:
        return options.format or "json"
    suffixes = {each.suffix: each.name for each in FORMATS.values()} | _OTHER_SUFFIXES
    for suffix in sorted(suffixes, key=len, reverse=True):
        if options.output.name.lower().endswith(suffix):
            return suffixes[suffix]
    raise bad_field("--output", f"its suffix is none of {', '.join(suffixes)}. Name the --format.")


def _export(backend: Client, id: str, format: str, options: Namespace, said: list[str]) -> None:
    content = backend.export(id, format, log2_width=options.log2_width, comments=options.comments)
    if format == "fastino":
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
