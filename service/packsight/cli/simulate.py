"""`packsight simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.progress import progress_bar


def run(
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="Where the files go.")],
    vehicles: Annotated[int, typer.Option(min=1, metavar="N")] = 8,
    days: Annotated[int, typer.Option(min=1, max=7300, metavar="D")] = 90,
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="The same seed gives the same fleet.")] = 0,
    start: Annotated[str, typer.Option(metavar="TIME", help="The first day.")] = "2024-01-01",
) -> None:
    """Write a simulated fleet: a native Parquet file for each vehicle, and truth/."""
    from packsight_compute.operations.simulation import simulate_to_files
    from packsight_ingest.importing.times import parse_instant
    from packsight_models.simulator.plans import plan_fleet

    with progress_bar("Simulating") as progress:
        simulate_to_files(plan_fleet(vehicles, seed), parse_instant(start, "--start"), days, output, progress)
    typer.echo(f"Wrote {vehicles} simulated vehicles to {output}; `packsight import` reads that folder.")
