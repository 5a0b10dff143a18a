"""Request files: JSON, TOML or YAML, in whatever encoding an editor saved them."""

import json
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import yaml

from electrodes import decode_text
from service.problems import bad_field
from service.request.parsing import parse_json, without_repeats

_SUFFIXES = {".json": "JSON", ".toml": "TOML", ".yaml": "YAML", ".yml": "YAML"}
_LONGEST_MAP = 2**20  # far more than a request takes, so that the excess is refused
_TOML_LINE = re.compile(r"^\s*(\[[\w.\" -]+\]\s*(#.*)?$|[\w.\"-]+\s*=)", re.M)


class _Loader(yaml.SafeLoader):
    """YAML 1.2's scalars. In PyYAML's 1.1, 1e-3 is text and 010 is 8."""

    yaml_implicit_resolvers = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """A key stays as it is written, so that electrode 2 does not become 2.0."""
        pairs = zip(node.value, self.construct_pairs(node, deep), strict=True)
        return without_repeats(
            [(raw.value if isinstance(key, float) else str(key), v) for (raw, _), (key, v) in pairs]
        )


for _tag, _pattern in (
    ("null", r"~|null|Null|NULL|"),
    ("bool", r"true|True|TRUE|false|False|FALSE"),
    (
        "float",
        r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    ),
):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def read_request(source: str) -> dict[str, Any]:
    """From a path, or "-" for standard input. The suffix names the language, else the content."""
    text = decode_text(sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes())
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    guess = (
        "JSON" if text.lstrip().startswith("{") else "TOML" if _TOML_LINE.search(text) else "YAML"
    )
    language = _SUFFIXES.get(Path(source).suffix.lower(), guess)
    if not text.strip():
        raise bad_field(source, "it is empty. For the defaults, name no file.")
    try:
        if language == "JSON":
            request = parse_json(text.encode(), source)
        else:
            request = tomllib.loads(text) if language == "TOML" else yaml.load(text, _Loader)
        request = json.loads(json.dumps(request, default=str))  # JSON has no dates, but TOML has
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise bad_field(source, f"it is not valid {language}: {error}") from None
    if not isinstance(request, dict):
        raise bad_field(source, "it must hold a request's fields by name.")
    for each in (request, request.get("base")):  # A sweep's file has its request under `base`.
        if isinstance(each, dict):
            _read_map_file(each.get("wiring"), Path(source).parent)
    return request


def _read_map_file(wiring: Any, folder: Path) -> None:
    """A map file may be named by its path, from the request's own folder."""
    name = wiring.get("map_file") if isinstance(wiring, dict) else None
    if not isinstance(name, str) or not re.fullmatch(r"[^\n\t\0]{1,1000}", name):
        return
    try:
        with (folder / Path(name).expanduser()).open("rb") as file:
            wiring["map_file"] = decode_text(file.read(_LONGEST_MAP))
    except OSError as error:
        message = f"{folder / name} cannot be read: {error.strerror}. Give its path or its text."
        raise bad_field("wiring.map_file", message) from None


def set_filter(request: dict[str, Any], electrode: str, spec: dict[str, Any]) -> None:
    """Give one electrode's line this filter, or with no electrode all lines."""
    place, path = request, ["wiring", "lines", electrode] if electrode else []
    for key in path:
        place = place.setdefault(key, {})
        if not isinstance(place, dict):
            raise bad_field(".".join(path), f"{key} must hold fields by name.")
    if place.get("filter"):
        field = ".".join([*path, "filter"])
        raise bad_field(field, "it is given twice, here and by --step-response.")
    place["filter"] = spec
