"""Secrets that stand for a user or a vehicle. Only their hashes are stored."""

import hashlib
import secrets
from collections.abc import Collection
from enum import StrEnum
from typing import Any

import sqlalchemy as sa

from packsight_compute.auth.callers import Caller, Role
from packsight_compute.inventory.devices import find_device, register
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import tokens, users
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.timestamps import datetime_from_unix, now_us


class TokenKind(StrEnum):
    SESSION = "session"
    API = "api"
    VEHICLE = "vehicle"
    INVITATION = "invitation"
    """Lets a user set a password, once."""
    VISIT = "visit"
    """Signs a user in, once."""
    ENROLMENT = "enrolment"
    """Gives a vehicle its token, once."""


_LIFE_DAYS = {TokenKind.SESSION: 7, TokenKind.INVITATION: 3, TokenKind.VISIT: 1, TokenKind.ENROLMENT: 7}
_OF_VEHICLES = (TokenKind.VEHICLE, TokenKind.ENROLMENT)
_HOLDER = (
    sa.select(tokens.c.id, tokens.c.kind, tokens.c.subject, tokens.c.expires_us, users.c.role)
    .outerjoin(users, users.c.name == tokens.c.subject)
    .where(tokens.c.digest == sa.bindparam("digest"))
)


def issue(store: Store, kind: TokenKind, subject: str, label: str = "") -> dict[str, Any]:
    """With the secret as `token`, which is never given again."""
    if not (label.isprintable() and len(label) <= 200):
        raise InputError("A token's label is printable text of up to 200 characters.")
    secret, now = f"ps_{secrets.token_urlsafe(32)}", now_us()
    with store.catalog.writing() as connection:
        if kind in _OF_VEHICLES:
            if not find_device(store, subject):
                register(store, store.vehicle(subject).id, PackSpec())
        elif not (
            subject.isprintable()
            and connection.scalar(sa.select(users.c.name).where(users.c.name == subject))
        ):
            raise NotFound(f"There is no user {subject!r}. `packsight user` lists them.")
        connection.execute(sa.delete(tokens).where(tokens.c.expires_us < now))
        values = {
            "kind": kind.value,
            "digest": _digest(secret),
            "subject": subject,
            "label": label,
            "created_us": now,
        }
        expires_us = now + _LIFE_DAYS[kind] * 86400 * 10**6 if kind in _LIFE_DAYS else None
        row = connection.execute(
            sa.insert(tokens).values(**values, expires_us=expires_us).returning(tokens)
        ).one()
    return _shown(row) | {"token": secret}


def find_caller(store: Store, secret: str, kinds: Collection[TokenKind]) -> Caller | None:
    with store.catalog.reading() as connection:
        row = connection.execute(_HOLDER, {"digest": _digest(secret)}).first()
    if row is None or row.kind not in kinds or (row.expires_us and row.expires_us < now_us()):
        return None
    if row.kind in _OF_VEHICLES:
        return Caller(row.subject, None, row.id)
    return Caller(row.subject, Role(row.role), row.id) if row.role else None


def redeem(store: Store, secret: str, kind: TokenKind) -> Caller | None:
    """Use up a one-time secret."""
    with store.catalog.writing():
        if caller := find_caller(store, secret, (kind,)):
            revoke(store, caller.token_id)
        return caller


def list_tokens(store: Store, user: str | None = None) -> list[dict[str, Any]]:
    """The lasting ones: all, or one user's."""
    wanted = (
        tokens.c.kind.in_((TokenKind.API.value, TokenKind.VEHICLE.value))
        if user is None
        else _of_user(user, (TokenKind.API,))
    )
    with store.catalog.reading() as connection:
        return [
            _shown(row) for row in connection.execute(sa.select(tokens).where(wanted).order_by(tokens.c.id))
        ]


def revoke(store: Store, token_id: int, user: str | None = None) -> None:
    """With `user`, only one of theirs."""
    own = sa.true() if user is None else _of_user(user, (TokenKind.API,))
    with store.catalog.writing() as connection:
        if not (
            0 < token_id < 2**31
            and connection.execute(sa.delete(tokens).where(tokens.c.id == token_id, own)).rowcount
        ):
            raise NotFound(f"There is no token {token_id}.")


def revoke_all(store: Store, user: str, kinds: Collection[TokenKind], but: int = 0) -> None:
    with store.catalog.writing() as connection:
        connection.execute(sa.delete(tokens).where(_of_user(user, kinds), tokens.c.id != but))


def _of_user(user: str, kinds: Collection[TokenKind]) -> sa.ColumnElement[bool]:
    return (tokens.c.subject == user) & tokens.c.kind.in_([kind.value for kind in kinds])


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _shown(row: sa.Row[Any]) -> dict[str, Any]:
    created = datetime_from_unix(row.created_us / 1e6).isoformat()
    return {"id": row.id, "kind": row.kind, "subject": row.subject, "label": row.label, "created": created}
