"""The bodies of the routes for users, tokens and the audit log."""

from datetime import datetime
from typing import Literal

from packsight.web.schemas.common import RequestBody, ResponseBody
from packsight_compute.auth.callers import Role


class UserChange(RequestBody):
    """The role to give a user."""

    role: Role
    """A viewer reads, an operator also changes data, and an admin also manages access and settings."""


class UserRole(ResponseBody):
    """A user's name and role."""

    name: str
    """The name that the user signs in with."""
    role: Role
    """What the user may do."""


class User(UserRole):
    """A user, as admins see them."""

    has_password: bool
    """Whether the user has set a password yet."""


class Invitation(ResponseBody):
    """A one-time link by which a user sets a password."""

    path: str
    """The link's path and query, to be put after the service's address."""


class TokenRequest(RequestBody):
    """The token to make."""

    label: str = ""
    """A reminder of what the token is for, of up to 200 characters."""
    vehicle: str | None = None
    """The vehicle whose data the token may send. Without it, the token acts as the caller."""
    days: int | None = None
    """How long it lasts, from 1 to 3650 days. By default a user's lasts a year, and a vehicle's for ever."""


class Token(ResponseBody):
    """A token, without its secret."""

    id: int
    """The number by which the token is revoked."""
    kind: Literal["api", "vehicle"]
    """Whether the token acts as a user or as a vehicle."""
    subject: str
    """The user's name or the vehicle's id."""
    label: str
    """What the token is for."""
    created: datetime
    """When the token was made."""
    expires: datetime | None
    """When the token stops working, or null if it lasts until it is revoked."""


class NewToken(Token):
    """A token that has just been made."""

    token: str
    """The secret, to be sent as `Authorization: Bearer`. It is never shown again."""


class AuditEntry(ResponseBody):
    """One change in the audit log."""

    time: datetime
    """When the change was made."""
    who: str
    """The user or vehicle that made it, or `Packsight`."""
    what: str
    """The change, in words."""
