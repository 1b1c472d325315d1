"""`packsight analyze`: bring the fleet's results up to date."""

from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_FLEET, FleetOption
from packsight.cli.progress import progress_bar


def run(
    full: Annotated[
        bool, typer.Option("--full", help="Analyse everything again, even what has not changed.")
    ] = False,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            envvar="PACKSIGHT_SCHEDULER",
            help="A Dask scheduler to run on, such as tcp://host:8786.",
        ),
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Estimate each vehicle's SoC, capacity, weakest cells and life."""
    from packsight import open_fleet

    with open_fleet(fleet) as opened, progress_bar("Analysing") as progress:
        report = opened.analyze(full=full, scheduler=scheduler, processes=True, progress=progress)
    typer.echo(str(report))
    if report.failed:
        raise typer.Exit(1)
