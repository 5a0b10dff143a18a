"""Request files: JSON, TOML or YAML, in whatever encoding an editor saved them."""

import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import yaml

from electrodes import decode_text
from service.problems import ProblemError, invalid
from service.request.parsing import parse_json, without_repeats

_SUFFIXES = {".json": "JSON", ".toml": "TOML", ".yaml": "YAML", ".yml": "YAML"}
_TOML_LINE = re.compile(r"^\s*(\[[\w.\" -]+\]\s*(#.*)?$|[\w.\"-]+\s*=)", re.M)


class _Loader(yaml.SafeLoader):
    """YAML 1.2's scalars. In PyYAML's 1.1, 1e-3 is text and 010 is 8."""

    yaml_implicit_resolvers = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        return without_repeats(
            [(str(key), value) for key, value in self.construct_pairs(node, deep)]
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
        raise ProblemError(invalid((source, "it is empty. For the defaults, name no file.")))
    try:
        if language == "JSON":
            request = parse_json(text.encode(), source)
        else:
            request = tomllib.loads(text) if language == "TOML" else yaml.load(text, _Loader)
    except (tomllib.TOMLDecodeError, yaml.YAMLError, RecursionError) as error:
        raise ProblemError(invalid((source, f"it is not valid {language}: {error}"))) from None
    if not isinstance(request, dict):
        raise ProblemError(invalid((source, "it must hold a request's fields by name.")))
    return request


def set_filter(request: dict[str, Any], electrode: str, spec: dict[str, Any]) -> None:
    """Give one electrode's line this filter, or with no electrode all lines."""
    place, path = request, ["wiring", "lines", electrode] if electrode else []
    for key in path:
        place = place.setdefault(key, {})
        if not isinstance(place, dict):
            raise ProblemError(invalid((".".join(path), f"{key} must hold fields by name.")))
    if place.get("filter"):
        field = ".".join([*path, "filter"])
        raise ProblemError(invalid((field, "it is given twice, here and by --step-response.")))
    place["filter"] = spec
