"""`packsight simulate`: write a simulated fleet to files."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DaysOption, VehicleCountOption
from packsight.cli.progress import progress_bar


def run(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write the files to.")
    ],
    vehicles: VehicleCountOption = 8,
    days: DaysOption = 90,
    seed: Annotated[
        int, typer.Option(min=0, metavar="S", help="The random seed. The same seed gives the same fleet.")
    ] = 0,
    start: Annotated[str, typer.Option(metavar="TIME", help="The first day, in UTC.")] = "2024-01-01",
    varied: Annotated[
        bool,
        typer.Option(
            "--varied", help="Give each pack type its own sensors, logging interval, BMS and way of ageing."
        ),
    ] = False,
) -> None:
    """Write a simulated fleet: a Parquet file for each vehicle, and the true states in truth/."""
    from packsight_compute.operations.simulation import simulate_to_files
    from packsight_ingest.importing.times import parse_instant
    from packsight_models.simulator.plans import plan_fleet
    from packsight_models.simulator.variation import plan_varied_fleet

    plans = plan_varied_fleet(vehicles, seed, days) if varied else plan_fleet(vehicles, seed)
    start_time = parse_instant(start, "--start")
    with progress_bar("Simulating") as progress:
        simulate_to_files(plans, start_time, days, output, progress)
    typer.echo(f"Wrote {vehicles} simulated vehicles to {output}; `packsight import` reads that folder.")
