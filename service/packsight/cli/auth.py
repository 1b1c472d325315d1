"""`packsight user` and `packsight token`."""

import getpass
from typing import Annotated, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, DEFAULT_PORT, FleetOption
from packsight_models.protocol.errors import InputError


def user(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list them.")] = None,
    role: Annotated[
        Literal["viewer", "operator", "admin"] | None, typer.Option(help="Adds the user if need be.")
    ] = None,
    remove: Annotated[bool, typer.Option("--remove")] = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """Add or remove a user, and print a link by which they set a password."""
    from packsight_compute.auth import audit, users
    from packsight_compute.auth.callers import Role
    from packsight_compute.runtime.settings import Settings
    from packsight_ingest.store import Store

    url = (Settings.of(fleet).public_url or f"http://127.0.0.1:{DEFAULT_PORT}").rstrip("/")
    with Store(fleet, create=bool(role)) as store, store.catalog.writing():
        if name is None:
            typer.echo(
                "\n".join("{name}: {role}".format(**own) for own in users.list_users(store))
                or "There are no users."
            )
        elif remove:
            users.remove_user(store, name)
            audit.record(store, getpass.getuser(), f"Removed the user {name}")
        else:
            if role:
                users.set_role(store, name, Role(role))
            typer.echo(f"{name} can set a password at {url}{users.invite(store, name)}")
            audit.record(store, getpass.getuser(), f"Invited {name}" + (f", as {role}" if role else ""))


def token(
    of_user: Annotated[
        str | None, typer.Option("--user", metavar="NAME", help="Make one that acts as them.")
    ] = None,
    vehicle: Annotated[
        str | None, typer.Option(metavar="ID", help="Make one that only sends its data.")
    ] = None,
    revoke: Annotated[int | None, typer.Option(metavar="N")] = None,
    label: Annotated[str, typer.Option(metavar="TEXT")] = "",
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """List the tokens, print a new one, or revoke one."""
    from packsight_compute.auth import audit, tokens
    from packsight_compute.inventory.devices import register
    from packsight_ingest.store import Store
    from packsight_models.protocol.nameplate import PackSpec

    if sum(option is not None for option in (of_user, vehicle, revoke)) > 1:
        raise InputError("Give only one of --user, --vehicle and --revoke.")
    with Store(fleet) as store, store.catalog.writing():
        if revoke is not None:
            tokens.revoke(store, revoke)
            audit.record(store, getpass.getuser(), f"Revoked token {revoke}")
        elif subject := vehicle or of_user:
            if vehicle:
                register(store, vehicle, PackSpec())
            made = tokens.issue(
                store, tokens.TokenKind.VEHICLE if vehicle else tokens.TokenKind.API, subject, label
            )
            audit.record(store, getpass.getuser(), f"Made token {made['id']} for {subject}")
            typer.echo(made["token"])
        else:
            lines = (
                "{id:>4}  {kind:<8} {created:.10}  {subject}  {label}".format(**own)
                for own in tokens.list_tokens(store)
            )
            typer.echo("\n".join(lines) or "There are no tokens.")
