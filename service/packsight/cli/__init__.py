"""The `packsight` command. Each command imports what it needs when run, so that help is quick."""

import errno
import io
import sys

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
    forecast,
    importing,
    models,
    pack_type,
    profile,
    remove,
    report,
    simulate,
    soc,
    up,
    vehicles,
)
from packsight_models.protocol.errors import InputError, PacksightError

app = typer.Typer(
    help="Battery health for electric fleets, from the telemetry they already have.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command("demo")(demo.run)
app.command("import")(importing.run)
app.command("draft")(draft.run)
app.command("analyze")(analyze.run)
app.command("report")(report.run)
app.command("alerts")(alerts.run)
app.command("up")(up.up)
app.command("run")(up.run)
app.command("export")(export.run)
app.command("remove")(remove.run)
app.command("simulate")(simulate.run)
app.command("workshop")(vehicles.workshop)
app.command("vehicle")(vehicles.vehicle)
app.command("pack-type")(pack_type.run)
app.command("models")(models.run)
app.command("enrol")(agents.enrol)
app.command("rollout")(agents.rollout)
app.command("keys")(agents.keys)
app.command("user")(auth.user)
app.command("token")(auth.token)
app.command("backup")(backup.backup)
app.command("restore")(backup.restore)
app.command("verify")(backup.verify)
app.add_typer(profile.app, name="profile")
app.command("soc")(soc.run)
app.add_typer(capacity.app, name="capacity")
app.command("forecast")(forecast.run)


def main() -> None:
    """Run the command line, turning expected errors into one message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal may lack the letters of a vehicle's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except PacksightError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        where = f" at {error.filename}" if error.filename else ""
        print(f"Error: {error.strerror}{where}. Free some space, or set TMPDIR.", file=sys.stderr)
        sys.exit(1)
