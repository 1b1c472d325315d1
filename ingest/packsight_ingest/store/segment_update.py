"""A draft of one vehicle's segment list, which replaces the listed one if that has not changed meanwhile."""

import math
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog import schema
from packsight_ingest.store.catalog.vehicles import find_vehicle, list_segments, microseconds, only_in, relist
from packsight_ingest.store.entities import Segment, WriteCounts
from packsight_ingest.store.segments.files import SegmentFiles, overlaps
from packsight_ingest.store.segments.merging import in_order, merge, without_empty_signals
from packsight_ingest.store.staging import count_values
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry

_SEGMENT_VALUES = 8_000_000
_SEGMENT_ROWS = 250_000
_WRITERS = 3
# Rows that follow a small, young segment join it, so that frequent imports do not pile up tiny ones.
_YOUNG = np.timedelta64(14, "D")
_SMALL_VALUES = _SEGMENT_VALUES // 4


class SegmentUpdate:
    def __init__(self, connection: sa.Connection, files: SegmentFiles, vehicle_id: str) -> None:
        self._files, self._id = files, vehicle_id
        self._listed = list_segments(connection, vehicle_id, "telemetry")
        self._segments = list(self._listed)
        self.counts, self._cut = WriteCounts(), 0
        self._written: list[Segment] = []
        self._changed_at: list[np.datetime64] = []

    def add(self, rows: Telemetry) -> None:
        rows, counts = in_order(rows)
        self.counts.add(counts)
        revised: list[Segment] = []
        done = 0
        for number, segment in enumerate(self._segments):
            following = self._segments[number + 1 : number + 2]
            reach = segment.last_time
            if segment.rows * sum(width or 1 for width in segment.signals.values()) < _SMALL_VALUES:
                reach = max(reach, segment.first_time + _YOUNG)
            if following:
                reach = min(reach, following[0].first_time - np.timedelta64(1, "us"))
            start, stop = (
                np.searchsorted(rows.time, segment.first_time),
                np.searchsorted(rows.time, reach, "right"),
            )
            revised += self._write_new(rows.rows(slice(done, start)))
            revised += self._merge_into(segment, rows.rows(slice(start, stop))) if stop > start else [segment]
            done = int(stop)
        self._segments = revised + self._write_new(rows.rows(slice(done, None)))

    def cut(self, start: np.datetime64 | None, end: np.datetime64 | None) -> int:
        """Drop the rows from `start` up to `end`, and count them. A segment wholly inside is not read."""
        revised: list[Segment] = []
        for segment in self._segments:
            before = start is not None and segment.first_time < start
            after = end is not None and segment.last_time >= end
            if not overlaps(segment, start, end):
                revised.append(segment)
            elif before or after:
                if not len(self._files.read(segment, start, end, [])):
                    revised.append(segment)
                    continue
                revised += self._write(self._files.read(segment, None, start)) if before else []
                revised += self._write(self._files.read(segment, end, None)) if after else []
        removed = sum(segment.rows for segment in self._segments) - sum(segment.rows for segment in revised)
        if removed:
            self._changed_at.append(self._segments[0].first_time if start is None else start)
        self._segments, self._cut = revised, self._cut + removed
        return removed

    def is_current(self, connection: sa.Connection) -> bool:
        return list_segments(connection, self._id, "telemetry") == self._listed

    def commit(self, connection: sa.Connection, spec: PackSpec, simulated: bool) -> None:
        """`spec` goes over what was stated before. A vehicle left with no rows is dropped."""
        dropped, added = only_in(self._listed, self._segments), only_in(self._segments, self._listed)
        earlier, table = find_vehicle(connection, self._id), schema.vehicles
        values = vars(spec.over(earlier.spec) if earlier else spec) | {
            "simulated": simulated or bool(earlier and earlier.simulated),
            "data_version": earlier.data_version if earlier and not (dropped or added) else uuid.uuid4().hex,
            "loss_version": earlier.loss_version
            if earlier and not (self._cut or self.counts.conflicts)
            else uuid.uuid4().hex,
        }
        if not self._segments:
            dropped += list_segments(connection, self._id, "traces")
        elif earlier:
            connection.execute(sa.update(table).where(table.c.id == self._id).values(values))
        else:
            connection.execute(sa.insert(table).values(values | {"id": self._id}))
        self._files.renew(added, dropped)
        relist(connection, self._id, "telemetry", dropped, added)
        if self._changed_at:
            c = schema.checkpoints.c
            outdated = c.vehicle_id == self._id, c.until_us > microseconds(min(self._changed_at))
            connection.execute(sa.delete(schema.checkpoints).where(*outdated))
        if not self._segments:
            for owned in (schema.results, schema.alerts, schema.checkpoints):
                connection.execute(sa.delete(owned).where(owned.c.vehicle_id == self._id))
            connection.execute(sa.delete(table).where(table.c.id == self._id))

    def abandon(self) -> None:
        self._files.discard(self._written)

    def _merge_into(self, segment: Segment, rows: Telemetry) -> list[Segment]:
        merged, counts, changed_at = merge(self._files.read(segment), rows)
        self.counts.add(counts)
        if merged is None:
            return [segment]
        self._changed_at.append(changed_at)
        replacements = self._write(merged)
        self._files.discard(only_in([segment], self._listed))
        return replacements

    def _write_new(self, rows: Telemetry) -> list[Segment]:
        self.counts.stored += len(rows)
        self._changed_at.extend(rows.time[:1])
        return self._write(rows)

    def _write(self, rows: Telemetry) -> list[Segment]:
        if not len(rows):
            return []
        pieces = math.ceil(max(count_values(rows) / _SEGMENT_VALUES, len(rows) / _SEGMENT_ROWS))
        step = math.ceil(len(rows) / pieces)
        parts = [rows.rows(slice(first, first + step)) for first in range(0, len(rows), step)]
        if len(parts) == 1:
            return [self._write_one(rows)]
        with ThreadPoolExecutor(_WRITERS) as pool:
            return list(pool.map(self._write_one, parts))

    def _write_one(self, rows: Telemetry) -> Segment:
        segment = self._files.write("telemetry", self._id, without_empty_signals(rows))
        self._written.append(segment)
        return segment
