"""`packsight user` and `packsight token`: manage who may use the service."""

import getpass
from typing import Annotated, Any, Literal

import typer

from packsight.cli.options import DEFAULT_FLEET, DEFAULT_PORT, FleetOption
from packsight.cli.output import print_lines
from packsight_models.protocol.errors import InputError

_USER_LINE = "{name}: {role}"


def user(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The user's name. Leave it out to list the users.")
    ] = None,
    role: Annotated[
        Literal["viewer", "operator", "admin"] | None,
        typer.Option(help="Give the user this role, and add them if they are new."),
    ] = None,
    remove: Annotated[
        bool, typer.Option("--remove", help="Remove the user, with their tokens and sessions.")
    ] = False,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """List, add or remove users, or print a link for setting a password."""
    from packsight_compute.auth import audit, users
    from packsight_compute.auth.callers import Role
    from packsight_compute.runtime.settings import Settings
    from packsight_ingest.store import Store

    public_url = Settings.of(fleet).public_url
    with Store(fleet, create=bool(role)) as store, store.catalog.writing():
        if name is None:
            print_lines(map(_USER_LINE.format_map, users.list_users(store)), if_empty="There are no users.")
        elif remove:
            users.remove_user(store, name)
            audit.record(store, getpass.getuser(), f"Removed the user {name}")
        else:
            if role:
                users.set_role(store, name, Role(role))
            url = public_url or store.service_address.find() or f"http://127.0.0.1:{DEFAULT_PORT}"
            link = url.rstrip("/") + users.invite(store, name)
            typer.echo(f"{name} can set a password at {link}")
            description = f"Invited {name}, as {role}" if role else f"Invited {name}"
            audit.record(store, getpass.getuser(), description)


def token(
    of_user: Annotated[
        str | None, typer.Option("--user", metavar="NAME", help="Make a token that acts as this user.")
    ] = None,
    vehicle: Annotated[
        str | None, typer.Option(metavar="ID", help="Make a token that can only send this vehicle's data.")
    ] = None,
    revoke: Annotated[
        int | None, typer.Option(metavar="N", help="Revoke the token with this number.")
    ] = None,
    label: Annotated[str, typer.Option(metavar="TEXT", help="A reminder of what the new token is for.")] = "",
    days: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="How long the new token lasts; by default 365 for a user, and no end for a vehicle.",
        ),
    ] = None,
    fleet: FleetOption = DEFAULT_FLEET,
) -> None:
    """List the tokens, print a new one, or revoke one."""
    from packsight_compute.auth import audit, tokens
    from packsight_compute.inventory.devices import register
    from packsight_ingest.store import Store
    from packsight_models.protocol.nameplate import PackSpec

    actions = [option for option in (of_user, vehicle, revoke) if option is not None]
    if len(actions) > 1:
        raise InputError("Give only one of --user, --vehicle and --revoke.")
    subject = vehicle or of_user
    with Store(fleet) as store, store.catalog.writing():
        if revoke is not None:
            tokens.revoke(store, revoke)
            audit.record(store, getpass.getuser(), f"Revoked token {revoke}")
        elif subject:
            if vehicle:
                register(store, vehicle, PackSpec())
            kind = tokens.TokenKind.VEHICLE if vehicle else tokens.TokenKind.API
            issued = tokens.issue(store, kind, subject, label, days=days)
            audit.record(store, getpass.getuser(), f"Made token {issued['id']} for {subject}")
            typer.echo(issued["token"])
            if issued["expires"]:
                typer.echo(f"It expires on {issued['expires']:.10}.", err=True)
        else:
            print_lines(map(_describe_token, tokens.list_tokens(store)), if_empty="There are no tokens.")


def _describe_token(listed: dict[str, Any]) -> str:
    expiry = f"to {listed['expires']:.10}" if listed["expires"] else "with no end"
    return "{id:>4}  {kind:<8} {created:.10} {expiry:<13}  {subject}  {label}".format(expiry=expiry, **listed)
