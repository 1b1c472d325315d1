"""Who is calling, and what their role allows."""

from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum

from packsight_models.protocol.errors import PacksightError


class Role(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMIN = "admin"


class Forbidden(PacksightError):
    """The caller is known, and may not. Over HTTP this is 403."""


@dataclass(frozen=True)
class Caller:
    """A user, or with no role a vehicle."""

    name: str
    role: Role | None
    token_id: int

    def __str__(self) -> str:
        return self.name if self.role else f"vehicle {self.name}"

    def may(self, role: Role) -> bool:
        return self.role is not None and list(Role).index(self.role) >= list(Role).index(role)

    def require(self, role: Role) -> "Caller":
        if not self.may(role):
            raise Forbidden(f"This needs the {role} role. Ask an admin for it.")
        return self


CALLER: ContextVar[Caller] = ContextVar("caller")
"""Set for the length of each request."""
