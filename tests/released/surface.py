"""What programs can rely on, as a set of facts that a later release may only add to.

Each file in surfaces/ holds what one release added. To pin the checked-out release, run
`python -m tests.released.surface COMMIT`.
"""

import argparse
import dataclasses
import importlib
import inspect
import sys
import tempfile
from pathlib import Path

from service import Settings, create_app
from service.cli.arguments import parser

MODULES = ("dxcore", "dxcore.analyses", "electrodes", "service", "service.client")
RELEASES = sorted(Path(__file__).with_name("surfaces").glob("*.txt"))


def pinned(release):
    return set(release.read_text().splitlines())


def facts():
    return {*_http(), *_commands(parser(), "dxwave"), *_python()}


def _http():
    with tempfile.TemporaryDirectory() as folder:
        app = create_app(Settings(Path(folder)))
        api = app.openapi()
        app.state.context.close()
    models = api["components"]["schemas"]
    for path, operations in api["paths"].items():
        for verb, operation in operations.items():
            route = f"{verb.upper()} {path}"
            yield route
            for parameter in operation.get("parameters", []):
                yield from _fields(parameter["schema"], f"{route} ?{parameter['name']}", models)
                if not parameter["required"]:
                    yield f"{route} ?{parameter['name']} optional"
            for body in operation.get("requestBody", {}).get("content", {}).values():
                yield from _fields(body["schema"], f"{route} takes ", models, sent=True)
            for status, response in operation["responses"].items():
                for media_type, body in response.get("content", {}).items():
                    yield f"{route} {status} {media_type}"
                    if status.startswith("2"):
                        yield from _fields(body.get("schema", {}), f"{route} gives ", models)


def _fields(schema, place, models, sent=False):
    """Each dotted field with its types, so that a model's own name does not matter."""
    if "$ref" in schema:
        schema = models[schema["$ref"].rpartition("/")[2]]
    if "type" in schema and (sent or schema["type"] != "null"):
        yield f"{place}: {schema['type']}"
    for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{place} = {value}"
    for choice in schema.get("anyOf", []) + schema.get("oneOf", []):
        yield from _fields(choice, place, models, sent)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            yield from _fields(schema[key], f"{place}[]", models, sent)
    for name, field in schema.get("properties", {}).items():
        # What a request may say is pinned where it is sent.
        if sent or name != "request":
            yield from _fields(field, f"{place}.{name}", models, sent)
    if sent and schema.get("properties"):
        yield f"{place} needs {sorted(schema.get('required', []))}"


def _commands(command, name):
    yield name
    positional = 0
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                yield from _commands(inner, f"{name} {word}")
            continue
        positional += not action.option_strings
        for flag in action.option_strings or [f"argument {positional} is {action.dest}"]:
            yield f"{name} {flag}" + " optional" * (not action.required)
            yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def _python():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield from _object(getattr(module, name), f"{module.__name__}.{name}")


def _object(thing, name):
    yield name
    if inspect.isfunction(thing) or inspect.ismethod(thing) or hasattr(thing, "__wrapped__"):
        yield from _arguments(thing, name)
    elif inspect.isclass(thing):
        yield from _arguments(thing, name)
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-1])
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        yield from (f"{name}.{field.name}" for field in fields)
        for member in dir(thing):
            if not member.startswith("_") and not hasattr(Exception, member):
                yield from _object(getattr(thing, member), f"{name}.{member}")


def _arguments(function, name):
    parameters = inspect.signature(function).parameters.values()
    for position, each in enumerate(parameters):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name}({position}: {each.name})"
        else:
            yield f"{name}({each.kind.description}: {each.name})"
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    needed = [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]
    yield f"{name} needs {needed}"


if __name__ == "__main__":
    added = facts().difference(*map(pinned, RELEASES))
    with RELEASES[0].with_stem(sys.argv[1]).open("x") as file:
        file.writelines(f"{fact}\n" for fact in sorted(added))
