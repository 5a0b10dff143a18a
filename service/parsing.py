"""JSON as people's tools send it, read without silent losses."""

import json
import re
from typing import Any

from electrodes.traps.text import decode
from service.problems import ProblemError, invalid

MAX_NESTING = 16

_STRINGS = re.compile(r'"(?:[^"\\]|\\.)*+"?')


def parse_json(data: bytes, field: str = "body") -> Any:
    """Nothing at all counts as {}. A key that is given twice is refused, as one would be lost."""
    text, depth = decode(data).strip() or "{}", 0
    for bracket in re.findall(r"[\[\]{}]", _STRINGS.sub("", text)):
        depth += 1 if bracket in "[{" else -1
        if depth > MAX_NESTING:
            raise ProblemError(
                invalid((field, f"it nests deeper than the limit of {MAX_NESTING}."))
            )
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except ValueError as error:
        raise ProblemError(invalid((field, f"it is not valid JSON: {error!s:.200}."))) from None


def without_repeats(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise ProblemError(invalid((str(key)[:64], "it is given twice. Keep one.")))
        found[key] = value
    return found
