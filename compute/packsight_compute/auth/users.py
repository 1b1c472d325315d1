"""Users, their passwords, and the throttle on signing in."""

import hashlib
from functools import cache
from typing import Any

import sqlalchemy as sa
from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from packsight_compute.auth import tokens
from packsight_compute.auth.callers import Role
from packsight_compute.auth.tokens import TokenKind
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import sign_in_failures, users
from packsight_models.protocol.errors import Conflict, InputError, NotFound, PacksightError
from packsight_models.protocol.timestamps import now_us

MIN_PASSWORD_LENGTH = 12
_TRIES = {"name": 5, "address": 30}
THROTTLE_S = 300
# OWASP's least for Argon2id, so that many attempts at once do not exhaust the memory.
_HASHER = PasswordHasher(time_cost=2, memory_cost=19 << 10, parallelism=1)


class Throttled(PacksightError):
    """Over HTTP this is 429."""


def list_users(store: Store) -> list[dict[str, Any]]:
    with store.catalog.reading() as connection:
        rows = sorted(connection.execute(sa.select(users)), key=lambda row: row.name)
    return [{"name": row.name, "role": row.role, "has_password": bool(row.password_hash)} for row in rows]


def set_role(store: Store, name: str, role: Role) -> None:
    """Adds the user if there is none, with no password yet."""
    if not (name.isprintable() and 0 < len(name) <= 100 and name == name.strip()):
        raise InputError("A user's name is 1 to 100 printable characters, with no space at either end.")
    with store.catalog.writing() as connection:
        if role is not Role.ADMIN:
            _keep_an_admin(store, name)
        if not connection.execute(
            sa.update(users).where(users.c.name == name).values(role=role.value)
        ).rowcount:
            connection.execute(sa.insert(users).values(name=name, role=role.value))


def remove_user(store: Store, name: str) -> None:
    with store.catalog.writing() as connection:
        _keep_an_admin(store, name)
        if not (
            name.isprintable() and connection.execute(sa.delete(users).where(users.c.name == name)).rowcount
        ):
            raise NotFound(f"There is no user {name!r}.")
        tokens.revoke_all(
            store, name, (TokenKind.SESSION, TokenKind.API, TokenKind.INVITATION, TokenKind.VISIT)
        )


def invite(store: Store, name: str) -> str:
    """The path of a link by which the user sets a password. Earlier links stop working."""
    with store.catalog.writing():
        secret = tokens.issue(store, TokenKind.INVITATION, name)
        tokens.revoke_all(store, name, (TokenKind.INVITATION,), but=secret["id"])
    return f"/sign-in?code={secret['token']}"


def accept_invitation(store: Store, code: str, password: str) -> str | None:
    """The user's name, if the code is good. Their other sessions end."""
    if not MIN_PASSWORD_LENGTH <= len(password) <= 1000:
        raise InputError(f"A password has at least {MIN_PASSWORD_LENGTH} characters.")
    if not tokens.find_caller(store, code, (TokenKind.INVITATION,)):
        return None
    password_hash = _HASHER.hash(password)
    with store.catalog.writing() as connection:
        if caller := tokens.redeem(store, code, TokenKind.INVITATION):
            connection.execute(
                sa.update(users).where(users.c.name == caller.name).values(password_hash=password_hash)
            )
            tokens.revoke_all(store, caller.name, (TokenKind.SESSION,))
    return caller.name if caller else None


def check_password(store: Store, name: str, password: str, address: str) -> bool:
    """The attempt is counted before it is judged, so that attempts made at once are all counted."""
    c, now = sign_in_failures.c, now_us()
    keys = {
        kind: f"{kind} {hashlib.sha256(text.encode()).hexdigest()}"
        for kind, text in {"name": name, "address": address}.items()
    }
    with store.catalog.writing() as connection:
        connection.execute(sa.delete(sign_in_failures).where(c.last_us < now - THROTTLE_S * 10**6))
        for kind, key in keys.items():
            count = connection.scalar(sa.select(c["count"]).where(c.key == key)) or 0
            if count >= _TRIES[kind]:
                raise Throttled(f"There were too many attempts. Try again in {THROTTLE_S // 60} minutes.")
            connection.execute(sa.delete(sign_in_failures).where(c.key == key))
            connection.execute(sa.insert(sign_in_failures).values(key=key, count=count + 1, last_us=now))
        stored = (
            connection.scalar(sa.select(users.c.password_hash).where(users.c.name == name))
            if name.isprintable()
            else None
        )
    try:
        # An unknown name takes as long as a wrong password.
        _HASHER.verify(stored or _decoy(), password)
    except VerificationError:
        return False
    with store.catalog.writing() as connection:
        connection.execute(sa.delete(sign_in_failures).where(c.key == keys["name"]))
        connection.execute(
            sa.update(sign_in_failures).where(c.key == keys["address"]).values(count=c["count"] - 1)
        )
    return stored is not None


@cache
def _decoy() -> str:
    return _HASHER.hash(str(now_us()))


def _keep_an_admin(store: Store, leaving: str) -> None:
    if [user["name"] for user in list_users(store) if user["role"] == Role.ADMIN] == [leaving]:
        raise Conflict(f"{leaving} is the only admin. Make another first.")
