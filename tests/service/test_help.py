"""The command line and the Python API describe themselves completely."""

import importlib
import inspect
import re
import tomllib
from pathlib import Path

import pytest
import typer.main
from typer.testing import CliRunner

from packsight.cli import app

PUBLIC_MODULES = ("packsight", "packsight.soc", "packsight.capacity")


def all_commands(command):
    yield command
    for subcommand in getattr(command, "commands", {}).values():
        yield from all_commands(subcommand)


def test_every_command_option_and_argument_has_help():
    commands = list(all_commands(typer.main.get_command(app)))
    assert len(commands) > 27
    assert [command.name for command in commands if not command.help] == []
    undescribed = [
        (command.name, parameter.name)
        for command in commands
        for parameter in command.params
        if not parameter.help
    ]
    assert undescribed == []


def test_help_shows_every_command_under_a_task():
    commands = typer.main.get_command(app).commands
    assert [name for name, command in commands.items() if not isinstance(command.rich_help_panel, str)] == []
    assert "Bring data in and out" in CliRunner().invoke(app, ["--help"]).stdout


def test_the_version_is_that_of_the_project():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    result = CliRunner().invoke(app, ["--version"])
    assert (result.exit_code, result.stdout) == (0, f"packsight {project['version']}\n")


@pytest.mark.parametrize(("typed", "offered"), [("ana", "analyze"), ("import --rated", "--rated-ah")])
def test_the_shell_completes_commands_and_options(typed, offered):
    environment = {
        "_PACKSIGHT_COMPLETE": "complete_bash",
        "COMP_WORDS": f"packsight {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    assert CliRunner().invoke(app, env=environment, prog_name="packsight").stdout.split() == [offered]


def public_functions():
    """Return each exported function and each public method of an exported class, by its full name."""
    functions = {}
    for module_name in PUBLIC_MODULES:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            exported = getattr(module, name)
            if inspect.isfunction(exported):
                functions[f"{module_name}.{name}"] = exported
            elif inspect.isclass(exported) and not issubclass(exported, Exception):
                for method_name, method in inspect.getmembers(exported, inspect.isroutine):
                    if not method_name.startswith("_"):
                        functions[f"{module_name}.{name}.{method_name}"] = method
    return functions


def described_parameters(docstring):
    """Return the names that have an entry in a Google-style Args section."""
    section = re.search(r"^Args:\n((?: +.*\n?)+)", docstring, re.MULTILINE)
    return re.findall(r"^ {4}\**(\w+): \S", section[1], re.MULTILINE) if section else []


PUBLIC_FUNCTIONS = public_functions()


@pytest.mark.parametrize("name", PUBLIC_FUNCTIONS)
def test_a_public_function_describes_each_parameter_and_its_result(name):
    function = PUBLIC_FUNCTIONS[name]
    docstring = inspect.getdoc(function)
    signature = inspect.signature(function)
    parameters = [parameter for parameter in signature.parameters if parameter != "self"]
    assert docstring
    assert sorted(described_parameters(docstring)) == sorted(parameters)
    if signature.return_annotation is not None:
        assert "Returns:" in docstring or docstring.startswith("Return ")
