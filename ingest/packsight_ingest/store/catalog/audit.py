"""The repository of the audit log."""

from dataclasses import dataclass

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import audit


@dataclass(frozen=True)
class AuditRow:
    time_us: int
    who: str
    what: str


class AuditRepository(Repository):
    def add(self, entry: AuditRow) -> None:
        self._write(sa.insert(audit).values(time_us=entry.time_us, who=entry.who, what=entry.what))

    def newest(self, offset: int, limit: int) -> list[AuditRow]:
        """Return a page of the log, newest first."""
        query = sa.select(audit.c.time_us, audit.c.who, audit.c.what).order_by(audit.c.id.desc())
        return [AuditRow(**row._asdict()) for row in self._rows(query.offset(offset).limit(limit))]
