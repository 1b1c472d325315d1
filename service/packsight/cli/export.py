"""`packsight export`: write a vehicle's telemetry to a file."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption, FromOption, ToOption, VehicleArgument
from packsight.cli.progress import progress_bar


def run(
    vehicle: VehicleArgument,
    output: Annotated[
        Path,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="The file to write: .csv, .parquet, .jsonl or .xlsx, also .gz.",
        ),
    ],
    start: FromOption = None,
    end: ToOption = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Write a vehicle's telemetry in the native columns."""
    from packsight import open_fleet

    with open_fleet(fleet) as opened, progress_bar("Exporting") as progress:
        rows = opened.export(vehicle, output, start=start, end=end, progress=progress)
    typer.echo(f"Wrote {rows:,} rows to {output}.")
