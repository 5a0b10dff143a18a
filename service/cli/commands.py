"""What the commands do. Results go to standard output, and all else to standard error."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dxcore import Progress
from service import plots
from service.cli.local import Local
from service.cli.request_files import read_request, set_filter
from service.client import Client
from service.exports import FORMATS
from service.problems import ProblemError, invalid
from service.request.parsing import parse_json
from service.settings import default_data_dir
from service.store.backup import back_up

_OTHER_SUFFIXES = {".hdf5": "hdf5", ".hdf": "hdf5", ".raw": "raw"}


def design(options: Namespace) -> None:
    request, format = read_request(options.request) if options.request else {}, _format(options)
    backend = _backend(options)
    for each in options.step_response:
        name, path = ("", each) if Path(each).exists() else each.rpartition("=")[::2]
        set_filter(request, name, backend.step_response(Path(path), options.column))
    with _progress_bar() as progress:
        document = backend.design(request, progress)
    id, summary = document["id"], document["summary"]
    if options.label or options.note is not None:
        backend.annotate(id, [*backend.annotate(id)["labels"], *options.label], options.note)
    low, high = document["budget"]["stray_field_v_per_m"]
    _say(
        f"{id}: {document['request']['protocol']['initial_quanta']:g} quanta to "
        f"{_expected(summary):.2g} in {summary['duration_us']:.4g} us (simulated), forgiving "
        f"{low:g} to {high:g} V/m",
        document["warnings"],
    )
    _export(backend, id, format, options, document["warnings"])


def get(options: Namespace) -> None:
    _export(_reader(options), options.id, _format(options), options, [])


def list_waveforms(options: Namespace) -> None:
    filters = {
        name: getattr(options, name) for name in ("label", "trap", "species", "since", "until")
    }
    entries = list(_reader(options).waveforms(**filters))
    if options.json:
        print(json.dumps(entries, indent=1))
        return
    _table(
        ("id", "created (UTC)", "ions", "method", "trap", "dac", "us", "quanta", "labels"),
        [
            (
                e["id"],
                e["created"][:16].replace("T", " "),
                f"{e['hot_ion']} {e['coolant_ion']}",
                e["method"],
                e["trap"],
                e["dac"],
                f"{e['summary']['duration_us']:.4g}",
                f"{_expected(e['summary']):.2g}",
                ", ".join(e["labels"]),
            )
            for e in entries
        ],
    )


def plot(options: Namespace) -> None:
    format = options.output.suffix.lower().lstrip(".")
    if format not in plots.MEDIA_TYPES:
        raise ProblemError(invalid(("--output", "name a .png or .svg file.")))
    _write(options.output, _reader(options).plot(options.id, options.kind, format))


def import_trap(options: Namespace) -> None:
    settings = parse_json(options.options.encode(), "--options")
    if not isinstance(settings, dict):
        raise ProblemError(invalid(("--options", "give a JSON object.")))
    for name in ("length_unit", "axial_axis", "centre_um", "rf_electrode"):
        if getattr(options, name) is not None:
            settings[name] = getattr(options, name)
    files = [
        file
        for path in options.files
        for file in (
            sorted(p for p in path.glob("[!.]*") if p.is_file()) if path.is_dir() else [path]
        )
    ]
    _say(
        f"Reading and fitting {len(files)} file(s) of "
        f"{sum(f.stat().st_size for f in files) / 1e6:.3g} MB",
        [],
    )
    trap = _backend(options).import_trap(options.name, files, settings)
    obstacle = trap["capability"]["obstacle"]
    _say(
        f"{trap['id']}: {len(trap['electrodes'])} electrodes",
        trap["warnings"] + [obstacle] * bool(obstacle),
    )
    print(json.dumps(trap, indent=1))


def list_traps(options: Namespace) -> None:
    def reach(trap: dict[str, Any]) -> str:
        beta = trap["capability"]["reachable_beta_max_n_per_m3"]
        return f"{beta:.3g}" if beta else "none"

    rows = [
        (t["name"], t["id"], t["form"], str(len(t["electrodes"])), reach(t))
        for t in _reader(options).traps()
    ]
    _table(("name", "id", "form", "electrodes", "beta at 10 V (N/m^3)"), rows)


def backup(options: Namespace) -> None:
    back_up(options.data_dir or default_data_dir(), options.target)
    _say(f"The copy is in {options.target}", [])


def reproduce(options: Namespace) -> None:
    from service.reproduction import reproduce_paper  # imports Matplotlib

    with _progress_bar() as progress:
        table = reproduce_paper(options.output, progress)
    print(table)
    _say(f"The plots are in {options.output}", [])


def _expected(summary: dict[str, Any]) -> float:
    """An older document has only the motion's part."""
    return summary.get("expected_hot_quanta") or summary["hot_quanta"]


def _backend(options: Namespace) -> Client | Local:
    url = options.url or (None if options.data_dir else os.environ.get("DXWAVE_URL"))
    return Client(url, retry_s=6) if url else Local(options.data_dir or default_data_dir())


def _reader(options: Namespace) -> Client | Local:
    """For commands that only read: a mistyped folder must not become an empty store."""
    if options.data_dir and not options.data_dir.is_dir():
        raise ProblemError(invalid(("--data-dir", f"there is no folder {options.data_dir}.")))
    return _backend(options)


def _format(options: Namespace) -> str:
    if options.format or options.output is None:
        return options.format or "json"
    suffixes = {each.suffix: each.name for each in FORMATS.values()} | _OTHER_SUFFIXES
    for suffix in sorted(suffixes, key=len, reverse=True):
        if options.output.name.lower().endswith(suffix):
            return suffixes[suffix]
    raise ProblemError(
        invalid(("--output", f"its suffix is none of {', '.join(suffixes)}. Name the --format."))
    )


def _export(
    backend: Client | Local, id: str, format: str, options: Namespace, said: list[str]
) -> None:
    content = backend.export(id, format, log2_width=options.log2_width, comments=options.comments)
    if format == "fastino":
        _say(None, [warning for warning in json.loads(content)["warnings"] if warning not in said])
    _write(options.output, content)


def _write(path: Path | None, content: bytes) -> None:
    """A file appears whole or not at all: half a waveform must never be played."""
    if path is None:
        sys.stdout.buffer.write(content)
    elif path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
    else:
        path = path.resolve()
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        try:
            partial.write_bytes(content)
            partial.replace(path)
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror}") from None
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    layout = "{percentage:3.0f}% |{bar:20}| {elapsed} {desc}"
    interval = 0.1 if sys.stderr.isatty() else 2
    with tqdm(
        total=1, bar_format=layout, delay=1, leave=False, miniters=0, mininterval=interval
    ) as bar:

        def report(stage: str, fraction: float) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(max(0.0, min(fraction, 1.0) - bar.n))

        yield report


def _say(headline: str | None, warnings: Sequence[str]) -> None:
    for line in filter(None, [headline, *(f"warning: {warning}" for warning in warnings)]):
        print(line, file=sys.stderr)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    # A label is a user's text, and must not reach the terminal as control characters.
    lines = [
        [cell if cell.isprintable() else repr(cell) for cell in row] for row in (headings, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        )
