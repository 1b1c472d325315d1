"""`packsight demo`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.options import DEFAULT_PORT, FleetOption, PortOption
from packsight.cli.progress import progress_bar
from packsight.cli.report import print_table

_DEMO_FLEET = Path("demo-fleet")


def run(
    serve_pages: Annotated[
        bool, typer.Option("--serve/--no-serve", help="Serve the dashboard afterwards.")
    ] = True,
    vehicles: Annotated[int, typer.Option(min=1, metavar="N")] = 40,
    days: Annotated[int, typer.Option(min=1, max=7300, metavar="D")] = 365,
    port: PortOption = DEFAULT_PORT,
    fleet: FleetOption = _DEMO_FLEET,
) -> None:
    """Simulate, analyse and serve a fleet."""
    from packsight.demo import prepare_demo
    from packsight.server import listen, serve
    from packsight_compute.health import fleet_health
    from packsight_ingest.store import Store

    with listen(port) if serve_pages else nullcontext() as listener, Store(fleet, create=True) as store:
        with progress_bar("Simulating and analysing") as progress:
            report = prepare_demo(store, vehicles, days, progress)
        print_table(fleet_health(store))
        typer.echo(f"{report}\nThe simulated fleet is in {fleet}.")
        if report.failed:
            raise typer.Exit(1)
        if listener:
            serve(store, listener, lambda url: typer.echo(f"The demo is at {url} (Ctrl+C stops it)."))
