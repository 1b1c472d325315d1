"""Routes for users, tokens, alert destinations and the audit log."""

from fastapi import APIRouter

from packsight.web.context import Admin, Body, Fleet, Json, Listed, Number, Paging, Viewer
from packsight_compute.alerts import delivery
from packsight_compute.auth import audit, tokens, users
from packsight_compute.auth.callers import Role
from packsight_models.alert_rules.findings import Severity

router = APIRouter(tags=["access"])


class UserChange(Body):
    role: Role


class TokenRequest(Body):
    label: str = ""
    vehicle: str | None = None


class Destination(Body):
    target: str
    severity: Severity = Severity.WARNING


@router.get("/me")
def me(caller: Viewer) -> Json:
    return {"name": caller.name, "role": caller.role}


@router.get("/users")
def list_users(_: Admin, fleet: Fleet, paging: Paging) -> Listed:
    return paging.of(users.list_users(fleet.store))


@router.post("/users/{name:path}/invitation")
def invite(caller: Admin, fleet: Fleet, name: str) -> Json:
    """The path of a one-time link by which the user sets a password."""
    with fleet.change(caller, f"Invited {name}") as store:
        return {"path": users.invite(store, name)}


@router.put("/users/{name:path}")
def set_user(caller: Admin, fleet: Fleet, name: str, given: UserChange) -> Json:
    with fleet.change(caller, f"Made {name} {given.role}") as store:
        users.set_role(store, name, given.role)
    return {"name": name, "role": given.role}


@router.delete("/users/{name:path}", status_code=204)
def remove_user(caller: Admin, fleet: Fleet, name: str) -> None:
    with fleet.change(caller, f"Removed the user {name}") as store:
        users.remove_user(store, name)


@router.get("/tokens")
def list_tokens(caller: Viewer, fleet: Fleet, paging: Paging) -> Listed:
    """The caller's own; for an admin, all."""
    return paging.of(tokens.list_tokens(fleet.store, None if caller.may(Role.ADMIN) else caller.name))


@router.post("/tokens", status_code=201)
def issue_token(caller: Viewer, fleet: Fleet, given: TokenRequest) -> Json:
    """One that acts as the caller; or, from an admin, one that can only send the data of `vehicle`."""
    if given.vehicle is None:
        with fleet.change(caller, "Made an API token") as store:
            return tokens.issue(store, tokens.TokenKind.API, caller.name, given.label)
    with fleet.change(caller.require(Role.ADMIN), f"Made a token for the vehicle {given.vehicle}") as store:
        return tokens.issue(store, tokens.TokenKind.VEHICLE, given.vehicle, given.label)


@router.delete("/tokens/{token_id}", status_code=204)
def revoke_token(caller: Viewer, fleet: Fleet, token_id: Number) -> None:
    with fleet.change(caller, f"Revoked token {token_id}") as store:
        tokens.revoke(store, token_id, None if caller.may(Role.ADMIN) else caller.name)


@router.get("/destinations")
def destinations(_: Admin, fleet: Fleet, paging: Paging) -> Listed:
    return paging.of(delivery.list_destinations(fleet.store))


@router.post("/destinations", status_code=201)
def add_destination(caller: Admin, fleet: Fleet, given: Destination) -> Json:
    """A webhook's URL or a mailto: address, for alerts of this severity and above."""
    with fleet.store.catalog.writing():
        added = delivery.add_destination(fleet.store, fleet.settings, given.target, given.severity)
        audit.record(fleet.store, caller, f"Added destination {added['id']}")
    return added


@router.delete("/destinations/{destination_id}", status_code=204)
def remove_destination(caller: Admin, fleet: Fleet, destination_id: Number) -> None:
    with fleet.change(caller, f"Removed destination {destination_id}") as store:
        delivery.remove_destination(store, destination_id)


@router.get("/audit")
def audit_log(_: Admin, fleet: Fleet, paging: Paging) -> Listed:
    return paging.fetched(lambda offset, limit: audit.entries(fleet.store, offset, limit))
