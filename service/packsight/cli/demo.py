"""`packsight demo`: simulate, analyse and serve a fleet."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from packsight.cli.health_table import print_health_table
from packsight.cli.options import DEFAULT_PORT, DaysOption, FleetOption, PortOption, VehicleCountOption
from packsight.cli.progress import progress_bar

_DEMO_FLEET = Path("demo-fleet")


def run(
    serve_pages: Annotated[
        bool, typer.Option("--serve/--no-serve", help="Serve the dashboard afterwards.")
    ] = True,
    vehicles: VehicleCountOption = 40,
    days: DaysOption = 365,
    port: PortOption = DEFAULT_PORT,
    fleet: FleetOption = _DEMO_FLEET,
) -> None:
    """Simulate, analyse and serve a fleet."""
    from packsight.runtime.demo import prepare_demo, serve_demo
    from packsight.runtime.processes import listen
    from packsight_compute.queries.health import fleet_health
    from packsight_compute.runtime.settings import Settings
    from packsight_ingest.store import Store

    settings = Settings.of(fleet)
    # The port is taken first, so that a clash shows before the simulation and not after it.
    listening = listen(settings.host, port) if serve_pages else nullcontext()
    with listening as listener, Store(fleet, create=True) as store:
        with progress_bar("Simulating and analysing") as progress:
            report = prepare_demo(store, vehicles, days, progress)
        print_health_table(fleet_health(store))
        typer.echo(f"{report}\nThe simulated fleet is in {fleet}.")
        if report.failed:
            raise typer.Exit(1)
        if listener:
            serve_demo(store, settings, listener, _announce)


def _announce(link: str) -> None:
    typer.echo(f"Open the demo at {link} (Ctrl+C stops it).")
