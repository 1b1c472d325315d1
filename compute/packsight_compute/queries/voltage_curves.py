"""Return a vehicle's curves of charge against voltage as one table."""

from typing import Any

import polars as pl

from packsight_compute.queries.health import vehicle_detail
from packsight_ingest.store import Store

_TIME = pl.Datetime("us", "UTC")
_CURVE_COLUMNS: dict[str, Any] = {"period": str, "start": _TIME, "end": _TIME}
_BIN_COLUMNS = ("cell_v", "charge_ah", "dq_dv_ah_per_v")


def voltage_curve_frame(store: Store, vehicle_id: str) -> pl.DataFrame:
    """Return a row for each voltage bin of the early curve, and then for each of the present one."""
    curves = [curve.model_dump() for curve in vehicle_detail(store, vehicle_id).voltage_curves]
    schema = _CURVE_COLUMNS | dict.fromkeys(_BIN_COLUMNS, pl.List(float))
    return pl.DataFrame(curves, schema).explode(_BIN_COLUMNS)
