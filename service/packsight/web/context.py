"""What routes are given: the fleet, the caller in the role that they need, and the page asked for."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

from fastapi import Depends, Path, Query, Request
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict

from packsight_compute.auth import audit
from packsight_compute.auth.callers import CALLER, Caller, Role
from packsight_compute.runtime.settings import Settings
from packsight_ingest.store import Store

Json: TypeAlias = dict[str, Any]
Number = Annotated[int, Path(ge=1, lt=2**31)]
# The gate has read the token already; this only puts it in the OpenAPI document.
BEARER = Depends(HTTPBearer(auto_error=False))


@dataclass(frozen=True)
class AppContext:
    store: Store
    settings: Settings

    def change(self, caller: Caller, what: str) -> AbstractContextManager[Store]:
        return audit.change(self.store, caller, what)


async def _served(request: Request) -> AppContext:
    served: AppContext = request.app.state.served
    return served


def _in_role(role: Role) -> Callable[[], Awaitable[Caller]]:
    async def caller() -> Caller:
        return CALLER.get().require(role)

    return caller


Fleet = Annotated[AppContext, Depends(_served)]
Viewer = Annotated[Caller, Depends(_in_role(Role.VIEWER))]
Operator = Annotated[Caller, Depends(_in_role(Role.OPERATOR))]
Admin = Annotated[Caller, Depends(_in_role(Role.ADMIN))]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, str_max_length=4000)


class Listed(BaseModel):
    items: list[Json]
    next_offset: int | None


@dataclass(frozen=True)
class _Paging:
    offset: Annotated[int, Query(ge=0, lt=2**31)] = 0
    limit: Annotated[int, Query(ge=1, le=1000)] = 100

    def of(self, everything: Sequence[Any], show: Callable[[Any], Json] = dict) -> Listed:
        return self.fetched(lambda offset, limit: everything[offset : offset + limit], show)

    def fetched(
        self, fetch: Callable[[int, int], Sequence[Any]], show: Callable[[Any], Json] = dict
    ) -> Listed:
        found = fetch(self.offset, self.limit + 1)
        return Listed(
            items=list(map(show, found[: self.limit])),
            next_offset=self.offset + self.limit if len(found) > self.limit else None,
        )


Paging = Annotated[_Paging, Depends()]
