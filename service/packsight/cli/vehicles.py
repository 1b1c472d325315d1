"""`packsight register`, `vehicles`, `vehicle` and `workshop`: keep the records of vehicles."""

import getpass
from pathlib import Path
from typing import Annotated, Any

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, VehicleArgument
from packsight.cli.output import print_json
from packsight.cli.table_options import TableKeywords, reads_tables
from packsight_models.protocol.errors import InputError

_NAMEPLATE = "Correct the nameplate"
_PACK = "Record a change of pack"
_LIFE = "Rename, retire or delete"


def _option(panel: str, help: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


@reads_tables
def register(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="LIST",
            help="A table with vehicle, and any of rated_ah, chemistry, series, pack_type, group and "
            "in_service.",
        ),
    ],
    fleet: FleetOption = DEFAULT_FLEET,
    *,
    table: TableKeywords,
) -> None:
    """Register many vehicles from a spreadsheet, or correct them."""
    from packsight import open_fleet

    with open_fleet(fleet, create=True) as opened:
        typer.echo(str(opened.register(file, **table)))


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


def list_vehicles(fleet: FleetOption = DEFAULT_FLEET) -> None:
    """List every vehicle with its nameplate and records, whether or not it has telemetry."""
    from packsight import open_fleet

    with open_fleet(fleet) as opened:
        print_json(list(opened.registrations().values()))


def vehicle(
    vehicle_id: VehicleArgument,
    in_service: Annotated[
        str | None, typer.Option(metavar="DATE", help="The date from which the vehicle's warranty runs.")
    ] = None,
    forget_test: Annotated[
        str | None, typer.Option(metavar="TIME", help="Remove the workshop test made at this time.")
    ] = None,
    rated_ah: Annotated[float | None, _option(_NAMEPLATE, "The pack's rated capacity, in Ah.", "Q")] = None,
    chemistry: Annotated[str | None, _option(_NAMEPLATE, "nmc, nca, lfp, lco or lmo.", "C")] = None,
    series: Annotated[int | None, _option(_NAMEPLATE, "The number of cells in series.", "N")] = None,
    pack_type: Annotated[str | None, _option(_NAMEPLATE, 'Its pack type; "" clears it.', "NAME")] = None,
    group: Annotated[str | None, _option(_NAMEPLATE, 'Its group or depot; "" clears it.', "NAME")] = None,
    new_pack: Annotated[str | None, _option(_PACK, "Another pack was fitted on this date.", "DATE")] = None,
    pack_from: Annotated[
        str | None, _option(_PACK, "The vehicle that the pack came from, with its history.", "ID")
    ] = None,
    taken_out: Annotated[
        str | None, _option(_PACK, "When the pack left that vehicle, if that was earlier.", "DATE")
    ] = None,
    forget_pack_change: Annotated[
        bool, _option(_PACK, "Undo the vehicle's latest change of pack.", None, "--forget-pack-change")
    ] = False,
    rename: Annotated[str | None, _option(_LIFE, "Give the vehicle this id.", "NEW")] = None,
    retire: Annotated[
        str | None, _option(_LIFE, "It leaves service on this date. Its data stays.", "DATE")
    ] = None,
    reinstate: Annotated[bool, _option(_LIFE, "Undo its retirement.", None, "--reinstate")] = False,
    delete: Annotated[
        bool, _option(_LIFE, "Delete it with its data, tokens and agent. Needs --yes.", None, "--delete")
    ] = False,
    yes: Annotated[bool, _option(_LIFE, "Confirm the deletion.", None, "--yes")] = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show or change a vehicle's nameplate and records; rename, retire or delete it; or change its pack."""
    from packsight_compute.inventory.vehicle_records import change_records
    from packsight_compute.operations import vehicle_life
    from packsight_ingest.store import Store

    values = (
        in_service,
        forget_test,
        rated_ah,
        chemistry,
        series,
        pack_type,
        group,
        new_pack,
        rename,
        retire,
    )
    changes_something = forget_pack_change or reinstate or any(value is not None for value in values)
    if delete and changes_something:
        raise InputError("Give --delete with no other change.")
    if new_pack is None and (pack_from or taken_out):
        raise InputError("Say when the pack was fitted, with --new-pack DATE.")
    if reinstate and retire is not None:
        raise InputError("Give --retire or --reinstate, and not both.")

    user = getpass.getuser()
    with Store(fleet) as store:
        store.registration(vehicle_id)  # This refuses a mistyped id before anything else.
        if delete:
            if not yes:
                raise InputError(
                    f"This deletes {vehicle_id!r} for good, with its rows, records, alerts and tokens. "
                    "Add --yes to do so, or use --retire DATE to keep its history."
                )
            row_count = vehicle_life.delete(store, vehicle_id, user)
            typer.echo(f"Deleted {vehicle_id}, with {row_count:,} rows.")
            return
        # The pack comes first, so that a nameplate that is given with it is the new pack's.
        with store.catalog.writing():
            if forget_pack_change:
                vehicle_life.forget_pack_change(store, vehicle_id, user)
            if new_pack is not None:
                vehicle_life.change_pack(store, vehicle_id, new_pack, user, pack_from, taken_out)
            vehicle_life.correct_nameplate(
                store,
                vehicle_id,
                user,
                rated_ah=rated_ah,
                chemistry=chemistry,
                series=series,
                pack_type=pack_type,
                group=group,
            )
            change_records(store, vehicle_id, in_service, forget_test)
            if reinstate or retire is not None:
                vehicle_life.retire(store, vehicle_id, retire, user)
            if rename is not None:
                vehicle_life.rename(store, vehicle_id, rename, user)
        print_json(vehicle_life.describe_vehicle(store, rename or vehicle_id))
