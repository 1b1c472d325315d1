"""Issue, check and revoke the secrets that stand for a user or a vehicle. Only their hashes are stored."""

import hashlib
import secrets
from collections.abc import Collection
from enum import StrEnum
from typing import Any

from packsight_compute.auth.callers import Caller, Role
from packsight_compute.inventory.devices import find_device, register
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.tokens import TokenRow
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.timestamps import DAY_S, datetime_from_unix, now_us


class TokenKind(StrEnum):
    SESSION = "session"
    """Keeps a browser signed in."""
    API = "api"
    """Lets a program act as a user."""
    VEHICLE = "vehicle"
    """Lets a vehicle send telemetry and fetch its updates."""
    INVITATION = "invitation"
    """Lets a user set a password, once."""
    VISIT = "visit"
    """Signs a user in, once."""
    ENROLMENT = "enrolment"
    """Gives a vehicle its token, once."""


_LIFETIME_DAYS = {
    TokenKind.SESSION: 7,
    TokenKind.API: 365,
    TokenKind.INVITATION: 3,
    TokenKind.VISIT: 1,
    TokenKind.ENROLMENT: 7,
}
"""Chosen by judgement. A vehicle's token lasts until it is revoked, since an agent cannot renew it."""
_MAX_LIFETIME_DAYS = 3650
_VEHICLE_KINDS = (TokenKind.VEHICLE, TokenKind.ENROLMENT)
_SECRET_BYTES = 32
_MAX_LABEL_LENGTH = 200


def issue(
    store: Store,
    kind: TokenKind,
    subject: str,
    label: str = "",
    *,
    days: int | None = None,
    not_after_us: int | None = None,
) -> dict[str, Any]:
    """Make a token.

    Args:
        store: The fleet.
        kind: What the token is for.
        subject: A user's name or a vehicle's id, according to the kind.
        label: A note by which people can tell their tokens apart.
        days: How long it lasts, if not as long as is usual for its kind.
        not_after_us: A time by which it expires in any case.

    Returns:
        The token as `list_tokens` shows it, with the secret as `token`. The secret cannot be read again.

    Raises:
        InputError: The label is too long or not printable, or `days` is out of range.
        NotFound: There is no such user or vehicle.
    """
    if not (label.isprintable() and len(label) <= _MAX_LABEL_LENGTH):
        raise InputError(f"A token's label is printable text of up to {_MAX_LABEL_LENGTH} characters.")
    if days is not None and not 1 <= days <= _MAX_LIFETIME_DAYS:
        raise InputError(f"A token lasts for 1 to {_MAX_LIFETIME_DAYS} days.")
    secret = f"ps_{secrets.token_urlsafe(_SECRET_BYTES)}"
    created_us = now_us()
    with store.catalog.writing():
        if kind in _VEHICLE_KINDS:
            _ensure_registered(store, subject)
        elif store.users.find(subject) is None:
            raise NotFound(f"There is no user {subject!r}. `packsight user` lists them.")
        store.tokens.delete_expired(created_us)
        row = store.tokens.add(
            kind=kind.value,
            digest=_digest(secret),
            subject=subject,
            label=label,
            created_us=created_us,
            expires_us=_expiry_us(created_us, days or _LIFETIME_DAYS.get(kind), not_after_us),
        )
    return _to_json(row) | {"token": secret}


def find_caller(store: Store, secret: str, kinds: Collection[TokenKind]) -> Caller | None:
    """Return whom a secret stands for, or None if it is unknown, expired or not one of `kinds`."""
    holder = store.tokens.find_holder(_digest(secret))
    if holder is None or holder.kind not in kinds:
        return None
    if holder.expires_us and holder.expires_us < now_us():
        return None
    if holder.kind in _VEHICLE_KINDS:
        former_names = tuple(holder.former_subjects or ())
        return Caller(holder.subject, role=None, token_id=holder.token_id, former_names=former_names)
    if not holder.role:
        return None
    api_token_expires_us = holder.expires_us if holder.kind == TokenKind.API else None
    return Caller(holder.subject, Role(holder.role), holder.token_id, api_token_expires_us)


def redeem(store: Store, secret: str, kind: TokenKind) -> Caller | None:
    """Use up a one-time secret, and return whom it stood for. Return None if it is not valid."""
    with store.catalog.writing():
        caller = find_caller(store, secret, (kind,))
        if caller:
            revoke(store, caller.token_id)
        return caller


def list_tokens(store: Store, user: str | None = None) -> list[dict[str, Any]]:
    """Return all API and vehicle tokens, or one user's API tokens, without their secrets."""
    if user is None:
        rows = store.tokens.of_kinds((TokenKind.API.value, TokenKind.VEHICLE.value))
    else:
        rows = store.tokens.of_kinds((TokenKind.API.value,), subject=user)
    return [_to_json(row) for row in rows]


def revoke(store: Store, token_id: int, user: str | None = None) -> None:
    """Revoke a token.

    Raises:
        NotFound: There is no such token; or `user` is given, and it is not one of that user's API tokens.
    """
    with store.catalog.writing():
        allowed = user is None or any(token["id"] == token_id for token in list_tokens(store, user))
        if not (allowed and store.tokens.delete(token_id)):
            raise NotFound(f"There is no token {token_id}.")


def revoke_all(store: Store, subject: str, kinds: Collection[TokenKind]) -> None:
    """Revoke a user's or a vehicle's tokens of these kinds."""
    store.tokens.delete_of_subject(subject, [kind.value for kind in kinds])


def _ensure_registered(store: Store, vehicle_id: str) -> None:
    """Register a vehicle that is known only from its imported telemetry."""
    if find_device(store, vehicle_id) is None:
        vehicle = store.registration(vehicle_id)
        register(store, vehicle.id, PackSpec())


def _expiry_us(created_us: int, days: int | None, not_after_us: int | None) -> int | None:
    if days is None:
        return not_after_us
    expiry_us = created_us + round(days * DAY_S * 1e6)
    return expiry_us if not_after_us is None else min(expiry_us, not_after_us)


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _to_json(row: TokenRow) -> dict[str, Any]:
    return {
        "id": row.id,
        "kind": row.kind,
        "subject": row.subject,
        "label": row.label,
        "created": datetime_from_unix(row.created_us / 1e6).isoformat(),
        "expires": datetime_from_unix(row.expires_us / 1e6).isoformat() if row.expires_us else None,
    }
