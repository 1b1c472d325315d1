"""The base classes of request and response bodies, and the bodies that many routes share."""

from datetime import datetime
from typing import Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict

Item = TypeVar("Item")


class RequestBody(BaseModel):
    """A request's JSON. An unknown field is refused, since it is most likely a misspelt one."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, str_max_length=4000, use_attribute_docstrings=True
    )


class ResponseBody(BaseModel):
    """A response's JSON. A field that has a default may be absent."""

    model_config = ConfigDict(use_attribute_docstrings=True)


class Error(ResponseBody):
    """The body of every refusal."""

    detail: str
    """The cause, and where possible the fix."""


class Page(ResponseBody, Generic[Item]):
    """One page of a list."""

    items: list[Item]
    """The entries of this page."""
    next_offset: int | None
    """The `offset` of the next page, or null if this is the last."""


class Estimate(ResponseBody):
    """A figure with its 90% interval."""

    value: float
    """The best estimate."""
    low: float
    """The lower end of the 90% interval."""
    high: float
    """The upper end of the 90% interval."""


class TimedEstimate(Estimate):
    """A figure with its 90% interval, at one time."""

    time: datetime
    """The time that the figure holds for."""


class ServiceStatus(ResponseBody):
    """The answer to a health check."""

    status: Literal["ok"]
    """Always `ok`. A service that cannot write to its catalog answers 503 instead."""
