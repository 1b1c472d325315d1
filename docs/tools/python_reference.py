"""The reference page of the Python API, from the docstrings of what its modules export."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import packsight
import packsight.capacity
import packsight.soc
from docs.tools.tables import table

_MODULES = (packsight, packsight.soc, packsight.capacity)
_INTRODUCTION = """\
This page lists all that `packsight`, `packsight.soc` and `packsight.capacity` export. The `packsight_*`
packages are internal. [Using Packsight from Python](python.md) has examples."""

_SECTION_START = re.compile(r"^(Args|Attributes|Returns|Yields|Raises):\n", re.MULTILINE)
_ENTRY_START = re.compile(r"^([\w*.]+): ", re.MULTILINE)
_TABLE_HEADERS = {
    "Args": ["Parameter", "Meaning"],
    "Attributes": ["Attribute", "Meaning"],
    "Raises": ["Raises", "When"],
}


def page() -> Iterator[str]:
    """Yield the page's paragraphs."""
    yield "# Python API"
    yield _INTRODUCTION
    for module in _MODULES:
        yield f"## {module.__name__}"
        for name in module.__all__:
            yield from _describe_export(name, getattr(module, name))


def _describe_export(name: str, export: Any) -> Iterator[str]:
    yield f"### {name}"
    if inspect.isclass(export):
        yield from _docstring(export)
        yield from _describe_members(name, export)
    elif callable(export):
        yield _signature(name, export)
        yield from _docstring(export)
    else:
        yield "The values are " + ", ".join(f"`{value}`" for value in export) + "."


def _describe_members(class_name: str, cls: type) -> Iterator[str]:
    # `Fleet` inherits most of its methods.
    our_classes = [base for base in cls.__mro__ if base is cls or base.__module__.startswith("packsight.")]
    members = {name: member for base in our_classes for name, member in vars(base).items()}
    for name, member in members.items():
        is_property = isinstance(member, property | cached_property)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod)
        if name.startswith("_") or not (is_property or is_method):
            continue
        yield f"#### {class_name}.{name}"
        if is_method:
            yield _signature(name, getattr(cls, name))
        yield from _docstring(getattr(cls, name))


def _signature(name: str, function: Any) -> str:
    """Write a signature without its annotations, which name internal types. The tables give the meanings."""
    parameters = [
        parameter.replace(annotation=parameter.empty, default=_printable(parameter.default))
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    call = f"{name}{inspect.Signature(parameters)}".replace("=Ellipsis", "=...")
    return "```python\n" + textwrap.fill(call, 100, subsequent_indent="    ") + "\n```"


def _printable(default: Any) -> Any:
    """Return a parameter's default, or `...` for a function, which would print as its address in memory."""
    return ... if inspect.isfunction(default) else default


def _docstring(documented: Any) -> Iterator[str]:
    """Turn a docstring in Google's style into paragraphs and tables."""
    summary, *sections = _SECTION_START.split(inspect.getdoc(documented) or "")
    yield summary.strip()
    for title, indented_body in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented_body).strip()
        if title in _TABLE_HEADERS:
            _, *entries = _ENTRY_START.split(body)
            rows = [[f"`{name}`", text] for name, text in zip(entries[::2], entries[1::2], strict=True)]
            yield table(_TABLE_HEADERS[title], rows)
        else:
            yield f"**{title}:** {body}"
