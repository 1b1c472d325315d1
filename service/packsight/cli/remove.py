"""`packsight remove`."""

from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, FromOption, ToOption, VehicleArgument
from packsight_models.protocol.errors import InputError


def run(
    vehicle: VehicleArgument,
    start: FromOption = None,
    end: ToOption = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Remove the vehicle, with all of its rows.")
    ] = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Remove a vehicle's rows in a range of time, as after a wrong import."""
    from packsight import open_fleet

    if everything == (start is not None or end is not None):
        raise InputError("Say what to remove: a range with --from and --to, or else --all.")
    with open_fleet(fleet) as opened:
        rows = opened.remove(vehicle, start=start, end=end)
    typer.echo(
        f"Removed {rows:,} rows of {vehicle}."
        + " Run `packsight analyze` to update the results." * bool(rows)
    )
