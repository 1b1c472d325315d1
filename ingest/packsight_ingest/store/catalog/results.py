"""The repository of what the analysis stores for each vehicle: its result, SoC trace and checkpoint."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog.checkpoints import CheckpointRepository
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.catalog.failures import FailureRepository
from packsight_ingest.store.catalog.packs import PackRepository
from packsight_ingest.store.catalog.repository import Repository
from packsight_ingest.store.catalog.schema import results
from packsight_ingest.store.catalog.segments import SegmentRepository
from packsight_ingest.store.catalog.vehicles import VehicleRepository
from packsight_ingest.store.entities import (
    AnalysisFailure,
    Checkpoint,
    Segment,
    StoredResult,
    segments_not_in,
)
from packsight_ingest.store.segments.files import SegmentFiles
from packsight_models.protocol.signals import Telemetry, concatenate
from packsight_models.protocol.timestamps import now_us

_BRIEF_KEYS = (
    "pack_type",
    "capacity_ah",
    "why_unknown",
    "odometer_km",
    "outlying_cells",
    "habits",
    "rating",
    "profile_note",
)
"""The keys of a summary that are also stored apart, so that a list of the whole fleet reads little."""

_WITHOUT_DETAIL = sa.select(*results.c["vehicle_id", "key", "summary", "outlook"])


class ResumePoint(NamedTuple):
    """All that an analysis needs to go on from a checkpoint."""

    checkpoint: Checkpoint
    state: bytes
    traces: list[Segment]
    """The SoC traces that were saved with the checkpoint."""


class ResultRepository(Repository):
    def __init__(self, catalog: Catalog, files: SegmentFiles) -> None:
        super().__init__(catalog)
        self._files = files
        self._vehicles = VehicleRepository(catalog)
        self._segments = SegmentRepository(catalog)
        self._checkpoints = CheckpointRepository(catalog)
        self._failures = FailureRepository(catalog)
        self._packs = PackRepository(catalog)

    def get(self, vehicle_id: str) -> StoredResult | None:
        rows = self._rows(_WITHOUT_DETAIL.where(results.c.vehicle_id == vehicle_id))
        return _with_failures(rows, self._failures.all(vehicle_id)).get(vehicle_id)

    def all(self) -> dict[str, StoredResult]:
        """Return every result, by vehicle id."""
        return _with_failures(self._rows(_WITHOUT_DETAIL), self._failures.all())

    def in_brief(self) -> dict[str, StoredResult]:
        """Return every result, with only `_BRIEF_KEYS` of its summary and the `life` of its outlook."""
        query = sa.select(*results.c["vehicle_id", "key", "brief"], results.c.outlook["life"])
        rows = [
            (vehicle_id, key, brief, {"life": life}) for vehicle_id, key, brief, life in self._rows(query)
        ]
        return _with_failures(rows, self._failures.all())

    def detail(self, vehicle_id: str) -> dict[str, Any] | None:
        """Return the long part of a vehicle's result, which the other methods leave out."""
        query = sa.select(results.c.detail).where(results.c.vehicle_id == vehicle_id)
        detail: dict[str, Any] | None = self._scalar(query)
        return detail

    def save(
        self,
        vehicle_id: str,
        key: str,
        summary: dict[str, Any],
        traces: Sequence[Segment] = (),
        detail: dict[str, Any] | None = None,
    ) -> None:
        """Replace a vehicle's result and traces in one transaction, and drop its checkpoint and failure.

        Nothing is saved for a vehicle that was removed during its analysis.

        Args:
            vehicle_id: The vehicle that was analysed.
            key: Identifies the inputs of the analysis.
            summary: The figures that lists show.
            traces: All of the vehicle's SoC trace, from `write_trace` or `resume`.
            detail: The long part of the result.
        """
        columns = {
            "vehicle_id": vehicle_id,
            "key": key,
            "analysed_us": now_us(),
            "brief": {name: summary.get(name) for name in _BRIEF_KEYS},
            "summary": summary,
            "detail": detail,
        }
        with self._catalog.writing():
            if self._vehicles.find(vehicle_id) is None:
                return
            self._replace_traces(vehicle_id, traces)
            self._delete_rows(vehicle_id)
            self._write(sa.insert(results), columns)

    def delete(self, vehicle_id: str) -> None:
        """Delete a vehicle's result, with its traces, checkpoint and failure."""
        with self._catalog.writing():
            self._replace_traces(vehicle_id, [])
            self._delete_rows(vehicle_id)

    def change_key(self, vehicle_id: str, key: str) -> None:
        """Keep a result as the one for other inputs, because it cannot be worked out again."""
        self._write(sa.update(results).where(results.c.vehicle_id == vehicle_id).values(key=key))

    def save_outlooks(self, outlooks: Mapping[str, tuple[str, dict[str, Any]]]) -> None:
        """Add to each vehicle's result what follows from it and from its peers' results.

        Args:
            outlooks: For each vehicle id, the key of the result that was used, and the outlook. An outlook
                is dropped if that result has since been replaced.
        """
        with self._catalog.writing():
            for vehicle_id, (key, outlook) in outlooks.items():
                same_result = (results.c.vehicle_id == vehicle_id) & (results.c.key == key)
                self._write(sa.update(results).where(same_result).values(outlook=outlook))

    def write_trace(self, vehicle_id: str, rows: Telemetry) -> Segment:
        """Write part of a SoC trace to a file. Readers see it once it is passed to `save`."""
        return self._files.write("traces", vehicle_id, rows)

    def read_trace(
        self, vehicle_id: str, start: np.datetime64 | None = None, end: np.datetime64 | None = None
    ) -> Telemetry:
        """Read a vehicle's SoC trace from `start` up to, but not including, `end`."""
        # What a pack's trace holds of its time in other vehicles does not match this one's rows.
        fitted = self._packs.spans(vehicle_id)[-1].start
        if fitted is not None:
            start = fitted if start is None else max(start, fitted)
        traces = self._segments.of_vehicle(vehicle_id, "traces")
        return concatenate(list(self._files.scan(traces, start, end)))

    def write_checkpoint(self, vehicle_id: str, key: str, until: np.datetime64, state: bytes) -> Checkpoint:
        """Write an analysis's state to a file. It can be resumed once it is passed to `save_checkpoint`."""
        return Checkpoint(id=self._files.write_state(vehicle_id, state), key=key, until=until)

    def save_checkpoint(
        self, vehicle_id: str, checkpoint: Checkpoint, segments_read: Sequence[Segment]
    ) -> None:
        """List a checkpoint, unless its pack's telemetry has changed since `segments_read`.

        Call this after `save`, in the same transaction.
        """
        with self._catalog.writing():
            if self._packs.segments(vehicle_id) == segments_read:
                self._checkpoints.add(vehicle_id, checkpoint)

    def has_checkpoint_after(self, vehicle_id: str, time: np.datetime64) -> bool:
        """Tell whether the vehicle has a checkpoint that covers all its rows before a time."""
        return self._checkpoints.covers(vehicle_id, time)

    def resume(self, vehicle_id: str, key: str) -> ResumePoint | None:
        """Load the vehicle's checkpoint. Return None if it has another key, or its file cannot be used."""
        checkpoint, traces = self._checkpoints.find_with_traces(vehicle_id, key)
        if checkpoint is None:
            return None
        state = self._files.read_state(checkpoint.id)
        return ResumePoint(checkpoint, state, traces) if state else None

    def _delete_rows(self, vehicle_id: str) -> None:
        self._write(sa.delete(results).where(results.c.vehicle_id == vehicle_id))
        self._checkpoints.delete(vehicle_id)
        self._failures.clear(vehicle_id)

    def _replace_traces(self, vehicle_id: str, traces: Sequence[Segment]) -> None:
        listed = self._segments.of_vehicle(vehicle_id, "traces")
        added = segments_not_in(traces, listed)
        dropped = segments_not_in(listed, traces)
        self._files.renew(added, dropped)
        self._segments.replace(vehicle_id, "traces", dropped, added)


def _with_failures(
    rows: Iterable[Sequence[Any]], failures: Mapping[str, AnalysisFailure]
) -> dict[str, StoredResult]:
    """Join rows of a vehicle's id, key, summary and outlook with the failures, by vehicle id."""
    only_failures = {
        vehicle_id: StoredResult(key="", summary=None, outlook=None, failure=failure)
        for vehicle_id, failure in failures.items()
    }
    return only_failures | {
        vehicle_id: StoredResult(key, summary, outlook, failures.get(vehicle_id))
        for vehicle_id, key, summary, outlook in rows
    }
