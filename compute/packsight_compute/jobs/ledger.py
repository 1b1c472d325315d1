"""Submit jobs and lease them to workers. Only the holder of a job's lease can end it."""

import uuid
from typing import Any, Self

from packsight_ingest.store import Store
from packsight_ingest.store.catalog.jobs import JobRow
from packsight_models.protocol.errors import NotFound
from packsight_models.protocol.timestamps import DAY_S, datetime_from_unix, now_us

QUEUED = "queued"
RUNNING = "running"
DONE = "done"
FAILED = "failed"

# These limits were chosen by judgement.
MAX_ATTEMPTS = 5
"""A job that was begun this often and never ended fails, since it may be what kills its workers."""
_RESEND_INTERVAL_S = 5
"""How often a queued job is sent to the broker, and how much longer each retry waits than the last."""
_OUTAGE_WAIT_S = 30
_RETENTION_S = 90 * DAY_S
_MAX_MESSAGE_LENGTH = 4000


class Job(JobRow):
    """A job in the ledger."""

    @classmethod
    def from_row(cls, row: JobRow) -> Self:
        return cls(**vars(row))

    def to_json(self) -> dict[str, Any]:
        """Return the job as the API shows it."""
        return {
            "id": self.id,
            "kind": self.kind,
            "arguments": self.arguments,
            "state": self.state,
            "asked_by": self.asked_by,
            "attempts": self.attempts,
            "progress": self.progress,
            "message": self.message,
            "created": datetime_from_unix(self.created_us / 1e6).isoformat(),
            "ended": datetime_from_unix(self.ended_us / 1e6).isoformat() if self.ended_us else None,
        }


def submit(store: Store, kind: str, arguments: dict[str, Any] | None = None, by: str | None = None) -> Job:
    """Queue a job, or return the same job if it is queued already.

    Args:
        store: The fleet.
        kind: One of the kinds that `runner` knows.
        arguments: The keyword arguments of that kind's function, as JSON.
        by: Who asked for it, or None for the schedule.
    """
    arguments = arguments or {}
    with store.catalog.writing():
        for queued in store.jobs.in_state(kind, QUEUED):
            if queued.arguments == arguments:
                return Job.from_row(queued)
        store.jobs.delete_old(kind, (DONE, FAILED), created_before_us=_from_now_us(-_RETENTION_S))
        row = store.jobs.add(kind=kind, arguments=arguments, state=QUEUED, asked_by=by, created_us=now_us())
    return Job.from_row(row)


def find_job(store: Store, job_id: int) -> Job:
    """Return a job, or raise `NotFound`."""
    row = store.jobs.find(job_id)
    if row is None:
        raise NotFound(f"There is no job {job_id}.")
    return Job.from_row(row)


def list_jobs(store: Store, offset: int = 0, limit: int = 100, kind: str | None = None) -> list[Job]:
    """Return a page of the jobs of one kind or of all kinds, newest first."""
    return [Job.from_row(row) for row in store.jobs.newest(offset, limit, kind)]


def age_s(store: Store) -> float:
    """Return the age of the oldest job in the ledger, or 0 if there is none."""
    first_us = store.jobs.first_created_us()
    return (now_us() - first_us) / 1e6 if first_us else 0.0


def jobs_to_dispatch(store: Store) -> list[int]:
    """Return the ids of the jobs that are queued and due, or whose lease has run out.

    The broker may lose a message, so a job is returned again and again until a worker claims it.
    """
    job_ids = store.jobs.due_ids((QUEUED, RUNNING), now_us())
    if job_ids:
        store.jobs.postpone(job_ids, QUEUED, due_us=_from_now_us(_RESEND_INTERVAL_S))
    return job_ids


def claim(store: Store, job_id: int, lease_s: float) -> Job | None:
    """Take a job's lease. Return None if the job has ended, or if any job of its kind holds a lease."""
    with store.catalog.writing():
        job = find_job(store, job_id)
        if job.state in (DONE, FAILED) or _is_kind_leased(store, job.kind):
            return None
        if job.attempts >= MAX_ATTEMPTS:
            message = f"It was begun {job.attempts} times and never ended. {job.message or ''}".strip()
            store.jobs.update(job_id, state=FAILED, ended_us=now_us(), holder=None, message=message)
            return None
        row = store.jobs.update(
            job_id,
            state=RUNNING,
            holder=uuid.uuid4().hex,
            attempts=job.attempts + 1,
            progress=0,
            due_us=_from_now_us(lease_s),
        )
    return Job.from_row(row)


def renew(store: Store, job: Job, lease_s: float, progress: float) -> bool:
    """Extend the lease and save the progress. Return False if the lease has been lost."""
    return store.jobs.update_if_held(job, due_us=_from_now_us(lease_s), progress=progress)


def end(store: Store, job: Job, state: str, message: str) -> bool:
    """End a job as `DONE` or `FAILED`. Return False if the lease has been lost."""
    return store.jobs.update_if_held(
        job, state=state, message=_storable(message), ended_us=now_us(), holder=None, progress=1
    )


def retry_later(store: Store, job: Job, message: str) -> bool:
    """Queue a job again, to be tried after a wait. Return False if the lease has been lost."""
    due_us = _from_now_us(_RESEND_INTERVAL_S * job.attempts)
    return store.jobs.update_if_held(
        job, state=QUEUED, message=_storable(message), holder=None, due_us=due_us
    )


def wait_for_storage(store: Store, job: Job, message: str) -> bool:
    """Queue a job again without counting its attempt, so that it outlasts an outage of any length."""
    return store.jobs.update_if_held(
        job,
        state=QUEUED,
        message=_storable(message),
        holder=None,
        due_us=_from_now_us(_OUTAGE_WAIT_S),
        attempts=job.attempts - 1,
    )


def _storable(message: str) -> str:
    # The databases cannot store a NUL or a lone surrogate, which an uploaded file can bring into a message.
    return message.replace("\0", "").encode(errors="replace").decode()[:_MAX_MESSAGE_LENGTH]


def _is_kind_leased(store: Store, kind: str) -> bool:
    return any(job.due_us > now_us() for job in store.jobs.in_state(kind, RUNNING))


def _from_now_us(offset_s: float) -> int:
    return now_us() + round(offset_s * 1e6)
