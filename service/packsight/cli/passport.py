"""`packsight passport`: declare the figures of battery passports that telemetry cannot give."""

import getpass
from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption
from packsight_models.protocol.errors import InputError


def run(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The figures, as JSON in a passport's layout.")
    ],
    vehicle: Annotated[str | None, typer.Option(metavar="ID", help="Declare them for this vehicle.")] = None,
    pack_type: Annotated[
        str | None, typer.Option(metavar="NAME", help="Declare them for every vehicle of this pack type.")
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Declare the battery passport's figures that telemetry cannot give."""
    from packsight_compute.auth import audit
    from packsight_compute.reports import passport_declarations as declarations
    from packsight_compute.reports.passport_fields import PackTypeDeclaration, VehicleDeclaration
    from packsight_ingest.store import Store

    if bool(vehicle) == bool(pack_type):
        raise InputError("Give one of --vehicle and --pack-type.")
    description = f"Declared the passport's figures for {vehicle or pack_type}"
    with Store(fleet) as store, audit.change(store, getpass.getuser(), description):
        if vehicle:
            of_vehicle = declarations.read_declaration(file, VehicleDeclaration)
            declarations.declare_for_vehicle(store, vehicle, of_vehicle)
        elif pack_type:
            of_type = declarations.read_declaration(file, PackTypeDeclaration)
            declarations.declare_for_pack_type(store, pack_type, of_type)
    typer.echo(f"{description}. `packsight report --vehicle ID -o passport.json` writes a passport.")
