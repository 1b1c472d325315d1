"""The job ledger. A job is run by whoever holds its lease, and only that holder can end it."""

import uuid
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import jobs
from packsight_models.protocol.errors import NotFound
from packsight_models.protocol.timestamps import datetime_from_unix, now_us

QUEUED, RUNNING, DONE, FAILED = "queued", "running", "done", "failed"
MAX_ATTEMPTS = 5
_RESEND_US, _KEPT_US = 5 * 10**6, 90 * 86400 * 10**6
_UNFINISHED = jobs.c.state.in_((QUEUED, RUNNING))


@dataclass(frozen=True)
class Job:
    id: int
    kind: str
    arguments: dict[str, Any]
    state: str
    asked_by: str | None
    created_us: int
    due_us: int
    """When it is next sent to the broker: if it is running, the end of its lease."""
    ended_us: int | None
    holder: str | None
    attempts: int
    progress: float
    message: str | None

    def to_json(self) -> dict[str, Any]:
        shown = {
            name: value for name, value in vars(self).items() if name != "holder" and not name.endswith("_us")
        }
        times = {"created": self.created_us, "ended": self.ended_us}
        return shown | {name: us and datetime_from_unix(us / 1e6).isoformat() for name, us in times.items()}


def submit(store: Store, kind: str, arguments: dict[str, Any] | None = None, by: str | None = None) -> Job:
    """If the same job has yet to begin, that one is given."""
    with store.catalog.writing() as connection:
        for row in connection.execute(sa.select(jobs).where(jobs.c.kind == kind, jobs.c.state == QUEUED)):
            if row.arguments == (arguments or {}):
                return Job(*row)
        connection.execute(
            sa.delete(jobs).where(jobs.c.kind == kind, ~_UNFINISHED, jobs.c.created_us < now_us() - _KEPT_US)
        )
        values = {
            "kind": kind,
            "arguments": arguments or {},
            "state": QUEUED,
            "asked_by": by,
            "created_us": now_us(),
        }
        return Job(
            **connection.execute(
                sa.insert(jobs).values(**values, due_us=0, attempts=0, progress=0).returning(jobs)
            )
            .one()
            ._asdict()
        )


def find_job(store: Store, job_id: int) -> Job:
    with store.catalog.reading() as connection:
        row = (
            connection.execute(sa.select(jobs).where(jobs.c.id == job_id)).first()
            if 0 < job_id < 2**31
            else None
        )
    if row is None:
        raise NotFound(f"There is no job {job_id}.")
    return Job(*row)


def list_jobs(store: Store, offset: int = 0, limit: int = 100, kind: str | None = None) -> list[Job]:
    """The newest first."""
    query = (
        sa.select(jobs).where(jobs.c.kind == kind if kind else sa.true()).order_by(jobs.c.created_us.desc())
    )
    with store.catalog.reading() as connection:
        return [Job(*row) for row in connection.execute(query.offset(offset).limit(limit))]


def age_s(store: Store) -> float:
    """Of the oldest job that is kept."""
    with store.catalog.reading() as connection:
        first_us = connection.scalar(sa.select(jobs.c.created_us).order_by(jobs.c.id).limit(1))
    return (now_us() - first_us) / 1e6 if first_us else 0.0


def jobs_to_dispatch(store: Store) -> list[int]:
    """Jobs that wait, or whose holder has gone quiet. The broker may lose one, so it is sent until taken."""
    due = sa.select(jobs.c.id).where(_UNFINISHED, jobs.c.due_us <= now_us()).order_by(jobs.c.id)
    with store.catalog.reading() as connection:
        found = list(connection.scalars(due))
    if found:
        with store.catalog.writing() as connection:
            waiting = sa.update(jobs).where(jobs.c.id.in_(found), jobs.c.state == QUEUED)
            connection.execute(waiting.values(due_us=now_us() + _RESEND_US))
    return found


def claim(store: Store, job_id: int, lease_s: float) -> Job | None:
    """None if it is over or held, or while another of its kind runs."""
    with store.catalog.writing() as connection:
        job, now = find_job(store, job_id), now_us()
        held = sa.select(jobs.c.id).where(
            jobs.c.kind == job.kind, jobs.c.state == RUNNING, jobs.c.due_us > now
        )
        if job.state in (DONE, FAILED) or connection.execute(held).first():
            return None
        own = sa.update(jobs).where(jobs.c.id == job_id)
        if job.attempts >= MAX_ATTEMPTS:
            message = f"It was begun {job.attempts} times and never ended. {job.message or ''}".strip()
            connection.execute(own.values(state=FAILED, ended_us=now, holder=None, message=message))
            return None
        values = {"state": RUNNING, "holder": uuid.uuid4().hex, "attempts": job.attempts + 1, "progress": 0}
        return Job(
            **connection.execute(own.values(**values, due_us=now + round(lease_s * 1e6)).returning(jobs))
            .one()
            ._asdict()
        )


def renew(store: Store, job: Job, lease_s: float, progress: float) -> bool:
    return _as_holder(store, job, due_us=now_us() + round(lease_s * 1e6), progress=progress)


def end(store: Store, job: Job, state: str, message: str) -> bool:
    return _as_holder(
        store,
        job,
        state=state,
        message=message.replace("\0", "")[:4000],
        ended_us=now_us(),
        holder=None,
        progress=1,
    )


def retry_later(store: Store, job: Job, message: str) -> bool:
    """To be tried again after a wait."""
    due_us = now_us() + _RESEND_US * job.attempts
    return _as_holder(store, job, state=QUEUED, message=message[:4000], holder=None, due_us=due_us)


def _as_holder(store: Store, job: Job, **values: Any) -> bool:
    with store.catalog.writing() as connection:
        own = sa.update(jobs).where(jobs.c.id == job.id, jobs.c.holder == job.holder)
        return bool(connection.execute(own.values(values)).rowcount)
