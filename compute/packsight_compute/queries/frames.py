"""Return results as data frames, with the same columns whether or not there are rows."""

from typing import Any

import polars as pl

from packsight_compute.queries.health import fleet_health, vehicle_detail
from packsight_ingest.store import Store

_TIME = pl.Datetime("us", "UTC")
_ESTIMATE = pl.Struct({"value": pl.Float64, "low": pl.Float64, "high": pl.Float64})

_HEALTH_SCHEMA: dict[str, Any] = {
    "id": str,
    "pack_type": str,
    "simulated": bool,
    "rated_ah": float,
    "capacity_ah": _ESTIMATE,
    "soh": _ESTIMATE,
    "why_unknown": str,
    "weakest_cells": pl.List(int),
    "charges_used": int,
    "rows": int,
    "last_time": str,
}

_DETAIL_SCHEMAS: dict[str, dict[str, Any]] = {
    "charges": {
        "time": _TIME,
        "method": str,
        "capacity_ah": float,
        "std_ah": float,
        "soc_start": float,
        "soc_end": float,
        "stray": bool,
        "pooled": bool,
    },
    "history": {"time": _TIME, "value": float, "low": float, "high": float},
    "cells": {
        "number": int,
        "deviation_mv": float,
        "capacity": _ESTIMATE,
        "soc_offset": _ESTIMATE,
        "resistance": _ESTIMATE,
        "self_discharge": _ESTIMATE,
        "leakage_current_ma": _ESTIMATE,
        "bcr": float,
        "fusion_weight": float,
        "soh": float,
    },
    "episodes": {"activity": str, "start": _TIME, "end": _TIME, "charge_ah": float},
}


def health_frame(store: Store) -> pl.DataFrame:
    """Return the main fields of the report, with a row for each vehicle."""
    frame = pl.DataFrame([health.to_json() for health in fleet_health(store)], _HEALTH_SCHEMA)
    last_time = pl.col("last_time").str.to_datetime(time_unit="us", time_zone="UTC")
    return _flatten_estimates(frame).with_columns(last_time)


def detail_frame(store: Store, vehicle_id: str, part: str) -> pl.DataFrame:
    """Return one list of a `VehicleDetail`: `charges`, `history`, `cells` or `episodes`."""
    records = getattr(vehicle_detail(store, vehicle_id), part)
    frame = pl.DataFrame([record.model_dump() for record in records], _DETAIL_SCHEMAS[part])
    return _flatten_estimates(frame)


def _flatten_estimates(frame: pl.DataFrame) -> pl.DataFrame:
    """Replace each estimate by three columns, such as `soh`, `soh_low` and `soh_high`."""
    columns = []
    for name, dtype in frame.schema.items():
        column = pl.col(name)
        if dtype == pl.Struct:
            columns.append(column.struct.field("value").alias(name))
            columns.append(column.struct.field("low").alias(f"{name}_low"))
            columns.append(column.struct.field("high").alias(f"{name}_high"))
        else:
            columns.append(column)
    return frame.select(columns)
