"""The fleet's table, for a spreadsheet."""

from collections import Counter
from pathlib import Path
from typing import Any

import polars as pl

from packsight_compute.alerts.alert import AlertState
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.queries.overview import VehicleOverview, fleet_overview
from packsight_ingest.exporting.table_files import write_frames
from packsight_ingest.store import Store

_COLUMNS: dict[str, Any] = {
    **dict.fromkeys(("vehicle", "group", "pack_type"), str),
    **dict.fromkeys(("soh_percent", "soh_low", "soh_high"), float),
    **dict.fromkeys(("capacity_ah", "capacity_low", "capacity_high", "rated_ah"), float),
    **dict.fromkeys(("end_of_life", "end_of_life_earliest", "end_of_life_latest"), str),
    "odometer_km": float,
    "outlying_cells": str,
    "standing_alerts": int,
    "data_to": str,
    "simulated": bool,
    "why_unknown": str,
}


def write_table(store: Store, path: Path, group: str | None = None) -> None:
    alerts = Counter(alert.vehicle for alert in list_alerts(store) if alert.state is not AlertState.RESOLVED)
    rows = [_row(brief, alerts[brief.id]) for brief in fleet_overview(store) if group in (None, brief.group)]
    write_frames([pl.DataFrame(rows, _COLUMNS, orient="row")], path)


def _row(brief: VehicleOverview, alerts: int) -> tuple[Any, ...]:
    unknown = (None,) * 3
    return (
        brief.id,
        brief.group,
        brief.pack_type,
        *([round(100 * share, 1) for share in brief.soh] if brief.soh else unknown),
        *([round(ah, 1) for ah in brief.capacity_ah] if brief.capacity_ah else unknown),
        brief.rated_ah,
        *(brief.end_of_life or unknown),
        brief.odometer_km,
        " ".join(map(str, brief.outlying_cells)) or None,
        alerts,
        f"{brief.data_to:%Y-%m-%d}",
        brief.simulated,
        brief.why_unknown,
    )
