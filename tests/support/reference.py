"""`make reference`: writes the manual's Python page from the docstrings."""

import inspect
import re
from pathlib import Path

import dxcore
import dxcore.analyses
import electrodes
import service

PAGE = Path(__file__).parents[2] / "docs" / "python.md"
PACKAGES = (dxcore, electrodes, service, dxcore.analyses)
INTRODUCTION = """# Python reference

This page lists what `dxcore`, `electrodes` and `service` export. The example designs the default
waveform without a service.

```python
from electrodes import design_waveform

waveform = design_waveform()
print(waveform.codes.shape, waveform.verdict.hot_quanta)
```

A name ends in its unit, and an array's shape is given as in [sample, channel]. The entry points
come first in each package, and `help()` has the whole text of the others. `make reference` writes
this page from the docstrings."""


def page():
    return "\n\n".join([INTRODUCTION, *(part for each in PACKAGES for part in _of(each))]) + "\n"


def entry_points():
    return [each for package in PACKAGES for each in _defined(package).values() if arguments(each)]


def arguments(thing):
    """From each documented argument to what is said of it."""
    return dict(re.findall(r"^(\w+): (.*)", _sections(thing).get("Args", ""), re.M))


def _defined(package):
    named = {name: getattr(package, name) for name in package.__all__}
    return {n: v for n, v in named.items() if inspect.isclass(v) or inspect.isroutine(v)}


def _of(package):
    defined = _defined(package)
    yield f"## `{package.__name__}`"
    for name, thing in defined.items():
        if arguments(thing):
            yield from _entry_point(name, thing)
    if any(map(arguments, defined.values())):
        yield f"### The rest of `{package.__name__}`"
    yield _table("name", {_call(n, v): _summary(v) for n, v in defined.items() if not arguments(v)})
    if values := [f"`{name}`" for name in package.__all__ if name not in defined]:
        yield f"Constants and types: {', '.join(values)}."


def _entry_point(name, thing):
    sections, parameters = _sections(thing), inspect.signature(thing).parameters
    yield f"### `{name}`"
    yield sections[""]
    yield _table("argument", {_with_default(parameters[n]): v for n, v in arguments(thing).items()})
    yield from (
        f"{title}: {sections[title]}" for title in ("Returns", "Raises") if title in sections
    )
    members = vars(thing).items() if inspect.isclass(thing) else ()
    methods = {
        _call(n, v): _summary(v) for n, v in members if n[0] != "_" and inspect.isfunction(v)
    }
    if methods := {call: text for call, text in methods.items() if text}:
        yield _table("method", methods)


def _sections(thing):
    """The text under each heading of a docstring, with each item on one line."""
    text = (inspect.getdoc(thing) or "").partition(">>>")[0]
    first, *rest = re.split(r"^(Args|Returns|Raises):\n", text, flags=re.M)
    bodies = (re.sub(r"\n {8}", " ", body) for body in rest[1::2])
    items = (re.sub(r"^ {4}", "", body, flags=re.M).strip() for body in bodies)
    return {"": first.strip(), **dict(zip(rest[::2], items, strict=True))}


def _summary(thing):
    return " ".join(_sections(thing)[""].split("\n\n")[0].split())


def _call(name, thing):
    if inspect.isclass(thing):
        return name
    return f"{name}({', '.join(n for n in inspect.signature(thing).parameters if n != 'self')})"


def _with_default(parameter):
    plain = isinstance(parameter.default, bool | int | float | str)
    return f"{parameter.name}={parameter.default!r}" if plain else parameter.name


def _table(heading, rows):
    lines = (f"| `{name}` | {text.replace('|', '&#124;')} |" for name, text in rows.items())
    return "\n".join([f"| {heading} | |", "|---|---|", *lines])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
