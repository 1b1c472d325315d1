"""The repository of pack changes, which finds the rows that a vehicle's present pack has logged.

Rows stay with the vehicle that logged them. A pack's history is a list of spans of those vehicles' time.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog.checkpoints import CheckpointRepository
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import pack_changes
from packsight_ingest.store.catalog.segments import SegmentRepository, microseconds, optional_time
from packsight_ingest.store.catalog.vehicles import VehicleRepository
from packsight_ingest.store.entities import Segment
from packsight_ingest.store.segments.files import overlaps


@dataclass(frozen=True)
class PackChange:
    """The moment at which a vehicle's pack was taken out, and another one put in."""

    vehicle_id: str
    time: np.datetime64
    from_vehicle_id: str | None
    """The vehicle that the new pack came from, or None if it has no history in the fleet."""
    taken_out: np.datetime64 | None
    """When the new pack left that vehicle, which is never after `time`."""
    former_pack: dict[str, Any]
    """What was recorded of the pack that was taken out: its `nameplate` and its `passport`."""


@dataclass(frozen=True)
class PackSpan:
    """The time from `start` up to `end` that a pack spent in one vehicle. None is an open end."""

    vehicle_id: str
    start: np.datetime64 | None
    end: np.datetime64 | None

    def contains(self, time: np.datetime64) -> bool:
        return bool((self.start is None or self.start <= time) and (self.end is None or time < self.end))


class PackRepository(Repository):
    def changes(self, vehicle_id: str) -> list[PackChange]:
        """Return a vehicle's pack changes, oldest first."""
        return self._changes(pack_changes.c.vehicle_id == vehicle_id)

    def moves_from(self, vehicle_id: str) -> list[PackChange]:
        """Return the changes that put a pack of this vehicle into another, oldest first."""
        return self._changes(pack_changes.c.from_vehicle_id == vehicle_id)

    def save(self, change: PackChange) -> None:
        """Add a change, in place of any at the same time. The results that it affects no longer hold."""
        columns = {
            "vehicle_id": change.vehicle_id,
            "time_us": microseconds(change.time),
            "from_vehicle_id": change.from_vehicle_id,
            "taken_out_us": None if change.taken_out is None else microseconds(change.taken_out),
            "former_pack": change.former_pack,
        }
        with self._catalog.writing():
            self.delete(change)
            self._write(sa.insert(pack_changes), columns)

    def delete(self, change: PackChange) -> None:
        """Delete a change. The results that it affects no longer hold."""
        of_vehicle = pack_changes.c.vehicle_id == change.vehicle_id
        at_time = pack_changes.c.time_us == microseconds(change.time)
        with self._catalog.writing():
            self._write(sa.delete(pack_changes).where(of_vehicle, at_time))
            self._start_again(change.vehicle_id, is_loss=True)
            self.note_history_change(change.vehicle_id, change.time, is_loss=True)

    def spans(self, vehicle_id: str, before: np.datetime64 | None = None) -> list[PackSpan]:
        """Return where a vehicle's present pack, or the one `before` a time, has been, oldest first."""
        earlier = [change for change in self.changes(vehicle_id) if before is None or change.time < before]
        if not earlier:
            return [PackSpan(vehicle_id, None, before)]
        fitting = earlier[-1]
        span = PackSpan(vehicle_id, fitting.time, before)
        if fitting.from_vehicle_id is None:
            return [span]
        return [*self.spans(fitting.from_vehicle_id, fitting.taken_out), span]

    def segments(self, vehicle_id: str) -> list[Segment]:
        """Return the telemetry of a vehicle's present pack in time order, each segment cut to its span."""
        return [
            _within(segment, span)
            for span in self.spans(vehicle_id)
            for segment in SegmentRepository(self._catalog).of_vehicle(span.vehicle_id, "telemetry")
            if overlaps(segment, span.start, span.end)
        ]

    def later_holders(self, vehicle_id: str) -> set[str]:
        """Return the vehicles whose packs may have been in this one, directly or by way of others."""
        holders: set[str] = set()
        sources = {vehicle_id}
        while sources:
            receivers = {move.vehicle_id for source in sources for move in self.moves_from(source)}
            sources = receivers - holders
            holders |= receivers
        return holders

    def note_history_change(self, vehicle_id: str, changed_from: np.datetime64 | None, is_loss: bool) -> None:
        """Tell the vehicles that have had a pack from this one that its history has changed.

        Args:
            vehicle_id: The vehicle whose rows or records have changed.
            changed_from: The earliest time that is affected, or None for any.
            is_loss: Whether something was taken away, so that their results no longer hold.
        """
        for move in self.moves_from(vehicle_id):
            assert move.taken_out is not None
            if changed_from is None or changed_from < move.taken_out:
                self._start_again(move.vehicle_id, is_loss)
                self.note_history_change(move.vehicle_id, move.time, is_loss)

    def _start_again(self, vehicle_id: str, is_loss: bool) -> None:
        VehicleRepository(self._catalog).note_data_change(vehicle_id, is_loss)
        CheckpointRepository(self._catalog).delete(vehicle_id)

    def _changes(self, condition: sa.ColumnElement[bool]) -> list[PackChange]:
        rows = self._rows(sa.select(pack_changes).where(condition).order_by(pack_changes.c.time_us))
        return [
            PackChange(
                vehicle_id=row.vehicle_id,
                time=np.datetime64(row.time_us, "us"),
                from_vehicle_id=row.from_vehicle_id,
                taken_out=optional_time(row.taken_out_us),
                former_pack=row.former_pack,
            )
            for row in rows
        ]


def _within(segment: Segment, span: PackSpan) -> Segment:
    """Narrow a segment's times to a span. Its `rows` remain those of the whole segment."""
    if span.start is not None:
        segment = replace(segment, first_time=max(segment.first_time, span.start))
    if span.end is not None:
        segment = replace(segment, last_time=min(segment.last_time, span.end - np.timedelta64(1, "us")))
    return segment
