"""Routes for users, tokens and the audit log."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Path

from packsight.web.context import ID_LIMIT, Admin, Context, Json, Paging, Viewer
from packsight.web.openapi import NO_VEHICLE, documented_as, errors
from packsight.web.schemas.access import (
    AuditEntry,
    Invitation,
    NewToken,
    Token,
    TokenRequest,
    User,
    UserChange,
    UserRole,
)
from packsight.web.schemas.common import Page
from packsight_compute.auth import audit, tokens, users
from packsight_compute.auth.callers import Caller, Role
from packsight_compute.auth.tokens import TokenKind

router = APIRouter(tags=["access"])

UserName = Annotated[str, Path(description="The user's name, of 1 to 100 printable characters.")]
TokenId = Annotated[int, Path(ge=1, lt=ID_LIMIT, description="The token's number.")]

_NO_USER = {404: "There is no such user."}
_LAST_ADMIN = {409: "The user is the only admin."}


@router.get("/me", summary="Identify the caller", response_model=documented_as(UserRole))
def me(caller: Viewer) -> Json:
    """Return the name and role of the user whose token or session this is."""
    return {"name": caller.name, "role": caller.role}


@router.get("/users", summary="List users", response_model=documented_as(Page[User]))
def list_users(_: Admin, context: Context, paging: Paging) -> Json:
    """List the users, sorted by name."""
    return paging.from_list(users.list_users(context.store))


@router.post(
    "/users/{name:path}/invitation",
    summary="Invite a user",
    response_model=documented_as(Invitation),
    responses=errors(_NO_USER),
)
def invite(caller: Admin, context: Context, name: UserName) -> Json:
    """Make a link by which the user sets a password. It works once, and replaces any earlier link."""
    with context.audited(caller, f"Invited {name}") as store:
        return {"path": users.invite(store, name)}


@router.put(
    "/users/{name:path}",
    summary="Add a user or change a role",
    response_model=documented_as(UserRole),
    responses=errors(_LAST_ADMIN),
)
def set_user(caller: Admin, context: Context, name: UserName, change: UserChange) -> Json:
    """Give a user a role. A new user has no password until they accept an invitation."""
    with context.audited(caller, f"Made {name} {change.role}") as store:
        users.set_role(store, name, change.role)
    return {"name": name, "role": change.role}


@router.delete(
    "/users/{name:path}", summary="Remove a user", status_code=204, responses=errors(_NO_USER | _LAST_ADMIN)
)
def remove_user(caller: Admin, context: Context, name: UserName) -> None:
    """Remove a user, and end their sessions, tokens and invitations."""
    with context.audited(caller, f"Removed the user {name}") as store:
        users.remove_user(store, name)


@router.get("/tokens", summary="List tokens", response_model=documented_as(Page[Token]))
def list_tokens(caller: Viewer, context: Context, paging: Paging) -> Json:
    """List the caller's own API tokens. An admin sees those of all users and vehicles."""
    return paging.from_list(tokens.list_tokens(context.store, _owner_filter(caller)))


@router.post(
    "/tokens",
    summary="Make a token",
    status_code=201,
    response_model=documented_as(NewToken),
    responses=errors(NO_VEHICLE),
)
def issue_token(caller: Viewer, context: Context, wanted: TokenRequest) -> Json:
    """Make a token that acts as the caller. An admin can instead make one for a `vehicle`.

    A user's token that is made with another API token expires no later than that one.
    """
    if wanted.vehicle is None:
        with context.audited(caller, "Made an API token") as store:
            return tokens.issue(
                store,
                TokenKind.API,
                caller.name,
                wanted.label,
                days=wanted.days,
                not_after_us=caller.api_token_expires_us,
            )
    caller.require(Role.ADMIN)
    with context.audited(caller, f"Made a token for the vehicle {wanted.vehicle}") as store:
        return tokens.issue(store, TokenKind.VEHICLE, wanted.vehicle, wanted.label, days=wanted.days)


@router.delete(
    "/tokens/{token_id}",
    summary="Revoke a token",
    status_code=204,
    responses=errors({404: "There is no such token, or it is someone else's."}),
)
def revoke_token(caller: Viewer, context: Context, token_id: TokenId) -> None:
    """Revoke one of the caller's own tokens. An admin can revoke any."""
    with context.audited(caller, f"Revoked token {token_id}") as store:
        tokens.revoke(store, token_id, _owner_filter(caller))


@router.get("/audit", summary="Read the audit log", response_model=documented_as(Page[AuditEntry]))
def audit_log(_: Admin, context: Context, paging: Paging) -> Json:
    """List who changed what, the newest first."""
    return paging.from_query(partial(audit.entries, context.store))


def _owner_filter(caller: Caller) -> str | None:
    """Return the only user whose tokens the caller may see, or None if the caller may see all."""
    return None if caller.may(Role.ADMIN) else caller.name
