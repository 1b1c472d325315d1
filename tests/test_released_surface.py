"""Everything that the release offered is still there: commands, the Python API and routes.

released_surface.json lists facts about each command, exported name and route. Adding to the surface
needs no change here. At a release, renew the listing with:

    python tests/test_released_surface.py > tests/released_surface.json
"""

import dataclasses
import importlib
import inspect
import json
import tempfile
from pathlib import Path

import pytest
import typer.main

from packsight.cli import app
from packsight.web.app import create_api
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store

PUBLIC_MODULES = ("packsight", "packsight.soc", "packsight.capacity")
SCHEMA_KEYWORDS = (
    "type",
    "enum",
    "default",
    "minimum",
    "maximum",
    "exclusiveMaximum",
    "minItems",
    "maxItems",
    "pattern",
)


def command_facts(command, name="packsight"):
    """Return the arguments and flags of a command and of its subcommands, with their defaults."""
    facts = []
    required = []
    for position, parameter in enumerate(command.params):
        is_option = parameter.param_type_name == "option"
        spellings = [*parameter.opts, *parameter.secondary_opts] if is_option else [f"argument {position}"]
        if parameter.required:
            required.append(spellings[0])
        for spelling in spellings:
            facts.append(f"{spelling} = {parameter.default}")
        if parameter.envvar:
            facts.append(f"{spellings[0]} reads {parameter.envvar}")
        facts += [f"{spellings[0]} takes {choice}" for choice in parameter.type_descriptor.choices or ()]
    surface = {name: [*facts, f"requires {sorted(required)}"]}
    for subname, subcommand in getattr(command, "commands", {}).items():
        surface |= command_facts(subcommand, f"{name} {subname}")
    return surface


def signature_facts(function):
    """Return each parameter's name, its position if it has one, and its default."""
    facts = []
    required = []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
        if parameter.default is parameter.empty:
            required.append(parameter.name)
        elif isinstance(parameter.default, str | int | float | None):
            facts.append(f"{place}: {parameter.name} = {parameter.default!r}")
        else:
            facts.append(f"{place}: {parameter.name} has a default")
    return [*facts, f"requires {required}"]


def class_facts(exported_class, name):
    """Return a class's public attributes and the signatures of its public methods."""
    if issubclass(exported_class, Exception):
        return {name: [f"is a {base.__name__}" for base in exported_class.__mro__[1:-2]]}
    attributes = {attribute for attribute in dir(exported_class) if not attribute.startswith("_")}
    surface = {}
    if dataclasses.is_dataclass(exported_class):
        attributes |= {field.name for field in dataclasses.fields(exported_class)}
        surface[f"{name}()"] = signature_facts(exported_class)
    surface[name] = sorted(attributes)
    for attribute in sorted(attributes):
        member = getattr(exported_class, attribute, None)
        if inspect.isroutine(member):
            surface[f"{name}.{attribute}"] = signature_facts(member)
    return surface


def python_facts():
    surface = {}
    for module_name in PUBLIC_MODULES:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            exported = getattr(module, name)
            full_name = f"{module_name}.{name}"
            if inspect.isclass(exported):
                surface |= class_facts(exported, full_name)
            elif callable(exported):
                surface[full_name] = signature_facts(exported)
            else:
                surface[full_name] = list(exported)
    return surface


def constraints(schema, document):
    """Return a schema's type, default and bounds as text, following references and alternatives."""
    if "$ref" in schema:
        schema = resolve(schema, document) | schema
    parts = [f"{keyword} {schema[keyword]}" for keyword in SCHEMA_KEYWORDS if keyword in schema]
    parts += [constraints(alternative, document) for alternative in schema.get("anyOf", ())]
    return ", ".join(parts)


def resolve(schema, document):
    if "$ref" not in schema:
        return schema
    return document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]


def operation_facts(operation, document):
    """Return a route's operationId, status codes, parameters and request fields."""
    facts = [operation["operationId"], *(f"answers {status}" for status in operation["responses"])]
    required = []
    for parameter in operation.get("parameters", ()):
        facts.append(f"{parameter['in']} {parameter['name']}: {constraints(parameter['schema'], document)}")
        if parameter["required"]:
            required.append(parameter["name"])
    for media_type, content in operation.get("requestBody", {}).get("content", {}).items():
        body = resolve(content["schema"], document)
        facts.append(f"takes {media_type}")
        for name, schema in body.get("properties", {}).items():
            facts.append(f"body {name}: {constraints(schema, document)}")
        required += body.get("required", ())
    return [*facts, f"requires {sorted(required)}"]


def route_facts():
    with tempfile.TemporaryDirectory() as folder, Store(folder, create=True) as store:
        document = create_api(store, Settings()).openapi()
    return {
        f"{method.upper()} {path}": operation_facts(operation, document)
        for path, operations in document["paths"].items()
        for method, operation in operations.items()
    }


SURFACES = {
    "commands": lambda: command_facts(typer.main.get_command(app)),
    "python": python_facts,
    "routes": route_facts,
}


@pytest.mark.parametrize("part", SURFACES)
def test_nothing_that_was_released_is_lost_or_changed(part):
    released = json.loads(Path(__file__).with_name("released_surface.json").read_text())[part]
    present = SURFACES[part]()
    lost = [name for name in released if name not in present]
    lost += [
        f"{name}: {fact}"
        for name, facts in released.items()
        for fact in facts
        if name in present and fact not in present[name]
    ]
    assert len(released) > 25
    assert lost == []


def listing():
    """Return the present surface as JSON, with one line for each command, name or route."""
    parts = []
    for part, describe in SURFACES.items():
        lines = [f"    {json.dumps(name)}: {json.dumps(facts)}" for name, facts in describe().items()]
        parts.append(f'  "{part}": {{\n' + ",\n".join(lines) + "\n  }")
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    print(listing())
