"""The repository of the inbox: batches of telemetry that have arrived from vehicles."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import AnyRow, Repository
from packsight_ingest.store.catalog.schema import inbox

_WAITING = "waiting"
"""The batch has yet to be merged into the segments."""
_STORED = "stored"
"""The batch is in the segments. Only its id and digest are kept, to recognise a repeat."""
_SET_ASIDE = "aside"
"""Some rows of the batch have an impossible time. The others are in the segments, and the body is kept."""

_BATCHES_PER_FETCH = 100

# These two run for every batch that arrives, so they are built once.
_SELECT_DIGEST = sa.select(inbox.c.digest).where(
    inbox.c.vehicle_id == sa.bindparam("vehicle"), inbox.c.batch_id == sa.bindparam("batch")
)
_INSERT = sa.insert(inbox)


@dataclass(frozen=True)
class BatchRow:
    vehicle_id: str
    batch_id: str
    received_us: int
    sent_us: int | None
    """When the batch was sent, by the vehicle's own clock."""
    digest: str
    """A hash of the rows, which tells a repeated batch from another with the same id."""
    body: bytes
    """The rows in the gzipped binary form."""


class InboxRepository(Repository):
    def find_digest(self, vehicle_id: str, batch_id: str) -> str | None:
        """Return the digest of the batch with this id, or None if none has arrived."""
        digest: str | None = self._scalar(_SELECT_DIGEST, {"vehicle": vehicle_id, "batch": batch_id})
        return digest

    def add(self, batch: BatchRow) -> None:
        """Add a batch as waiting."""
        self._write(_INSERT, vars(batch) | {"state": _WAITING})

    def count_waiting(self) -> int:
        return self._scalar(sa.select(sa.func.count()).where(inbox.c.state == _WAITING)) or 0

    def waiting_vehicles(self) -> list[str]:
        """Return the ids of the vehicles that have a waiting batch."""
        query = sa.select(inbox.c.vehicle_id).where(inbox.c.state == _WAITING).distinct()
        return [row.vehicle_id for row in self._rows(query)]

    def waiting(self, vehicle_id: str, received_by_us: int, limit: int) -> list[BatchRow]:
        """Return a vehicle's oldest waiting batches, of those that had arrived by the given time."""
        query = _in_order_of_arrival(vehicle_id, _WAITING).where(inbox.c.received_us <= received_by_us)
        return [_batch(row) for row in self._rows(query.limit(limit))]

    def set_aside(self, vehicle_id: str, offset: int, limit: int) -> list[BatchRow]:
        """Return a page of a vehicle's batches that were set aside, oldest first."""
        query = _in_order_of_arrival(vehicle_id, _SET_ASIDE).offset(offset).limit(limit)
        return [_batch(row) for row in self._rows(query)]

    def scan(self) -> Iterator[BatchRow]:
        """Yield every batch that still has its body, holding only a few in memory."""
        query = sa.select(inbox).where(inbox.c.body.is_not(None))
        with self._catalog.reading() as connection:
            for row in connection.execute(query, execution_options={"yield_per": _BATCHES_PER_FETCH}):
                yield _batch(row)

    def mark_compacted(
        self, vehicle_id: str, stored_ids: Collection[str], set_aside_ids: Collection[str]
    ) -> None:
        """End the wait of a vehicle's batches. Those in `stored_ids` lose their bodies."""
        waiting = sa.update(inbox).where(inbox.c.vehicle_id == vehicle_id, inbox.c.state == _WAITING)
        with self._catalog.writing():
            self._write(waiting.where(inbox.c.batch_id.in_(stored_ids)).values(state=_STORED, body=None))
            self._write(waiting.where(inbox.c.batch_id.in_(set_aside_ids)).values(state=_SET_ASIDE))

    def delete_stored(self, received_before_us: int) -> None:
        """Forget the stored batches that arrived before the given time."""
        old = inbox.c.received_us < received_before_us
        self._write(sa.delete(inbox).where(inbox.c.state == _STORED, old))


def _in_order_of_arrival(vehicle_id: str, state: str) -> sa.Select[Any]:
    return (
        sa.select(inbox)
        .where(inbox.c.vehicle_id == vehicle_id, inbox.c.state == state)
        .order_by(inbox.c.received_us)
    )


def _batch(row: AnyRow) -> BatchRow:
    return BatchRow(
        vehicle_id=row.vehicle_id,
        batch_id=row.batch_id,
        received_us=row.received_us,
        sent_us=row.sent_us,
        digest=row.digest,
        body=row.body,
    )
