"""`packsight report`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, JsonOption
from packsight_models.protocol.errors import InputError

if TYPE_CHECKING:
    from packsight_compute.queries.health import VehicleHealth
    from packsight_ingest.store import Store


def run(
    as_json: JsonOption = False,
    vehicle: Annotated[str | None, typer.Option(metavar="ID", help="Write this vehicle's document.")] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The table (.csv, .xlsx). With --vehicle, its report (.html) or passport (.json).",
        ),
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Show each vehicle's health, or write it as a document."""
    from packsight_compute.queries.health import fleet_health, fleet_report
    from packsight_ingest.store import Store

    with Store(fleet) as store:
        if vehicle is not None or output:
            _write(store, vehicle, output)
            typer.echo(f"Wrote {output}.", err=as_json)
        elif as_json:
            typer.echo(json.dumps(fleet_report(store), indent=2, allow_nan=False))
        else:
            print_table(fleet_health(store))


def _write(store: "Store", vehicle: str | None, output: Path | None) -> None:
    from packsight_compute.reports.fleet_table import write_table
    from packsight_compute.reports.health_report import health_report
    from packsight_compute.reports.passport import passport
    from packsight_ingest.files.whole_files import write_atomically

    if output is None or (output.suffix.lower() in (".html", ".json")) != (vehicle is not None):
        raise InputError("Give -o FILE.csv or FILE.xlsx; or --vehicle ID with -o FILE.html or FILE.json.")
    if vehicle is None:
        write_table(store, output)
    elif output.suffix.lower() == ".html":
        write_atomically(output, health_report(store, vehicle).encode())
    else:
        write_atomically(output, json.dumps(passport(store, vehicle), indent=2, allow_nan=False).encode())


def print_table(vehicles: "list[VehicleHealth]") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from packsight_compute.reports.formatting import (
        amp_hours,
        bms_error,
        cell_list,
        end_of_life,
        percent,
        worst_first,
    )

    # Vehicle ids are users' text, so nothing here is read as markup.
    console = Console(markup=False, highlight=False, emoji=False)
    if not vehicles:
        console.print("The fleet has no vehicles yet: add some with `packsight import`.")
        return
    names = (
        "Vehicle",
        "SoH, %",
        "Capacity, Ah",
        "End of life",
        "Charges",
        "BMS SoC off by",
        "Weakest cells",
        "Data to",
    )
    table = Table(*(Column(name, overflow="fold") for name in names), box=box.SIMPLE_HEAD, pad_edge=False)
    vehicles = worst_first(vehicles)
    for health in vehicles:
        table.add_row(
            health.vehicle.id + (" (simulated)" if health.vehicle.simulated else ""),
            percent(health.soh),
            amp_hours(health.capacity_ah),
            end_of_life(health),
            str(health.summary.charges_used) if health.summary else "",
            bms_error(health),
            cell_list(health),
            str(health.vehicle.last_time)[:10],
        )
    if not console.is_terminal:
        console.width = 160
    console.print(table)
    console.print("Brackets hold 90% intervals. SoH is capacity over rated capacity.")
    if any(health.summary and health.summary.outlying_cells for health in vehicles):
        console.print("* This cell stands out from its pack.")
    for alert in sorted((a for health in vehicles for a in health.standing_alerts), key=lambda a: a.urgency):
        console.print(
            f"Alert {alert.id}, {alert.severity}. {alert.vehicle}: {alert.title}. {alert.message}",
            soft_wrap=True,
        )
    for health in vehicles:
        for note in health.notes:
            console.print(f"{health.vehicle.id}: {note}", soft_wrap=True)
