"""Record who changed what in the audit log, and list its entries."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from packsight_ingest.store import Store
from packsight_ingest.store.catalog.audit import AuditRow
from packsight_models.protocol.timestamps import datetime_from_unix, now_us

_MAX_ENTRY_LENGTH = 2000


def record(store: Store, who: object, what: str) -> None:
    """Add an entry. Its text is cut short and kept to one printable line, since users supply parts of it."""
    text = "".join(character if character.isprintable() else " " for character in what[:_MAX_ENTRY_LENGTH])
    # The clock is read under the write lock, so that the entries are in time order.
    with store.catalog.writing():
        store.audit.add(AuditRow(time_us=now_us(), who=str(who), what=text))


@contextmanager
def change(store: Store, who: object, what: str) -> Iterator[Store]:
    """Open a transaction in which a change and its entry in the log stand or fall together."""
    with store.catalog.writing():
        yield store
        record(store, who, what)


def entries(store: Store, offset: int, limit: int) -> list[dict[str, Any]]:
    """Return a page of the log, newest first, with each entry's `time`, `who` and `what`."""
    return [
        {"time": datetime_from_unix(row.time_us / 1e6).isoformat(), "who": row.who, "what": row.what}
        for row in store.audit.newest(offset, limit)
    ]
