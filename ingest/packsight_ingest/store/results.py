"""What the analysis leaves behind: each vehicle's result and traces; and each pack type's settings."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store import schema
from packsight_ingest.store.catalog import Catalog
from packsight_ingest.store.files import SegmentFiles
from packsight_ingest.store.listing import find_vehicle, list_segments, relist
from packsight_ingest.store.records import Segment, StoredResult
from packsight_models.arrays import Floats, Times
from packsight_models.signals import Telemetry, concatenate

_BRIEF = ("pack_type", "capacity_ah", "why_unknown", "odometer_km", "outlying_cells", "habits")


class Results:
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
            self._files.renew(traces, earlier)
            relist(connection, vehicle_id, "traces", earlier, traces)
            connection.execute(sa.delete(table).where(table.c.vehicle_id == vehicle_id))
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

    def write_trace(self, vehicle_id: str, time: Times, values: Mapping[str, Floats]) -> Segment:
        """A dense result, which readers see once it is given to `save`."""
        return self._files.write("traces", vehicle_id, Telemetry(time, values))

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


class PackTypes:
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
