"""The Fleet page's table of vehicles, which assets/vehicle_table.js fills, formats, searches and sorts."""

from typing import Any

import dash_ag_grid as dag
import dash_mantine_components as dmc
from dash import dcc
from pydantic_core import to_json

from packsight_compute.alerts.alert import Alert
from packsight_compute.queries.overview import VehicleOverview
from packsight_dashboard.framework.components import Component, aria, download_link, href, panel, row

_MAX_VISIBLE_ROWS = 15
_ROW_HEIGHT_PX = 42
_HEADER_AND_SCROLLBAR_HEIGHT_PX = 68

_COLUMN_IDS = ("id", "group", "type", "soh", "ah", "life", "alerts", "to", "why")
"""The columns, in the order of `_row_values`. They appear in URLs, as in /?sort=-soh, so they must stay."""


def vehicle_table(
    vehicles: list[VehicleOverview], alerts_by_vehicle: dict[str, list[Alert]], group: str | None
) -> Component:
    """Return the panel with the table, its search box, and links that export the group's vehicles."""
    return panel(
        "Vehicles",
        _toolbar(group),
        _empty_grid(vehicles),
        _packed_rows(vehicles, alerts_by_vehicle),
        help_text="The lowest SoH first. Brackets hold 90% intervals.",
    )


def _toolbar(group: str | None) -> Component:
    return row(
        dmc.TextInput(
            id="search", placeholder="Search", debounce=150, className="grows", **aria(label="Search")
        ),
        download_link("Export CSV", href("/api/v1/table", format="csv", group=group)),
        download_link("Export xlsx", href("/api/v1/table", format="xlsx", group=group)),
    )


def _empty_grid(vehicles: list[VehicleOverview]) -> Component:
    height_px = _HEADER_AND_SCROLLBAR_HEIGHT_PX + _ROW_HEIGHT_PX * min(len(vehicles), _MAX_VISIBLE_ROWS)
    return dag.AgGrid(
        id="vehicles",
        columnDefs=_column_definitions(vehicles),
        defaultColDef={"flex": 1, "minWidth": 115, "cellDataType": False},
        dashGridOptions={"tooltipShowDelay": 200, "animateRows": False},
        eventListeners={
            "cellKeyDown": ["openOnEnter(params.event)"],
            "sortChanged": ["saveSortInUrl(params)"],
        },
        style={"height": height_px, "marginTop": 8},
    )


def _column_definitions(vehicles: list[VehicleOverview]) -> list[dict[str, Any]]:
    any_group = any(vehicle.group for vehicle in vehicles)
    any_unknown = any(vehicle.why_unknown for vehicle in vehicles)
    return [
        {
            "field": "id",
            "headerName": "Vehicle",
            "cellRenderer": "VehicleLink",
            "pinned": "left",
            "width": 140,
        },
        {"field": "group", "hide": not any_group},
        {"field": "type", "headerName": "Pack type", "flex": 1.7, "tooltipField": "type"},
        _interval_column("soh", "SoH, %"),
        _interval_column("ah", "Capacity, Ah"),
        _interval_column("life", "End of life", min_width_px=185),
        {"field": "alerts", "minWidth": 80, "flex": 0.5},
        {"field": "to", "headerName": "Data to"},
        {
            "field": "why",
            "headerName": "Why unknown",
            "flex": 2,
            "tooltipField": "why",
            "hide": not any_unknown,
        },
    ]


def _interval_column(column_id: str, header: str, min_width_px: int = 165) -> dict[str, Any]:
    """Define a column whose cells each hold a value and the two ends of its interval."""
    formatter = {"function": f"withInterval('{column_id}', params.value)"}
    return {
        "field": column_id,
        "headerName": header,
        "valueFormatter": formatter,
        "comparator": {"function": "unknownLast"},
        "getQuickFilterText": formatter,
        "minWidth": min_width_px,
    }


def _packed_rows(vehicles: list[VehicleOverview], alerts_by_vehicle: dict[str, list[Alert]]) -> Component:
    """Return the rows as one JSON string, which Dash passes on unread.

    Given a list, Dash would compare and copy every row several times, which is slow for a large fleet.
    """
    rows = [_row_values(vehicle, len(alerts_by_vehicle.get(vehicle.id, ()))) for vehicle in vehicles]
    return dcc.Store(id="vehicle-rows", data=to_json({"names": _COLUMN_IDS, "rows": rows}).decode())


def _row_values(vehicle: VehicleOverview, alert_count: int) -> tuple[object, ...]:
    return (
        vehicle.id,
        vehicle.group,
        vehicle.pack_type,
        vehicle.soh,
        vehicle.capacity_ah,
        vehicle.end_of_life,
        alert_count,
        vehicle.data_to.date(),
        vehicle.why_unknown,
    )
