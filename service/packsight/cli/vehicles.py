"""`packsight workshop` and `packsight vehicle`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, DecimalOption, FleetOption, VehicleArgument


def workshop(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="With vehicle, time and capacity_ah.")],
    decimal: DecimalOption = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Import workshop capacity tests."""
    from packsight import open_fleet

    with open_fleet(fleet) as opened:
        typer.echo(
            f"Tests stored: {opened.import_tests(file, decimal=decimal)}. Now run `packsight analyze`."
        )


def vehicle(
    vehicle_id: VehicleArgument,
    in_service: Annotated[str | None, typer.Option(metavar="DATE", help="When its warranty began.")] = None,
    forget_test: Annotated[
        str | None, typer.Option(metavar="TIME", help="Remove this workshop test.")
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show or change a vehicle's records."""
    from packsight import open_fleet

    with open_fleet(fleet) as opened:
        opened.set_records(vehicle_id, in_service=in_service, forget_test=forget_test)
        typer.echo(json.dumps(opened.records(vehicle_id), indent=2))
