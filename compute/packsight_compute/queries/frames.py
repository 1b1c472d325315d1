"""Results as data frames, with the same columns whether or not there are rows."""

from typing import Any

import polars as pl

from packsight_compute.queries.health import fleet_health, vehicle_detail
from packsight_ingest.store import Store

_TIME = pl.Datetime("us", "UTC")
_INTERVAL = dict.fromkeys(("value", "low", "high"), pl.Float64)
_DETAIL: dict[str, dict[str, Any]] = {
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
    "history": {"time": _TIME, **_INTERVAL},
    "cells": {
        "number": int,
        "deviation_mv": float,
        **dict.fromkeys(("capacity", "soc_offset", "resistance", "self_discharge"), pl.Struct(_INTERVAL)),
        **dict.fromkeys(("bcr", "fusion_weight", "soh"), float),
    },
    "episodes": {"activity": str, "start": _TIME, "end": _TIME, "charge_ah": float},
}


def health_frame(store: Store) -> pl.DataFrame:
    schema: dict[str, Any] = {
        "id": str,
        "pack_type": str,
        "simulated": bool,
        "rated_ah": float,
        "capacity_ah": pl.Struct(_INTERVAL),
        "soh": pl.Struct(_INTERVAL),
        "why_unknown": str,
        "weakest_cells": pl.List(int),
        "charges_used": int,
        "rows": int,
        "last_time": str,
    }
    frame = pl.DataFrame([health.to_json() for health in fleet_health(store)], schema)
    return _flat(frame).with_columns(pl.col("last_time").str.to_datetime(time_unit="us", time_zone="UTC"))


def detail_frame(store: Store, vehicle_id: str, part: str) -> pl.DataFrame:
    """One of the lists in a vehicle's `Detail`."""
    return _flat(
        pl.DataFrame(
            [r.model_dump() for r in getattr(vehicle_detail(store, vehicle_id), part)], _DETAIL[part]
        )
    )


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """Each estimate as three columns: its name, and that with _low and _high."""
    columns = []
    for name, dtype in frame.schema.items():
        own = [
            pl.col(name).struct.field(part).alias(f"{name}_{part}".removesuffix("_value"))
            for part in _INTERVAL
        ]
        columns += own if dtype == pl.Struct else [pl.col(name)]
    return frame.select(columns)
