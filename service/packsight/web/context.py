"""The dependencies that routes declare: the fleet, the caller in the role needed, and the page asked for."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

from fastapi import Depends, Path, Query, Request, Security
from fastapi.security import HTTPBearer

from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER, Caller, Role
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store

Json: TypeAlias = dict[str, Any]

ID_LIMIT = 2**31
"""Ids and offsets stay below this, so that they fit the catalog's 32-bit integer columns."""

VEHICLE_PATH = "/vehicles/{vehicle_id:path}"
"""An id may hold slashes, so this also matches every longer path. Routes under it must come before it."""

VehicleId = Annotated[str, Path(description="The vehicle's id, percent-encoded.")]

_BEARER = HTTPBearer(auto_error=False, description="A token from `packsight token` or `POST /api/v1/tokens`.")


@dataclass(frozen=True)
class AppContext:
    """The fleet that this process serves, and its settings."""

    store: Store
    settings: Settings

    def audited(self, caller: Caller, description: str) -> AbstractContextManager[Store]:
        """Open a transaction that commits a change together with its entry in the audit log."""
        return audit.change(self.store, caller, description)


def declare_access(access: str) -> Any:
    """Return a dependency that states in the OpenAPI document who may call a route. It checks nothing.

    Args:
        access: A key of `packsight.web.openapi.ACCESS`.
    """
    return Security(_BEARER, scopes=[access])


# The dependencies are async only so that FastAPI does not hand each of them to a thread.
async def _app_context(request: Request) -> AppContext:
    context: AppContext = request.app.state.context
    return context


def _caller_in_role(role: Role) -> Callable[..., Awaitable[Caller]]:
    """Return a dependency that both documents the role and enforces it, so that the two cannot differ."""

    async def caller(_: Annotated[object, declare_access(role.value)]) -> Caller:
        return CALLER.get().require(role)

    return caller


Context = Annotated[AppContext, Depends(_app_context)]
Viewer = Annotated[Caller, Depends(_caller_in_role(Role.VIEWER))]
Operator = Annotated[Caller, Depends(_caller_in_role(Role.OPERATOR))]
Admin = Annotated[Caller, Depends(_caller_in_role(Role.ADMIN))]


@dataclass(frozen=True)
class PageRequest:
    """The part of a list that was asked for."""

    offset: Annotated[int, Query(ge=0, lt=ID_LIMIT, description="The number of entries to skip.")] = 0
    limit: Annotated[int, Query(ge=1, le=1000, description="The most entries to return.")] = 100

    def from_list(self, entries: Sequence[Any], to_json: Callable[[Any], Json] = dict) -> Json:
        """Return this page of a list that is already in memory."""
        return self.from_query(lambda offset, limit: entries[offset : offset + limit], to_json)

    def from_query(
        self, fetch: Callable[[int, int], Sequence[Any]], to_json: Callable[[Any], Json] = dict
    ) -> Json:
        """Return this page of a list that `fetch(offset, limit)` reads in parts."""
        # Asking for one entry more shows whether there is another page.
        entries = fetch(self.offset, self.limit + 1)
        has_more = len(entries) > self.limit
        return {
            "items": [to_json(entry) for entry in entries[: self.limit]],
            "next_offset": self.offset + self.limit if has_more else None,
        }


Paging = Annotated[PageRequest, Depends()]
