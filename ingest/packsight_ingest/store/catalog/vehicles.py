"""Read and change the catalog's lists of vehicles and segments."""

from collections.abc import Iterable
from functools import lru_cache
from operator import itemgetter
from typing import Literal, TypeAlias

import numpy as np
import sqlalchemy as sa

from packsight_ingest.store.catalog import schema
from packsight_ingest.store.entities import Segment, Vehicle
from packsight_models.protocol.nameplate import Chemistry, PackSpec

SegmentKind: TypeAlias = Literal["telemetry", "traces"]


def microseconds(time: np.datetime64) -> int:
    return int(time.astype("datetime64[us]").astype(np.int64))


def list_vehicles(connection: sa.Connection, only: str | None = None) -> list[Vehicle]:
    vehicles, segments = schema.vehicles, schema.segments.c
    query = (
        sa.select(
            *vehicles.c["id", "rated_ah", "chemistry", "series", "pack_type", "simulated"],
            *vehicles.c["data_version", "loss_version", "records"],
            sa.func.sum(segments.rows).label("rows"),
            sa.func.max(segments.cells).label("cells"),
            sa.func.min(segments.first_us).label("first_us"),
            sa.func.max(segments.last_us).label("last_us"),
        )
        .join(schema.segments)
        .where(segments.kind == "telemetry", sa.true() if only is None else vehicles.c.id == only)
        .group_by(vehicles.c.id)
    )
    # Sorted here, since databases differ in how they order text.
    rows = sorted(connection.execute(query).all(), key=itemgetter(0))
    spans = np.array([row[-2:] for row in rows], "datetime64[us]").reshape(-1, 2).T
    return [
        Vehicle(row[0], _spec(*row[1:5]), row[5], int(row[9]), row[10], first, last, row[6], row[7], row[8])
        for row, first, last in zip(rows, *spans, strict=True)
    ]


@lru_cache(maxsize=256)
def _spec(
    rated_ah: float | None, chemistry: str | None, series: int | None, pack_type: str | None
) -> PackSpec:
    return PackSpec(rated_ah, Chemistry(chemistry) if chemistry else None, series, pack_type)


def find_vehicle(connection: sa.Connection, vehicle_id: str) -> Vehicle | None:
    return next(iter(list_vehicles(connection, vehicle_id)), None)


def list_segments(connection: sa.Connection, vehicle_id: str, kind: SegmentKind) -> list[Segment]:
    """In time order."""
    table = schema.segments
    query = (
        sa.select(table)
        .where(table.c.vehicle_id == vehicle_id, table.c.kind == kind)
        .order_by(table.c.first_us)
    )
    return [
        Segment(
            row.id, np.datetime64(row.first_us, "us"), np.datetime64(row.last_us, "us"), row.rows, row.signals
        )
        for row in connection.execute(query)
    ]


def relist(
    connection: sa.Connection,
    vehicle_id: str,
    kind: SegmentKind,
    dropped: Iterable[Segment],
    added: Iterable[Segment],
) -> None:
    table = schema.segments
    for segment in dropped:
        connection.execute(sa.delete(table).where(table.c.id == segment.id))
    for segment in added:
        values = {
            "id": segment.id,
            "vehicle_id": vehicle_id,
            "kind": kind,
            "first_us": microseconds(segment.first_time),
            "last_us": microseconds(segment.last_time),
            "rows": segment.rows,
            "cells": segment.signals.get("cell_voltage_v"),
            "signals": dict(segment.signals),
        }
        connection.execute(sa.insert(table), values)


def only_in(segments: Iterable[Segment], others: Iterable[Segment]) -> list[Segment]:
    other_ids = {segment.id for segment in others}
    return [segment for segment in segments if segment.id not in other_ids]
