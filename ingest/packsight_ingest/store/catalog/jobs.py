"""The repository of background jobs."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_id
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import jobs


@dataclass(frozen=True)
class JobRow:
    id: int
    kind: str
    arguments: dict[str, Any]
    state: str
    asked_by: str | None
    """The user who submitted the job, or None if the schedule did."""
    created_us: int
    due_us: int
    """When the job is next sent to the broker. For a running job, this is the end of its lease."""
    ended_us: int | None
    holder: str | None
    """A random name for the present lease, or None if the job is not running."""
    attempts: int
    progress: float
    """The fraction of the work that is done."""
    message: str | None


class JobChanges(TypedDict, total=False):
    state: str
    due_us: int
    ended_us: int
    holder: str | None
    attempts: int
    progress: float
    message: str


class JobRepository(Repository):
    def find(self, job_id: int) -> JobRow | None:
        if not is_possible_id(job_id):
            return None
        row = self._first_row(sa.select(jobs).where(jobs.c.id == job_id))
        return None if row is None else JobRow(**row._asdict())

    def newest(self, offset: int, limit: int, kind: str | None = None) -> list[JobRow]:
        """Return a page of the jobs of one kind or of all kinds, newest first."""
        query = sa.select(jobs).order_by(jobs.c.created_us.desc()).offset(offset).limit(limit)
        if kind:
            query = query.where(jobs.c.kind == kind)
        return [JobRow(**row._asdict()) for row in self._rows(query)]

    def in_state(self, kind: str, state: str) -> list[JobRow]:
        query = sa.select(jobs).where(jobs.c.kind == kind, jobs.c.state == state)
        return [JobRow(**row._asdict()) for row in self._rows(query)]

    def due_ids(self, states: Collection[str], now_us: int) -> list[int]:
        """Return the ids of the jobs in any of these states that are due, oldest first."""
        query = sa.select(jobs.c.id).where(jobs.c.state.in_(states), jobs.c.due_us <= now_us)
        return [row.id for row in self._rows(query.order_by(jobs.c.id))]

    def awaited_uploads(self) -> list[str]:
        """Return the paths of the files that the import jobs which have not ended will read."""
        with self._catalog.reading() as connection:
            return select_awaited_uploads(connection)

    def first_created_us(self) -> int | None:
        """Return when the oldest job was submitted, or None if there are no jobs."""
        created_us: int | None = self._scalar(sa.select(jobs.c.created_us).order_by(jobs.c.id).limit(1))
        return created_us

    def add(
        self, *, kind: str, arguments: dict[str, Any], state: str, asked_by: str | None, created_us: int
    ) -> JobRow:
        """Add a job that is due at once."""
        statement = sa.insert(jobs).values(
            kind=kind,
            arguments=arguments,
            state=state,
            asked_by=asked_by,
            created_us=created_us,
            due_us=0,
            attempts=0,
            progress=0,
        )
        return JobRow(**self._write_returning(statement.returning(jobs))._asdict())

    def update(self, job_id: int, **changes: Unpack[JobChanges]) -> JobRow:
        """Change a job, and return it as it then is."""
        statement = sa.update(jobs).where(jobs.c.id == job_id).values(**changes)
        return JobRow(**self._write_returning(statement.returning(jobs))._asdict())

    def update_if_held(self, job: JobRow, **changes: Unpack[JobChanges]) -> bool:
        """Change a job only if its holder is still `job.holder`, and tell whether it was."""
        statement = sa.update(jobs).where(jobs.c.id == job.id, jobs.c.holder == job.holder)
        return self._write(statement.values(**changes)) > 0

    def postpone(self, job_ids: Collection[int], state: str, due_us: int) -> None:
        """Set when those of these jobs that are still in `state` are next due."""
        statement = sa.update(jobs).where(jobs.c.id.in_(job_ids), jobs.c.state == state)
        self._write(statement.values(due_us=due_us))

    def delete_old(self, kind: str, states: Collection[str], created_before_us: int) -> None:
        old = jobs.c.created_us < created_before_us
        self._write(sa.delete(jobs).where(jobs.c.kind == kind, jobs.c.state.in_(states), old))


def select_awaited_uploads(connection: sa.Connection) -> list[str]:
    """Return what `JobRepository.awaited_uploads` does, as an open transaction sees it."""
    unfinished_jobs = sa.select(jobs.c.arguments).where(jobs.c.ended_us.is_(None))
    return [arguments["upload"] for arguments in connection.scalars(unfinished_jobs) if "upload" in arguments]
