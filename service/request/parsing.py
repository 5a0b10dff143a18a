"""JSON as people's tools send it, read and checked without silent losses."""

import json
import re
from copy import deepcopy
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from electrodes import decode_text
from service.problems import ProblemError, bad_field, validation_problem
from service.schemas.common import field_paths

M = TypeVar("M", bound=BaseModel)

MAX_NESTING = 16

_STRINGS = re.compile(r'"(?:[^"\\]|\\.)*+"?')


def parse_json(data: bytes, field: str = "body") -> Any:
    """Empty data counts as {}. A key that is given twice is refused, as one would be lost."""
    text, depth = decode_text(data).strip() or "{}", 0
    for bracket in re.findall(r"[\[\]{}]", _STRINGS.sub("", text)):
        depth += 1 if bracket in "[{" else -1
        if depth > MAX_NESTING:
            raise bad_field(field, f"it nests deeper than the limit of {MAX_NESTING}.")
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except ValueError as error:
        raise bad_field(field, f"it is not valid JSON: {error!s:.200}.") from None


def validated(model: type[M], content: Any, *within: str) -> M:
    """The model, or a 422 whose fields' paths begin with `within`."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        errors = [{**each, "loc": (*within, *each["loc"])} for each in error.errors()]
        raise ProblemError(validation_problem(errors, list(field_paths(model)))) from None


def without_repeats(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise bad_field(str(key)[:64], "it is given twice. Keep one.")
        found[key] = value
    return found


def with_fields(base: dict[str, Any], values: dict[str, Any], source: str) -> dict[str, Any]:
    """The request with each dotted field set. A whole number picks an item of a list."""
    request = deepcopy(base)
    for path, value in values.items():
        place: Any = request
        *parents, last = path.split(".")
        try:
            for part in parents:
                key = int(part) if isinstance(place, list) else part
                if isinstance(place, dict) and place.get(key) is None:
                    place[key] = {}
                place = place[key]
            place[int(last) if isinstance(place, list) else last] = deepcopy(value)
        except (ValueError, IndexError, TypeError):
            raise bad_field(f"{source}.{path}", "the base request has no such place.") from None
    return request
