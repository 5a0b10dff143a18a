"""Errors as RFC 9457 problem documents."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from http import HTTPStatus
from typing import Any

from pydantic import BaseModel, Field

_MOST_ERRORS = 20


class FieldError(BaseModel):
    field: str = Field(description="Its dotted path in the request.")
    message: str


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="Names the field, the value, the limit and a remedy.")
    errors: list[FieldError] = Field([], description="The same, field by field.")
    best_quanta: float | None = Field(None, description="The closest result, if one was reached.")


class ProblemError(Exception):
    """Raised anywhere, answered as its problem document."""

    def __init__(self, problem: Problem, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(problem.detail)
        self.problem, self.headers = problem, dict(headers or {})


def problem(status: int, detail: str, errors: Sequence[FieldError] = ()) -> Problem:
    title = HTTPStatus(status).phrase
    return Problem(title=title, status=status, detail=_printable(detail), errors=list(errors))


def refuse(status: int, detail: str, headers: Mapping[str, str] | None = None) -> ProblemError:
    return ProblemError(problem(status, detail), headers)


def invalid(*errors: tuple[str, str]) -> Problem:
    """A 422 from pairs of a field and what is wrong with it."""
    kept = [
        FieldError(field=_printable(f), message=_printable(m)) for f, m in errors[:_MOST_ERRORS]
    ]
    return problem(422, " ".join(f"{e.field}: {e.message}" for e in kept), kept)


def bad_field(field: str, message: str) -> ProblemError:
    """The 422 to raise for one field."""
    return ProblemError(invalid((field, message)))


@contextmanager
def within(field: str) -> Iterator[None]:
    """For work on one `field` of a request: a 422's paths then begin with it."""
    try:
        yield
    except ProblemError as error:
        if not (errors := error.problem.errors):
            raise
        inner = invalid(*((f"{field}.{each.field}", each.message) for each in errors))
        inner.best_quanta = error.problem.best_quanta
        raise ProblemError(inner) from None


def validation_problem(errors: Sequence[Mapping[str, Any]], known_fields: Sequence[str]) -> Problem:
    """Pydantic's errors in the same words. `known_fields` are dotted paths to suggest."""
    return invalid(*(_explained(error, known_fields) for error in errors[:_MOST_ERRORS]))


def _explained(error: Mapping[str, Any], known_fields: Sequence[str]) -> tuple[str, str]:
    parts = [str(part)[:64] for part in error["loc"]]
    parts = parts[1:] if parts[:1] in (["body"], ["query"], ["path"]) else parts
    # A union puts the name of its alternative in the path, where the request has none.
    parts = [
        part
        for earlier, before, part in zip(["", "", *parts], ["", *parts], parts, strict=False)
        if not (
            (before == "filter" or earlier == "filters") and error["type"] != "union_tag_invalid"
        )
        and "[" not in part
    ]
    if error["type"] == "extra_forbidden" and parts[-1:] != [unknown := str(error["loc"][-1])[:64]]:
        parts.append(unknown)  # the user's own word, however much it looks like such a name
    field = ".".join(parts) or "body"
    if error["type"] == "extra_forbidden":
        deepest_first = sorted(known_fields, key=lambda path: -path.count("."))
        leaves = {path.rsplit(".", 1)[-1]: path for path in deepest_first}
        if field in known_fields:  # it belongs to another kind of filter
            del leaves[parts[-1]]
        close = [leaves[leaf] for leaf in get_close_matches(parts[-1], leaves, 1)]
        return field, "there is no such field." + "".join(f" Did you mean {c}?" for c in close)
    if error["type"] == "union_tag_not_found":
        return f"{field}.type", "it is missing. Say which kind of filter this is, such as 'rc'."
    if error["type"] in ("model_type", "model_attributes_type"):
        inside = [p.removeprefix(f"{field}.") for p in known_fields if p.startswith(f"{field}.")]
        such = f', such as {{"{inside[0]}": ...}}' if inside else ""
        return field, f"give a JSON object{such}, not {error.get('input')!r:.60}."
    message = error["msg"].removeprefix("Value error, ").rstrip(".")
    value = error.get("input")
    shown = "" if isinstance(value, dict | list | None) else f", not {value!r:.60}"
    return field, f"{message[:1].lower()}{message[1:]}{shown}."


def _printable(text: str) -> str:
    return text.encode("utf-8", "replace").decode()
