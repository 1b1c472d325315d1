"""Who is calling, and what their role allows."""

from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum

from packsight_models.protocol.errors import PacksightError


class Role(StrEnum):
    """The roles in rising order. Each may do all that the ones before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMIN = "admin"


class Forbidden(PacksightError):
    """The caller is known, but lacks the permission. Over HTTP this is 403."""


@dataclass(frozen=True)
class Caller:
    """The user or vehicle behind a request. A vehicle has no role."""

    name: str
    role: Role | None
    token_id: int
    api_token_expires_us: int | None = None
    """When the API token that the caller came with expires, if it is one and does."""
    former_names: tuple[str, ...] = ()
    """The ids that a vehicle has had since its token was issued. Its agent goes on using the first."""

    def __str__(self) -> str:
        return self.name if self.role else f"vehicle {self.name}"

    def is_vehicle(self, vehicle_id: str) -> bool:
        """Tell whether the caller is the vehicle that has this id, or had it before being renamed."""
        return self.role is None and vehicle_id in (self.name, *self.former_names)

    def may(self, role: Role) -> bool:
        """Tell whether the caller has this role or a higher one."""
        if self.role is None:
            return False
        ranking = list(Role)
        return ranking.index(self.role) >= ranking.index(role)

    def require(self, role: Role) -> "Caller":
        """Return the caller, or raise `Forbidden` if their role is lower than this."""
        if not self.may(role):
            raise Forbidden(f"This needs the {role} role. Ask an admin for it.")
        return self


CALLER: ContextVar[Caller] = ContextVar("caller")
"""The caller of the request that is being handled."""
