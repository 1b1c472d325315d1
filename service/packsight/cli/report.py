"""`packsight report`: show the fleet's health, or write it as a document."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packsight.cli.health_table import print_health_table
from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption
from packsight_models.protocol.errors import InputError

if TYPE_CHECKING:
    from packsight_ingest.store import Store


def run(
    as_json: JsonOption = False,
    vehicle: Annotated[
        str | None, typer.Option(metavar="ID", help="Write this vehicle's report or passport, with -o.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="Write the table (.csv, .xlsx), or a vehicle's report (.html) or passport (.json).",
        ),
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show each vehicle's health, or write it as a document."""
    from packsight_compute.queries.health import fleet_health, fleet_report
    from packsight_ingest.store import Store

    with Store(fleet) as store:
        if vehicle is not None or output:
            _write_document(store, vehicle, output)
            typer.echo(f"Wrote {output}.", err=as_json)
        elif as_json:
            typer.echo(json.dumps(fleet_report(store), indent=2, allow_nan=False))
        else:
            print_health_table(fleet_health(store))


def _write_document(store: "Store", vehicle: str | None, output: Path | None) -> None:
    from packsight_compute.reports.fleet_table import write_fleet_table
    from packsight_compute.reports.health_report import health_report
    from packsight_compute.reports.passport import passport
    from packsight_ingest.files.whole_files import write_atomically

    suffix = output.suffix.lower() if output else None
    is_vehicle_document = suffix in (".html", ".json")
    if output is None or is_vehicle_document != (vehicle is not None):
        raise InputError("Give -o FILE.csv or FILE.xlsx; or --vehicle ID with -o FILE.html or FILE.json.")
    if vehicle is None:
        write_fleet_table(store, output)
    elif suffix == ".html":
        write_atomically(output, health_report(store, vehicle).encode())
    else:
        document = passport(store, vehicle)
        write_atomically(output, json.dumps(document, indent=2, allow_nan=False).encode())
        if document["missing"]:
            typer.echo(
                "The passport is not valid until `packsight passport` declares these fields:", err=True
            )
            typer.echo("\n".join(f"  {name}" for name in document["missing"]), err=True)
