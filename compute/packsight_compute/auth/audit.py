"""The audit log."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import audit
from packsight_models.protocol.timestamps import datetime_from_unix, now_us


def record(store: Store, who: object, what: str) -> None:
    with store.catalog.writing() as connection:
        text = "".join(c if c.isprintable() else " " for c in what[:2000])
        connection.execute(sa.insert(audit).values(time_us=now_us(), who=str(who), what=text))


@contextmanager
def change(store: Store, who: object, what: str) -> Iterator[Store]:
    """The change and its entry in the log stand or fall together."""
    with store.catalog.writing():
        yield store
        record(store, who, what)


def entries(store: Store, offset: int, limit: int) -> list[dict[str, Any]]:
    """The newest first."""
    with store.catalog.reading() as connection:
        rows = connection.execute(sa.select(audit).order_by(audit.c.id.desc()).offset(offset).limit(limit))
        return [
            {"time": datetime_from_unix(row.time_us / 1e6).isoformat(), "who": row.who, "what": row.what}
            for row in rows
        ]
