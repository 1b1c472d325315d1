"""`packsight remove`: remove a vehicle's rows, or the whole vehicle."""

from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, FromOption, ToOption, VehicleArgument
from packsight_models.protocol.errors import InputError


def run(
    vehicle: VehicleArgument,
    start: FromOption = None,
    end: ToOption = None,
    whole_vehicle: Annotated[
        bool, typer.Option("--all", help="Delete the vehicle, with its rows, records and tokens.")
    ] = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Remove a vehicle's rows in a range of time, as after a wrong import."""
    from packsight import open_fleet

    has_range = start is not None or end is not None
    if whole_vehicle == has_range:
        raise InputError("Say what to remove: a range with --from and --to, or else --all.")
    with open_fleet(fleet) as opened:
        rows = opened.remove(vehicle, start=start, end=end)
    message = f"Removed {rows:,} rows of {vehicle}."
    if whole_vehicle:
        message += " Its records, alerts and tokens went with them."
    elif rows:
        message += " Run `packsight analyze` to update the results."
    typer.echo(message)
