"""The `packsight` command. Each command imports what it needs when it runs, so that help is quick."""

import errno
import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from packsight.cli import (
    agents,
    alerts,
    analyze,
    auth,
    backup,
    capacity,
    demo,
    draft,
    export,
    feeds,
    forecast,
    importing,
    models,
    pack_type,
    passport,
    profile,
    remove,
    report,
    simulate,
    soc,
    up,
    vehicles,
)
from packsight_models.protocol.errors import InputError, PacksightError

_CELL_PANEL = "Study single cells, with no fleet"

_COMMANDS_BY_PANEL: dict[str, dict[str, Callable[..., None]]] = {
    "Try it out": {"demo": demo.run, "simulate": simulate.run},
    "Bring data in and out": {
        "import": importing.run,
        "draft": draft.run,
        "feeds": feeds.run,
        "workshop": vehicles.workshop,
        "export": export.run,
        "remove": remove.run,
    },
    "Analyse and report": {"analyze": analyze.run, "report": report.run, "alerts": alerts.run},
    "Manage vehicles and models": {
        "register": vehicles.register,
        "vehicles": vehicles.list_vehicles,
        "vehicle": vehicles.vehicle,
        "pack-type": pack_type.run,
        "passport": passport.run,
        "models": models.run,
    },
    "Run the service": {"up": up.up, "run": up.run, "user": auth.user, "token": auth.token},
    "Update on-board agents": {"enrol": agents.enrol, "rollout": agents.rollout, "keys": agents.keys},
    "Protect the data": {"backup": backup.backup, "restore": backup.restore, "verify": backup.verify},
    _CELL_PANEL: {"soc": soc.run, "forecast": forecast.run},
}
"""The commands in the order of `--help`, under the heading that each is shown with."""

_BAD_INPUT_EXIT_CODE = 2
_FAILURE_EXIT_CODE = 1
_OUT_OF_SPACE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False)
for panel, commands in _COMMANDS_BY_PANEL.items():
    for name, command in commands.items():
        app.command(name, rich_help_panel=panel)(command)
app.add_typer(profile.app, name="profile", rich_help_panel=_CELL_PANEL)
app.add_typer(capacity.app, name="capacity", rich_help_panel=_CELL_PANEL)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"packsight {version('packsight')}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit."),
    ] = False,
) -> None:
    """Battery health for electric fleets, from the telemetry they already have."""


def main() -> None:
    """Run the command line, turning expected errors into one message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal's encoding may lack the letters of a vehicle's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except PacksightError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(_BAD_INPUT_EXIT_CODE if isinstance(error, InputError) else _FAILURE_EXIT_CODE)
    except OSError as error:
        if error.errno not in _OUT_OF_SPACE_ERRORS:
            raise
        where = f" at {error.filename}" if error.filename else ""
        print(f"Error: {error.strerror}{where}. Free some space, or set TMPDIR.", file=sys.stderr)
        sys.exit(_FAILURE_EXIT_CODE)
