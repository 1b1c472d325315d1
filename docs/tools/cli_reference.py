"""The reference page of the command line, from its own help texts."""

import inspect
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import typer.main

from docs.tools.tables import table
from packsight.cli import app

_INTRODUCTION = """\
Each command prints the same text with `--help`. It exits with 0 on success, with 2 if its input cannot be
used, and with 1 if the fleet's storage or an analysis failed."""


def page() -> Iterator[str]:
    """Yield the page's paragraphs."""
    root: Any = typer.main.get_command(app)
    yield "# Commands"
    yield _INTRODUCTION
    yield _parameter_table(root)

    groups = defaultdict(list)
    for name, command in root.commands.items():
        groups[command.rich_help_panel].append((name, command))
    for title, commands in groups.items():
        yield f"## {title}"
        for name, command in commands:
            yield from _describe_command(f"packsight {name}", command)


def _describe_command(invocation: str, command: Any) -> Iterator[str]:
    if hasattr(command, "commands"):
        for name, subcommand in command.commands.items():
            yield from _describe_command(f"{invocation} {name}", subcommand)
        return
    yield f"### {invocation}"
    yield inspect.cleandoc(command.help)
    yield _parameter_table(command)


def _parameter_table(command: Any) -> str:
    rows = [
        [f"`{_usage(parameter)}`", _default(parameter), _meaning(parameter)]
        for parameter in command.params
        if not parameter.hidden
    ]
    return table(["Argument or option", "Default", "Meaning"], rows)


def _usage(parameter: Any) -> str:
    placeholder = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        return placeholder
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {placeholder}"


def _default(parameter: Any) -> str:
    if parameter.required:
        return "Required"
    if parameter.default is True:
        return f"`{parameter.opts[0]}`"
    if parameter.default is None or parameter.default is False or parameter.default == "":
        return ""
    return f"`{parameter.default}`"


def _meaning(parameter: Any) -> str:
    sentences = [parameter.help]
    choices = _choices(parameter)
    if choices:
        sentences.append(f"One of {', '.join(f'`{choice}`' for choice in choices)}.")
    if parameter.envvar:
        sentences.append(f"The variable `{parameter.envvar}` sets it too.")
    return " ".join(sentences)


def _choices(parameter: Any) -> list[str]:
    return list(getattr(parameter.type_descriptor, "choices", None) or [])
