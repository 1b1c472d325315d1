"""What the analysis leaves behind: each vehicle's result and traces; and each pack type's settings."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog import schema
from packsight_ingest.store.catalog.database import Catalog
from packsight_ingest.store.catalog.vehicles import find_vehicle, list_segments, microseconds, only_in, relist
from packsight_ingest.store.entities import Checkpoint, Segment, StoredResult
from packsight_ingest.store.segments.files import SegmentFiles
from packsight_models.protocol.signals import Telemetry, concatenate

_BRIEF = ("pack_type", "capacity_ah", "why_unknown", "odometer_km", "outlying_cells", "habits")


class ResultRepository:
    def __init__(self, catalog: Catalog, files: SegmentFiles) -> None:
        self._catalog, self._files = catalog, files

    def save(
        self,
        vehicle_id: str,
        key: str,
        summary: dict[str, Any] | None,
        error: str | None = None,
        traces: Sequence[Segment] = (),
        detail: dict[str, Any] | None = None,
    ) -> None:
        """Replace the vehicle's result and traces in one step. A vehicle removed meanwhile stays removed."""
        table, now_us = schema.results, round(datetime.now(UTC).timestamp() * 1e6)
        with self._catalog.writing() as connection:
            if find_vehicle(connection, vehicle_id) is None:
                return
            earlier = list_segments(connection, vehicle_id, "traces")
            added, dropped = only_in(traces, earlier), only_in(earlier, traces)
            self._files.renew(added, dropped)
            relist(connection, vehicle_id, "traces", dropped, added)
            for owned in (table, schema.checkpoints):
                connection.execute(sa.delete(owned).where(owned.c.vehicle_id == vehicle_id))
            brief = summary and {name: summary.get(name) for name in _BRIEF}
            values = {"key": key, "summary": summary, "detail": detail, "error": error, "analysed_us": now_us}
            connection.execute(sa.insert(table), values | {"vehicle_id": vehicle_id, "brief": brief})

    def save_outlooks(self, outlooks: Mapping[str, tuple[str, dict[str, Any]]]) -> None:
        """Each goes with the key of the result that it follows from, and is dropped if that was replaced."""
        table = schema.results
        with self._catalog.writing() as connection:
            for vehicle_id, (key, outlook) in outlooks.items():
                own = (table.c.vehicle_id == vehicle_id) & (table.c.key == key)
                connection.execute(sa.update(table).where(own).values(outlook=outlook))

    def get(self, vehicle_id: str) -> StoredResult | None:
        return self._select(schema.results.c.vehicle_id == vehicle_id).get(vehicle_id)

    def all(self) -> dict[str, StoredResult]:
        return self._select(sa.true())

    def in_brief(self) -> dict[str, StoredResult]:
        """With only `_BRIEF` of each summary, and the outlook's `life`: far less to read in a large fleet."""
        c = schema.results.c
        query = sa.select(c.vehicle_id, c.key, c.brief, c.error, c.analysed_us, c.outlook["life"])
        with self._catalog.reading() as connection:
            return {
                name: StoredResult(
                    key, brief, error, datetime.fromtimestamp(at_us / 1e6, UTC), {"life": life}
                )
                for name, key, brief, error, at_us, life in connection.execute(query).all()
            }

    def detail(self, vehicle_id: str) -> dict[str, Any] | None:
        column = schema.results.c
        with self._catalog.reading() as connection:
            detail: dict[str, Any] | None = connection.scalar(
                sa.select(column.detail).where(column.vehicle_id == vehicle_id)
            )
        return detail

    def write_trace(self, vehicle_id: str, rows: Telemetry) -> Segment:
        """A dense result, which readers see once it is given to `save`."""
        return self._files.write("traces", vehicle_id, rows)

    def write_checkpoint(self, vehicle_id: str, key: str, until: np.datetime64, state: bytes) -> Checkpoint:
        return Checkpoint(self._files.write_state(vehicle_id, state), key, until)

    def save_checkpoint(self, vehicle_id: str, checkpoint: Checkpoint, read: Sequence[Segment]) -> None:
        """In one transaction with `save`. It is left out unless the segments that were `read` are current."""
        with self._catalog.writing() as connection:
            if list_segments(connection, vehicle_id, "telemetry") == read:
                values = {
                    "id": checkpoint.id,
                    "key": checkpoint.key,
                    "until_us": microseconds(checkpoint.until),
                }
                connection.execute(sa.insert(schema.checkpoints), values | {"vehicle_id": vehicle_id})

    def resume(self, vehicle_id: str, key: str) -> tuple[Checkpoint, bytes, list[Segment]] | None:
        """The checkpoint with that key, its state, and the traces that were saved with it."""
        c = schema.checkpoints.c
        with self._catalog.reading() as connection:
            query = sa.select(c.id, c.until_us).where(c.vehicle_id == vehicle_id, c.key == key)
            row, traces = connection.execute(query).first(), list_segments(connection, vehicle_id, "traces")
        if not (row and (state := self._files.read_state(row.id))):
            return None
        return Checkpoint(row.id, key, np.datetime64(row.until_us, "us")), state, traces

    def read_trace(
        self, vehicle_id: str, start: np.datetime64 | None = None, end: np.datetime64 | None = None
    ) -> Telemetry:
        with self._catalog.reading() as connection:
            segments = list_segments(connection, vehicle_id, "traces")
        return concatenate(list(self._files.scan(segments, start, end)))

    def _select(self, which: sa.ColumnElement[bool]) -> dict[str, StoredResult]:
        query = sa.select(
            *(column for column in schema.results.c if column.name not in ("brief", "detail"))
        ).where(which)
        with self._catalog.reading() as connection:
            return {
                row.vehicle_id: StoredResult(
                    row.key,
                    row.summary,
                    row.error,
                    datetime.fromtimestamp(row.analysed_us / 1e6, UTC),
                    row.outlook,
                )
                for row in connection.execute(query)
            }


class PackTypeRepository:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def save_settings(self, name: str, settings: dict[str, Any]) -> None:
        table = schema.pack_settings
        with self._catalog.writing() as connection:
            connection.execute(sa.delete(table).where(table.c.pack_type == name))
            connection.execute(sa.insert(table), {"pack_type": name, "settings": settings})

    def settings(self, name: str) -> dict[str, Any] | None:
        column = schema.pack_settings.c
        with self._catalog.reading() as connection:
            found: dict[str, Any] | None = connection.scalar(
                sa.select(column.settings).where(column.pack_type == name)
            )
        return found
