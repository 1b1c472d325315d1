"""Draft a new list of one vehicle's segments, and commit it if no other writer has changed the old one."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from packsight_ingest.store.catalog.checkpoints import CheckpointRepository
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.catalog.packs import PackRepository
from packsight_ingest.store.catalog.results import ResultRepository
from packsight_ingest.store.catalog.segments import SegmentRepository
from packsight_ingest.store.catalog.vehicles import VehicleRepository
from packsight_ingest.store.entities import Segment, WriteCounts, segments_not_in
from packsight_ingest.store.segments.files import SegmentFiles, overlaps
from packsight_ingest.store.segments.merging import in_order, merge, without_empty_signals
from packsight_ingest.store.staging import count_values
from packsight_models.protocol.nameplate import PackSpec
from packsight_models.protocol.signals import Telemetry

# These sizes were chosen by judgement. A late row rewrites its whole segment, which limits how large one
# should be.
_MAX_SEGMENT_VALUES = 8_000_000
_MAX_SEGMENT_ROWS = 250_000
_SMALL_SEGMENT_VALUES = _MAX_SEGMENT_VALUES // 4
_SMALL_SEGMENT_SPAN = np.timedelta64(14, "D")
"""A small segment takes in rows up to this long after its start, so that tiny ones do not pile up."""
_WRITER_THREADS = 3


class SegmentUpdate:
    """A change to one vehicle's telemetry, by optimistic concurrency.

    `add` and `cut` write new files with no lock held, and readers do not see them. Then, in one writing
    transaction, call `commit` if `is_current`. Otherwise call `abandon`, and begin again.
    """

    def __init__(self, catalog: Catalog, files: SegmentFiles, vehicle_id: str) -> None:
        self._catalog = catalog
        self._vehicles = VehicleRepository(catalog)
        self._segments = SegmentRepository(catalog)
        self._checkpoints = CheckpointRepository(catalog)
        self._files = files
        self._vehicle_id = vehicle_id
        self._original = self._segments.of_vehicle(vehicle_id, "telemetry")
        self._draft = list(self._original)
        self._written: list[Segment] = []
        self._change_times: list[np.datetime64] = []
        self._rows_removed = 0
        self.counts = WriteCounts()

    def add(self, rows: Telemetry) -> None:
        """Merge rows into the segments that they fall in, and write the others as new segments."""
        rows, counts = in_order(rows)
        self.counts.add(counts)
        revised: list[Segment] = []
        next_row = 0
        for index, segment in enumerate(self._draft):
            start = int(np.searchsorted(rows.time, segment.first_time))
            stop = int(np.searchsorted(rows.time, self._last_time_accepted(index), "right"))
            revised += self._write_new(rows.rows(slice(next_row, start)))
            if stop > start:
                revised += self._merge_into(segment, rows.rows(slice(start, stop)))
            else:
                revised.append(segment)
            next_row = stop
        revised += self._write_new(rows.rows(slice(next_row, None)))
        self._draft = revised

    def cut(self, start: np.datetime64 | None, end: np.datetime64 | None) -> int:
        """Drop the rows from `start` up to, but not including, `end`, and return their number."""
        revised: list[Segment] = []
        for segment in self._draft:
            revised += self._remainder(segment, start, end)
        removed = sum(segment.rows for segment in self._draft) - sum(segment.rows for segment in revised)
        if removed:
            self._change_times.append(self._draft[0].first_time if start is None else start)
        self._draft = revised
        self._rows_removed += removed
        return removed

    def is_current(self) -> bool:
        """Tell whether the catalog still lists the segments that this update began from."""
        return self._segments.of_vehicle(self._vehicle_id, "telemetry") == self._original

    def commit(self, spec: PackSpec, simulated: bool) -> None:
        """List the draft in the catalog. A vehicle that is left with no rows keeps all its records.

        Args:
            spec: The nameplate. Whatever it leaves out keeps its stored value.
            simulated: Whether the rows are simulated. A vehicle that is once marked so stays so.
        """
        if self._draft or self._vehicles.find_registration(self._vehicle_id):
            self._vehicles.register(self._vehicle_id, spec, simulated)
        if self._draft == self._original:
            return
        self._list_draft()
        if not self._draft:
            ResultRepository(self._catalog, self._files).delete(self._vehicle_id)
        is_loss = bool(self._rows_removed or self.counts.conflicts)
        changed_from = min(self._change_times)
        self._vehicles.note_data_change(self._vehicle_id, is_loss)
        self._checkpoints.invalidate(self._vehicle_id, changed_from)
        PackRepository(self._catalog).note_history_change(self._vehicle_id, changed_from, is_loss)

    def commit_as_expiry(self, cutoff: np.datetime64) -> None:
        """List a draft whose rows before `cutoff` were cut only for their age, so that results stand."""
        last_time = min(self._original[-1].last_time, cutoff - np.timedelta64(1, "us"))
        self._vehicles.note_expiry(self._vehicle_id, self._original[0].first_time, last_time)
        self._list_draft()
        self._checkpoints.delete(self._vehicle_id)

    def abandon(self) -> None:
        """Delete the files that this update wrote."""
        self._files.discard(self._written)

    def _list_draft(self) -> None:
        dropped = segments_not_in(self._original, self._draft)
        added = segments_not_in(self._draft, self._original)
        self._files.renew(added, dropped)
        self._segments.replace(self._vehicle_id, "telemetry", dropped, added)

    def _last_time_accepted(self, index: int) -> np.datetime64:
        """Return the time of the latest row that would be merged into the draft's segment at `index`."""
        segment = self._draft[index]
        last_time = segment.last_time
        values_per_row = sum(width or 1 for width in segment.signals.values())
        if segment.rows * values_per_row < _SMALL_SEGMENT_VALUES:
            last_time = max(last_time, segment.first_time + _SMALL_SEGMENT_SPAN)
        if index + 1 < len(self._draft):
            last_time = min(last_time, self._draft[index + 1].first_time - np.timedelta64(1, "us"))
        return last_time

    def _remainder(
        self, segment: Segment, start: np.datetime64 | None, end: np.datetime64 | None
    ) -> list[Segment]:
        """Return the segments that hold what is left of one after a cut."""
        if not overlaps(segment, start, end):
            return [segment]
        has_rows_before = start is not None and segment.first_time < start
        has_rows_after = end is not None and segment.last_time >= end
        if not (has_rows_before or has_rows_after):
            # The segment is not read, so that a damaged one can be removed.
            return []
        times_in_range = self._files.read(segment, start, end, [])
        if not len(times_in_range):
            return [segment]
        remainder = []
        if has_rows_before:
            remainder += self._write(self._files.read(segment, None, start))
        if has_rows_after:
            remainder += self._write(self._files.read(segment, end, None))
        return remainder

    def _merge_into(self, segment: Segment, rows: Telemetry) -> list[Segment]:
        merged, counts, first_change = merge(self._files.read(segment), rows)
        self.counts.add(counts)
        if merged is None:
            return [segment]
        self._change_times.append(first_change)
        replacements = self._write(merged)
        # A segment that this update wrote itself has had no readers, so it can go at once.
        self._files.discard(segments_not_in([segment], self._original))
        return replacements

    def _write_new(self, rows: Telemetry) -> list[Segment]:
        if len(rows):
            self.counts.stored += len(rows)
            self._change_times.append(rows.time[0])
        return self._write(rows)

    def _write(self, rows: Telemetry) -> list[Segment]:
        """Write rows as the fewest segments of equal length that keep within the limits."""
        if not len(rows):
            return []
        segment_count = math.ceil(
            max(count_values(rows) / _MAX_SEGMENT_VALUES, len(rows) / _MAX_SEGMENT_ROWS)
        )
        length = math.ceil(len(rows) / segment_count)
        parts = [rows.rows(slice(first, first + length)) for first in range(0, len(rows), length)]
        if len(parts) == 1:
            return [self._write_segment(rows)]
        with ThreadPoolExecutor(_WRITER_THREADS) as pool:
            return list(pool.map(self._write_segment, parts))

    def _write_segment(self, rows: Telemetry) -> Segment:
        segment = self._files.write("telemetry", self._vehicle_id, without_empty_signals(rows))
        self._written.append(segment)
        return segment
