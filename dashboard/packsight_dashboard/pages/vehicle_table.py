"""The fleet page's table. The browser words its figures, searches it and sorts it."""

import dash_ag_grid as dag
import dash_mantine_components as dmc
from dash import dcc
from pydantic_core import to_json

from packsight_compute.alerts.alert import Alert
from packsight_compute.queries.overview import VehicleOverview
from packsight_dashboard.framework.components import Component, aria, download, href, panel, row

_ROWS_IN_VIEW = 15
_NAMES = ("id", "group", "type", "soh", "ah", "life", "alerts", "to", "why")


def vehicle_table(
    briefs: list[VehicleOverview], alerts: dict[str, list[Alert]], group: str | None
) -> Component:
    def figure(field: str, name: str) -> dict[str, object]:
        shown = {"function": f"withInterval('{field}', params.value)"}
        return {
            "field": field,
            "headerName": name,
            "valueFormatter": shown,
            "comparator": {"function": "unknownLast"},
            "getQuickFilterText": shown,
            "minWidth": 165,
        }

    rows = [_row(brief, len(alerts.get(brief.id, ()))) for brief in briefs]
    definitions = [
        {
            "field": "id",
            "headerName": "Vehicle",
            "cellRenderer": "VehicleLink",
            "pinned": "left",
            "width": 140,
        },
        {"field": "group", "hide": not any(brief.group for brief in briefs)},
        {"field": "type", "headerName": "Pack type", "flex": 1.7, "tooltipField": "type"},
        figure("soh", "SoH, %"),
        figure("ah", "Capacity, Ah"),
        figure("life", "End of life") | {"minWidth": 185},
        {"field": "alerts", "minWidth": 80, "flex": 0.5},
        {"field": "to", "headerName": "Data to"},
        {
            "field": "why",
            "headerName": "Why unknown",
            "flex": 2,
            "tooltipField": "why",
            "hide": not any(b.why_unknown for b in briefs),
        },
    ]
    grid = dag.AgGrid(
        id="vehicles",
        columnDefs=definitions,
        defaultColDef={"flex": 1, "minWidth": 115, "cellDataType": False},
        dashGridOptions={"tooltipShowDelay": 200, "animateRows": False},
        eventListeners={"cellKeyDown": ["openOnEnter(params.event)"], "sortChanged": ["keepSort(params)"]},
        style={"height": 68 + 42 * min(len(rows), _ROWS_IN_VIEW), "marginTop": 8},
    )
    # As one string, which Dash passes on unread: it would compare and copy every row, several times.
    packed = dcc.Store(id="vehicle-rows", data=to_json({"names": _NAMES, "rows": rows}).decode())
    search = dmc.TextInput(
        id="search", placeholder="Search", debounce=150, className="grows", **aria(label="Search")
    )
    exports = (
        download(f"Export {kind}", href("/api/v1/table", format=kind.lower(), group=group))
        for kind in ("CSV", "xlsx")
    )
    return panel(
        "Vehicles",
        row(search, *exports),
        grid,
        packed,
        method="The lowest SoH first. Brackets hold 90% intervals.",
    )


def _row(brief: VehicleOverview, alerts: int) -> tuple[object, ...]:
    figures = brief.soh, brief.capacity_ah, brief.end_of_life
    return brief.id, brief.group, brief.pack_type, *figures, alerts, brief.data_to.date(), brief.why_unknown
