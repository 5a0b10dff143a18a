"""The commands for traps."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from service.cli.console import backend_of, image_format, print_table, reader_of, say, write_whole
from service.problems import ProblemError, invalid
from service.request.parsing import parse_json

_FLAGS = ("length_unit", "axial_axis", "centre_um", "rf_electrode", "layers", "cell")


def import_trap(options: Namespace) -> None:
    settings, files = _settings(options), _files(options.files)
    size = sum(file.stat().st_size for file in files)
    say(f"Reading and fitting {len(files)} file(s) of {size / 1e6:.3g} MB", [])
    trap = backend_of(options).import_trap(options.name, files, settings)
    say(f"{trap['id']}: {len(trap['electrodes'])} electrodes", trap["warnings"])
    print(json.dumps(trap, indent=1))


def picture(options: Namespace) -> None:
    format, settings, path = image_format(options.output), _settings(options), Path(options.trap)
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


def _settings(options: Namespace) -> dict[str, Any]:
    settings = parse_json(options.options.encode(), "--options")
    if not isinstance(settings, dict):
        raise ProblemError(invalid(("--options", "give a JSON object.")))
    flags = {name: getattr(options, name, None) for name in _FLAGS}
    return settings | {name: value for name, value in flags.items() if value is not None}


def _files(paths: list[Path]) -> list[Path]:
    """A folder stands for the files in it."""
    return [
        file
        for path in paths
        for file in (sorted(filter(Path.is_file, path.glob("[!.]*"))) if path.is_dir() else [path])
    ]
