"""The bodies of the routes for background jobs."""

from datetime import datetime
from typing import Any, Literal

from packsight.web.schemas.common import RequestBody, ResponseBody


class JobRequest(RequestBody):
    """The job to start."""

    kind: Literal["compact", "analyze", "retrain", "rollouts"]
    """`compact` stores waiting batches, `analyze` updates the results, `retrain` retrains the capacity
    models, and `rollouts` moves running rollouts on or back."""
    full: bool = False
    """For `analyze`: whether to analyse everything again, even what has not changed."""
    pack_type: str | None = None
    """For `retrain`: the pack type. Without it, the types that are due are retrained."""


class Job(ResponseBody):
    """A background job and its progress."""

    id: int
    """The job's number."""
    kind: Literal["compact", "analyze", "import", "retrain", "preview", "rollouts"]
    """What the job does."""
    arguments: dict[str, Any]
    """What the job was asked to work on, which depends on its kind."""
    state: Literal["queued", "running", "done", "failed"]
    """How far the job has got."""
    asked_by: str | None
    """The user who asked for the job, or null if Packsight started it."""
    attempts: int
    """How many times the job has been begun."""
    progress: float
    """The fraction that is done, from 0 to 1."""
    message: str | None
    """The outcome, or the cause of the last failure."""
    created: datetime
    """When the job was asked for."""
    ended: datetime | None
    """When the job ended, or null if it has not."""
