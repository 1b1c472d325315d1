"""`packsight workshop` and `packsight vehicle`: keep the operator's records of vehicles."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, VehicleArgument
from packsight.cli.output import print_json
from packsight.cli.table_options import TableKeywords, reads_tables


@reads_tables
def workshop(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with vehicle, time and capacity_ah.")],
    fleet: FleetOption = DEFAULT_FLEET,
    *,
    table: TableKeywords,
) -> None:
    """Import workshop capacity tests."""
    from packsight import open_fleet

    with open_fleet(fleet) as opened:
        test_count = opened.import_tests(file, **table)
    typer.echo(f"Tests stored: {test_count}. Now run `packsight analyze`.")


def vehicle(
    vehicle_id: VehicleArgument,
    in_service: Annotated[
        str | None, typer.Option(metavar="DATE", help="The date from which the vehicle's warranty runs.")
    ] = None,
    forget_test: Annotated[
        str | None, typer.Option(metavar="TIME", help="Remove the workshop test made at this time.")
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show or change a vehicle's in-service date and workshop tests."""
    from packsight import open_fleet

    with open_fleet(fleet) as opened:
        opened.set_records(vehicle_id, in_service=in_service, forget_test=forget_test)
        print_json(opened.records(vehicle_id))
