"""Manage users and their passwords, and throttle attempts to sign in.

The throttle counts in the catalog, so that it holds across processes and restarts. The `limits` library
cannot do that here: it counts either in one process's memory or in Redis, Memcached or MongoDB, and the
catalog is the only lasting store that every installation has.
"""

import hashlib
from functools import cache
from typing import Any

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from packsight_compute.auth import tokens
from packsight_compute.auth.callers import Role
from packsight_compute.auth.tokens import TokenKind
from packsight_ingest.store import Store
from packsight_models.protocol.errors import Conflict, InputError, NotFound, PacksightError
from packsight_models.protocol.timestamps import now_us

# These limits were chosen by judgement.
MIN_PASSWORD_LENGTH = 12
_MAX_PASSWORD_LENGTH = 1000
_MAX_NAME_LENGTH = 100
_MAX_FAILURES_PER_NAME = 5
_MAX_FAILURES_PER_ADDRESS = 30
"""Higher than for a name, since a whole office may share one address."""
THROTTLE_S = 300
"""A count of failures is forgotten this long after the last attempt that it includes."""

_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)
"""OWASP's minimum for Argon2id (19 MiB), so that many attempts at once do not exhaust the memory."""

_USER_TOKEN_KINDS = (TokenKind.SESSION, TokenKind.API, TokenKind.INVITATION, TokenKind.VISIT)


class Throttled(PacksightError):
    """There were too many attempts to sign in. Over HTTP this is 429."""


def list_users(store: Store) -> list[dict[str, Any]]:
    """Return each user's `name`, `role` and `has_password`, in order of name."""
    return [
        {"name": user.name, "role": user.role, "has_password": bool(user.password_hash)}
        for user in store.users.all()
    ]


def set_role(store: Store, name: str, role: Role) -> None:
    """Change a user's role, or add the user with no password yet.

    Raises:
        InputError: The text cannot be a name.
        Conflict: No admin would be left.
    """
    if not (name.isprintable() and 0 < len(name) <= _MAX_NAME_LENGTH and name == name.strip()):
        raise InputError(
            f"A user's name is 1 to {_MAX_NAME_LENGTH} printable characters, with no space at either end."
        )
    with store.catalog.writing():
        if role is not Role.ADMIN:
            _refuse_if_only_admin(store, name)
        store.users.save_role(name, role.value)


def remove_user(store: Store, name: str) -> None:
    """Remove a user and revoke their tokens.

    Raises:
        NotFound: There is no such user.
        Conflict: No admin would be left.
    """
    with store.catalog.writing():
        _refuse_if_only_admin(store, name)
        if not store.users.delete(name):
            raise NotFound(f"There is no user {name!r}.")
        tokens.revoke_all(store, name, _USER_TOKEN_KINDS)


def invite(store: Store, name: str) -> str:
    """Return the path of a link by which a user sets a password. Earlier links stop working."""
    with store.catalog.writing():
        if store.users.find(name):
            tokens.revoke_all(store, name, (TokenKind.INVITATION,))
        invitation = tokens.issue(store, TokenKind.INVITATION, name)
    return f"/sign-in?code={invitation['token']}"


def accept_invitation(store: Store, code: str, password: str) -> str | None:
    """Set the invited user's password, and end their sessions.

    If this replaces a password, their API tokens are revoked too, since whoever knew it could have made one.

    Returns:
        The user's name, or None if the code is not valid.

    Raises:
        InputError: The password is too short or too long.
    """
    if len(password) < MIN_PASSWORD_LENGTH:
        raise InputError(f"A password has at least {MIN_PASSWORD_LENGTH} characters.")
    if len(password) > _MAX_PASSWORD_LENGTH:
        raise InputError(f"A password has at most {_MAX_PASSWORD_LENGTH:,} characters.")
    # Hashing is slow, so it is done only for a valid code, and before the write lock is taken.
    if not tokens.find_caller(store, code, (TokenKind.INVITATION,)):
        return None
    password_hash = _HASHER.hash(password)
    with store.catalog.writing():
        caller = tokens.redeem(store, code, TokenKind.INVITATION)
        if caller is None:
            return None
        revoked_kinds = _USER_TOKEN_KINDS if has_password(store, caller.name) else (TokenKind.SESSION,)
        tokens.revoke_all(store, caller.name, revoked_kinds)
        store.users.save_password_hash(caller.name, password_hash)
    return caller.name


def has_password(store: Store, name: str) -> bool:
    """Tell whether there is such a user, and they have set a password."""
    user = store.users.find(name)
    return bool(user and user.password_hash)


def check_password(store: Store, name: str, password: str, address: str) -> bool:
    """Tell whether a user's password is right.

    Each attempt counts as a failure until it has succeeded, so attempts made at once are all counted.

    Raises:
        Throttled: There were too many failures for this name, or from this client's address.
    """
    name_key = _throttle_key("name", name)
    address_key = _throttle_key("address", address)
    attempt_us = now_us()
    with store.catalog.writing():
        store.sign_in_failures.delete_old(last_before_us=attempt_us - THROTTLE_S * 10**6)
        _count_attempt(store, name_key, _MAX_FAILURES_PER_NAME, attempt_us)
        _count_attempt(store, address_key, _MAX_FAILURES_PER_ADDRESS, attempt_us)
        user = store.users.find(name)
    password_hash = user.password_hash if user else None
    try:
        # With the decoy, an unknown name takes as long as a wrong password.
        _HASHER.verify(password_hash or _decoy_hash(), password)
    except VerificationError:
        return False
    with store.catalog.writing():
        store.sign_in_failures.delete(name_key)
        store.sign_in_failures.decrement(address_key)
    return password_hash is not None


def _throttle_key(kind: str, text: str) -> str:
    return f"{kind} {hashlib.sha256(text.encode()).hexdigest()}"


def _count_attempt(store: Store, key: str, max_failures: int, attempt_us: int) -> None:
    failures = store.sign_in_failures.count(key)
    if failures >= max_failures:
        raise Throttled(f"There were too many attempts. Try again in {THROTTLE_S // 60} minutes.")
    store.sign_in_failures.save(key, failures + 1, attempt_us)


@cache
def _decoy_hash() -> str:
    return _HASHER.hash(str(now_us()))


def _refuse_if_only_admin(store: Store, name: str) -> None:
    admins = [user.name for user in store.users.all() if user.role == Role.ADMIN]
    if admins == [name]:
        raise Conflict(f"{name} is the only admin. Make another first.")
