"""Write the fleet's table for a spreadsheet."""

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
    "vehicle": str,
    "group": str,
    "pack_type": str,
    "soh_percent": float,
    "soh_low": float,
    "soh_high": float,
    "capacity_ah": float,
    "capacity_low": float,
    "capacity_high": float,
    "rated_ah": float,
    "end_of_life": str,
    "end_of_life_earliest": str,
    "end_of_life_latest": str,
    "odometer_km": float,
    "outlying_cells": str,
    "standing_alerts": int,
    "data_to": str,
    "simulated": bool,
    "why_unknown": str,
    "why_stale": str,
    "retired": bool,
}


def write_fleet_table(store: Store, path: Path, group: str | None = None) -> None:
    """Write a row for each vehicle, or each of one group, in the format that the path's suffix names."""
    standing_alerts = Counter(
        alert.vehicle for alert in list_alerts(store) if alert.state is not AlertState.RESOLVED
    )
    rows = [
        _row(overview, standing_alerts[overview.id])
        for overview in fleet_overview(store)
        if group is None or overview.group == group
    ]
    write_frames([pl.DataFrame(rows, _COLUMNS)], path)


def _row(overview: VehicleOverview, standing_alerts: int) -> dict[str, Any]:
    """Return the vehicle's cells by column. Those that are left out are written empty."""
    row: dict[str, Any] = {
        "vehicle": overview.id,
        "group": overview.group,
        "pack_type": overview.pack_type,
        "rated_ah": overview.rated_ah,
        "odometer_km": overview.odometer_km,
        "outlying_cells": " ".join(str(cell) for cell in overview.outlying_cells) or None,
        "standing_alerts": standing_alerts,
        "data_to": f"{overview.data_to:%Y-%m-%d}",
        "simulated": overview.simulated,
        "why_unknown": overview.why_unknown,
        "why_stale": overview.why_stale,
        "retired": overview.retired,
    }
    if overview.soh:
        value, low, high = (round(100 * soh, 1) for soh in overview.soh)
        row |= {"soh_percent": value, "soh_low": low, "soh_high": high}
    if overview.capacity_ah:
        value, low, high = (round(capacity_ah, 1) for capacity_ah in overview.capacity_ah)
        row |= {"capacity_ah": value, "capacity_low": low, "capacity_high": high}
    if overview.end_of_life:
        date, earliest, latest = overview.end_of_life
        row |= {"end_of_life": date, "end_of_life_earliest": earliest, "end_of_life_latest": latest}
    return row
