"""`packsight up`."""

import typer

from packsight.cli.options import DEFAULT_FLEET, DEFAULT_PORT, FleetOption, PortOption


def run(port: PortOption = DEFAULT_PORT, fleet: FleetOption = DEFAULT_FLEET) -> None:
    """Serve the dashboard on this machine."""
    from packsight.server import listen, serve
    from packsight_ingest.store import Store

    with listen(port) as listener, Store(fleet, create=True) as store:
        serve(store, listener, lambda url: typer.echo(f"Packsight is at {url} (Ctrl+C stops it)."))
