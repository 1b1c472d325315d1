"""The repository of feed items: the files and messages that came by themselves, and what became of them."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import feed_items


@dataclass(frozen=True)
class FeedItemRow:
    source: str
    """The watched folder or the MQTT broker."""
    name: str
    """A file's path in that folder, or a message's topic."""
    version: str
    """Tells apart the items of one name: a file's size and time, or a message's hash."""
    state: str
    message: str
    """The import's report, or the reason for the refusal."""
    handled_us: int
    attempts: int = 0
    """How often its import was begun."""
    content: bytes | None = None
    """A refused message's payload. A file stays where it is."""


class FeedItemRepository(Repository):
    def save(self, item: FeedItemRow) -> None:
        """Add an item, in place of any with the same source, name and version."""
        with self._catalog.writing():
            self._write(sa.delete(feed_items).where(*_same_name(item), feed_items.c.version == item.version))
            self._write(sa.insert(feed_items), vars(item))

    def replace(self, item: FeedItemRow) -> None:
        """Add an item, in place of all with the same source and name."""
        with self._catalog.writing():
            self._write(sa.delete(feed_items).where(*_same_name(item)))
            self._write(sa.insert(feed_items), vars(item))

    def of_source(self, source: str) -> list[FeedItemRow]:
        rows = self._rows(sa.select(feed_items).where(feed_items.c.source == source))
        return [FeedItemRow(**row._asdict()) for row in rows]

    def newest(self, offset: int, limit: int, state: str | None = None) -> list[FeedItemRow]:
        """Return a page of the items in one state or in all, newest first."""
        query = sa.select(feed_items).order_by(feed_items.c.handled_us.desc(), *feed_items.primary_key)
        if state is not None:
            query = query.where(feed_items.c.state == state)
        return [FeedItemRow(**row._asdict()) for row in self._rows(query.offset(offset).limit(limit))]

    def delete_handled(self, source: str, before_us: int) -> None:
        """Forget a source's items that were handled before the given time."""
        old = feed_items.c.handled_us < before_us
        self._write(sa.delete(feed_items).where(feed_items.c.source == source, old))


def _same_name(item: FeedItemRow) -> tuple[Any, ...]:
    return feed_items.c.source == item.source, feed_items.c.name == item.name
