"""`packsight up` and `packsight run`: run the whole service, or one of its processes."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, DEFAULT_PORT, FleetOption, PortOption

if TYPE_CHECKING:
    from packsight_compute.runtime.settings import Settings

HostOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="The address to listen on; by default, loopback.")
]


def up(port: PortOption = DEFAULT_PORT, host: HostOption = None, fleet: FleetOption = DEFAULT_FLEET) -> None:
    """Run the API, the dashboard, the broker, the worker, the schedule, Dask and any feeds."""
    from packsight.runtime.logs import log_as_json
    from packsight.runtime.processes import check_feed_settings, listen, url_of
    from packsight.runtime.supervisor import supervise
    from packsight_ingest.store import Store

    settings = _read_settings(fleet, host)
    check_feed_settings(fleet.absolute(), settings)
    with listen(settings.host, port) as listener:
        Store(fleet, create=True).close()
        log_as_json("supervisor")
        url = url_of(listener, settings)
        supervise(
            fleet.absolute(), settings, listener, on_ready=lambda: typer.echo(_welcome_message(fleet, url))
        )


def run(
    part: Annotated[
        Literal["api", "broker", "worker", "beat", "dask", "watch", "mqtt"],
        typer.Argument(help="The process to run."),
    ],
    port: PortOption = DEFAULT_PORT,
    host: HostOption = None,
    fleet: FleetOption = DEFAULT_FLEET,
    supervised: Annotated[bool, typer.Option(hidden=True, help="Exit when the supervisor does.")] = False,
    descriptor: Annotated[
        int | None, typer.Option(hidden=True, help="The supervisor's listening socket, for the API.")
    ] = None,
) -> None:
    """Run one of the service's processes alone."""
    import signal
    import socket
    import sys

    from packsight.runtime import processes
    from packsight.runtime.logs import log_as_json
    from packsight_models.protocol.supervision import die_with_supervisor

    if supervised:
        die_with_supervisor()
    # Exiting by an exception lets each process stop its own children.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    settings = _read_settings(fleet, host)
    log_as_json(part)
    if part != "api":
        processes.BACKGROUND_PROCESSES[part](fleet.absolute(), settings)
    elif descriptor is not None:
        processes.run_api(fleet.absolute(), settings, socket.socket(fileno=descriptor))
    else:
        with processes.listen(settings.host, port) as listener:
            typer.echo(_welcome_message(fleet, processes.url_of(listener, settings)))
            processes.run_api(fleet.absolute(), settings, listener)


def _read_settings(fleet: Path, host: str | None) -> "Settings":
    from packsight_compute.runtime.settings import Settings

    settings = Settings.of(fleet)
    return settings.model_copy(update={"host": host}) if host else settings


def _welcome_message(fleet: Path, url: str) -> str:
    """Return where to find the service or, until an admin has a password, a link for setting one."""
    from packsight_compute.auth import users
    from packsight_compute.auth.callers import Role
    from packsight_ingest.store import Store

    with Store(fleet, create=True) as store, store.catalog.writing():
        admins = [user for user in users.list_users(store) if user["role"] == Role.ADMIN]
        if any(admin["has_password"] for admin in admins):
            return f"Packsight is at {url} (Ctrl+C stops it)."
        name = admins[0]["name"] if admins else "admin"
        users.set_role(store, name, Role.ADMIN)
        link = url + users.invite(store, name)
        return f"Set the password of {name} at {link} (it works once; Ctrl+C stops Packsight)."
