"""The repository of segments: the list of the zarr groups that make up each vehicle's data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog.repository import AnyRow, Repository
from packsight_ingest.store.catalog.schema import checkpoints, segments
from packsight_ingest.store.entities import Segment, SegmentKind


class VehicleSegment(NamedTuple):
    vehicle_id: str
    segment: Segment


class SegmentRepository(Repository):
    def of_vehicle(self, vehicle_id: str, kind: SegmentKind) -> list[Segment]:
        """Return a vehicle's segments of one kind, in time order."""
        with self._catalog.reading() as connection:
            return select_segments(connection, vehicle_id, kind)

    def all(self) -> list[VehicleSegment]:
        """Return the fleet's segments of both kinds."""
        with self._catalog.reading() as connection:
            return select_all_segments(connection)

    def listed_paths(self) -> set[str]:
        """Return the path of every segment and checkpoint that is in use."""
        with self._catalog.reading() as connection:
            segment_paths = set(connection.scalars(sa.select(segments.c.id)))
            checkpoint_paths = set(connection.scalars(sa.select(checkpoints.c.id)))
        return segment_paths | checkpoint_paths

    def replace(
        self, vehicle_id: str, kind: SegmentKind, dropped: Iterable[Segment], added: Iterable[Segment]
    ) -> None:
        """Take `dropped` off the list and put `added` on it. Their files are not touched."""
        with self._catalog.writing():
            for segment in dropped:
                self._write(sa.delete(segments).where(segments.c.id == segment.id))
            for segment in added:
                columns = {
                    "id": segment.id,
                    "vehicle_id": vehicle_id,
                    "kind": kind,
                    "first_us": microseconds(segment.first_time),
                    "last_us": microseconds(segment.last_time),
                    "rows": segment.rows,
                    "cells": segment.signals.get("cell_voltage_v"),
                    "signals": dict(segment.signals),
                }
                self._write(sa.insert(segments), columns)


def select_segments(connection: sa.Connection, vehicle_id: str, kind: SegmentKind) -> list[Segment]:
    """Return a vehicle's segments of one kind in time order, as an open transaction sees them."""
    query = (
        sa.select(segments)
        .where(segments.c.vehicle_id == vehicle_id, segments.c.kind == kind)
        .order_by(segments.c.first_us)
    )
    return [_segment(row) for row in connection.execute(query)]


def select_all_segments(connection: sa.Connection) -> list[VehicleSegment]:
    """Return the fleet's segments of both kinds, as an open transaction sees them."""
    query = sa.select(segments).order_by(segments.c.vehicle_id, segments.c.kind, segments.c.first_us)
    return [VehicleSegment(row.vehicle_id, _segment(row)) for row in connection.execute(query)]


def microseconds(time: np.datetime64) -> int:
    """Convert a NumPy time to microseconds since 1970, as the catalog stores it."""
    return int(time.astype("datetime64[us]").astype(np.int64))


def optional_time(time_us: int | None) -> np.datetime64 | None:
    """Undo `microseconds`, for a column that may be null."""
    return None if time_us is None else np.datetime64(time_us, "us")


def _segment(row: AnyRow) -> Segment:
    return Segment(
        id=row.id,
        first_time=np.datetime64(row.first_us, "us"),
        last_time=np.datetime64(row.last_us, "us"),
        rows=row.rows,
        signals=row.signals,
    )
