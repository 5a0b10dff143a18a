"""`dxwave simulate` and `dxwave sweep`."""

import json
import re
from argparse import Namespace
from typing import Any

import numpy as np

from service.cli.console import (
    backend_of,
    format_of,
    print_table,
    progress_bar,
    say,
    stored_waveform,
    target_word,
    write_whole,
)
from service.cli.request_files import read_request
from service.problems import bad_field, refuse
from service.request.parsing import parse_json, validated, with_fields
from service.schemas.simulation import SimulationRequest
from service.schemas.sweep import MAX_POINTS

_RANGE = re.compile(r"([^:]+):([^:]+):(\d{1,6})")


def simulate(options: Namespace) -> None:
    given = read_request(options.errors) if options.errors else {}
    values = {name: _value(text) for name, text in _assignments(options.set, "--set").items()}
    errors = with_fields(given, values, "--set")
    validated(SimulationRequest, errors)
    backend, id = stored_waveform(options)
    result = backend.simulate(id, **errors)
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
        raise bad_field(others[0], "beside `axes` there is only `base`.")
    if not isinstance(body["axes"], dict) or any(
        not isinstance(values, list) for values in body["axes"].values()
    ):
        raise bad_field("axes", "give each field's name with a list of values.")
    more = {name: _values(text) for name, text in _assignments(options.axis, "--axis").items()}
    if not (axes := body["axes"] | more):
        raise bad_field("--axis", "name a field to vary, as in heating_quanta_per_s=0,500.")
    format = options.output and format_of(options.output, ("json", "csv", "zip"))
    image = options.plot and format_of(options.plot, flag="--plot")

    backend = backend_of(options)
    with progress_bar() as progress:
        found = backend.sweep(body.get("base", {}), axes, progress)
    print_table(
        (*axes, "id", "target", "us", "quanta", "error"), [_row(point) for point in found["points"]]
    )
    met = sum(bool(p["summary"] and p["summary"]["meets_target"]) for p in found["points"])
    say(f"{found['id']}: {met} of {len(found['points'])} points meet the target", [])
    if format:
        how = {"waveform_format": options.waveform_format, "log2_width": options.log2_width}
        write_whole(options.output, backend.export_sweep(found["id"], format, **how))
    if image:
        write_whole(options.plot, backend.plot_sweep(found["id"], options.quantity, image))
    if not found["progress"]["done"]:
        raise refuse(found["points"][0]["error"]["status"], "No point of the sweep works.")


def _row(point: dict[str, Any]) -> list[str]:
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
            raise bad_field(flag, f"{item[:80]!r} is no FIELD=VALUE.")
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
    """A JSON list, FIRST:LAST:COUNT, or values with commas between."""
    if text.startswith("["):
        return list(_value(text))
    if not (found := _RANGE.fullmatch(text)):
        return [_value(part.strip()) for part in text.split(",")]
    first, last, count = map(_value, found.groups())
    if not all(isinstance(end, int | float) and abs(end) < 1e100 for end in (first, last)):
        raise bad_field("--axis", f"{text[:80]!r} is no FIRST:LAST:COUNT.")
    if not 2 <= count <= MAX_POINTS:
        raise bad_field("--axis", f"a range has from 2 to {MAX_POINTS} points.")
    return [float(f"{value:.12g}") for value in np.linspace(first, last, count).round(15)]
