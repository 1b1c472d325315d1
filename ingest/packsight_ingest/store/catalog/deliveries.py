"""The repository of the destinations that alerts are sent to, and of the deliveries to them."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from packsight_ingest.store.catalog.keys import is_possible_id
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import deliveries, destinations

# A delivery that succeeds is deleted, so it needs no state.
_WAITING = "waiting"
_FAILED = "failed"

_DESTINATION_COLUMNS = destinations.c["id", "target", "secret", "severity"]
_ALL_DESTINATIONS = sa.select(*_DESTINATION_COLUMNS).order_by(destinations.c.id)


@dataclass(frozen=True)
class DestinationRow:
    id: int
    target: str
    """A webhook's URL, or `mailto:` and an address."""
    secret: str
    """The key that signs the webhooks."""
    severity: str
    """The lowest severity that is sent there."""


@dataclass(frozen=True)
class DestinationStatus:
    destination: DestinationRow
    waiting: int
    failed: int
    """The number of deliveries that were given up."""
    last_error: str | None
    is_gone: bool
    """Whether the receiver has said that it wants no more deliveries."""


@dataclass(frozen=True)
class DueDelivery:
    """A delivery that is to be attempted, with its destination's target and secret."""

    id: int
    destination_id: int
    payload: dict[str, Any]
    attempts: int
    """The number of attempts that have failed."""
    target: str
    secret: str


class DeliveryRepository(Repository):
    def active_destinations(self) -> list[DestinationRow]:
        """Return the destinations that are not gone."""
        query = _ALL_DESTINATIONS.where(destinations.c.gone_us.is_(None))
        return [DestinationRow(**row._asdict()) for row in self._rows(query)]

    def destination_statuses(self) -> list[DestinationStatus]:
        with self._catalog.reading() as connection:
            rows = connection.execute(_ALL_DESTINATIONS).all()
            return [_status(connection, DestinationRow(**row._asdict())) for row in rows]

    def add_destination(self, *, target: str, secret: str, severity: str) -> DestinationRow:
        statement = sa.insert(destinations).values(target=target, secret=secret, severity=severity)
        return DestinationRow(**self._write_returning(statement.returning(*_DESTINATION_COLUMNS))._asdict())

    def delete_destination(self, destination_id: int) -> bool:
        """Delete a destination with its deliveries, and tell whether there was one."""
        if not is_possible_id(destination_id):
            return False
        with self._catalog.writing():
            if not self._write(sa.delete(destinations).where(destinations.c.id == destination_id)):
                return False
            self._write(sa.delete(deliveries).where(deliveries.c.destination_id == destination_id))
        return True

    def mark_gone(self, destination_id: int, gone_us: int) -> None:
        """Stop using a destination, and give up the deliveries that wait for it."""
        to_destination = deliveries.c.destination_id == destination_id
        with self._catalog.writing():
            self._write(
                sa.update(destinations).where(destinations.c.id == destination_id).values(gone_us=gone_us)
            )
            waiting = sa.update(deliveries).where(to_destination, deliveries.c.state == _WAITING)
            self._write(waiting.values(state=_FAILED, due_us=gone_us))

    def pause_destination(self, destination_id: int, until_us: int) -> None:
        """Let no delivery to a destination be due before this time."""
        destination = sa.update(destinations).where(destinations.c.id == destination_id)
        self._write(destination.values(not_before_us=until_us))

    def add(self, destination_id: int, payload: dict[str, Any], due_us: int) -> None:
        """Add a waiting delivery."""
        columns = {
            "destination_id": destination_id,
            "payload": payload,
            "state": _WAITING,
            "attempts": 0,
            "due_us": due_us,
        }
        self._write(sa.insert(deliveries), columns)

    def due(self, now_us: int, limit: int) -> list[DueDelivery]:
        """Return the waiting deliveries that are due, those due longest first."""
        query = (
            sa.select(
                *deliveries.c["id", "destination_id", "payload", "attempts"],
                *destinations.c["target", "secret"],
            )
            .join(destinations, destinations.c.id == deliveries.c.destination_id)
            .where(deliveries.c.state == _WAITING, deliveries.c.due_us <= now_us)
            .where(sa.func.coalesce(destinations.c.not_before_us, 0) <= now_us)
            .order_by(deliveries.c.due_us)
            .limit(limit)
        )
        return [DueDelivery(**row._asdict()) for row in self._rows(query)]

    def postpone(self, delivery_ids: Collection[int], due_us: int) -> None:
        self._write(sa.update(deliveries).where(deliveries.c.id.in_(delivery_ids)).values(due_us=due_us))

    def record_failure(self, delivery: DueDelivery, *, error: str, retry_us: int, give_up: bool) -> None:
        """Count a failed attempt. Unless `give_up` is set, the delivery is due again at `retry_us`."""
        columns = {"attempts": delivery.attempts + 1, "due_us": retry_us, "error": error}
        if give_up:
            columns["state"] = _FAILED
        self._write(sa.update(deliveries).where(deliveries.c.id == delivery.id).values(columns))

    def delete(self, delivery_id: int) -> None:
        self._write(sa.delete(deliveries).where(deliveries.c.id == delivery_id))


def _status(connection: sa.Connection, destination: DestinationRow) -> DestinationStatus:
    to_destination = deliveries.c.destination_id == destination.id
    states = Counter(connection.scalars(sa.select(deliveries.c.state).where(to_destination)))
    errors = sa.select(deliveries.c.error).where(to_destination, deliveries.c.error.is_not(None))
    last_error = connection.scalar(errors.order_by(deliveries.c.id.desc()).limit(1))
    gone_us = connection.scalar(sa.select(destinations.c.gone_us).where(destinations.c.id == destination.id))
    return DestinationStatus(
        destination=destination,
        waiting=states[_WAITING],
        failed=states[_FAILED],
        last_error=last_error,
        is_gone=gone_us is not None,
    )
