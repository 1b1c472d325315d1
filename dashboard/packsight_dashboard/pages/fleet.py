"""The fleet page: every vehicle's health, the worst first."""

import statistics

import dash_ag_grid as dag
import dash_mantine_components as dmc
from dash.development.base_component import Component

from packsight_compute.health import VehicleHealth, fleet_health
from packsight_compute.wording import UNKNOWN, amp_hours, cell_list, percent, worst_first
from packsight_dashboard import figures
from packsight_dashboard.parts import cards, figure_card, page, panel, vehicle_href
from packsight_ingest.store import Store

_PLOTTED = 60
_ROWS_A_PAGE = 50
_BEGIN = "packsight import FILE --vehicle ID --rated-ah Q --chemistry nmc\npacksight analyze"


def layout(store: Store) -> Component:
    vehicles = worst_first(fleet_health(store))
    if not vehicles:
        begin = dmc.Code(_BEGIN, block=True)
        return page(
            "Fleet",
            [],
            panel("No vehicles yet", "Import a file and analyse it, then reload this page.", begin),
        )
    known = [health.soh.value for health in vehicles if health.soh]
    outlying = sum(bool(health.summary and health.summary.outlying_cells) for health in vehicles)
    with_cells = sum(bool(health.vehicle.cells) for health in vehicles)
    simulated = sum(health.vehicle.simulated for health in vehicles)
    sections = [
        cards(
            figure_card("Vehicles", str(len(vehicles)), f"{len(vehicles) - len(known)} of unknown health"),
            figure_card(
                "Median SoH", f"{statistics.median(known):.1%}" if known else UNKNOWN, "of rated capacity"
            ),
            figure_card(
                "Lowest SoH", f"{known[0]:.1%}" if known else UNKNOWN, vehicles[0].vehicle.id if known else ""
            ),
            figure_card("Packs with a low cell", str(outlying), f"of {with_cells} that report their cells"),
        )
    ]
    if known:
        caption = "Capacity over rated capacity, with its 90% interval"
        caption += f"; the lowest {_PLOTTED}." if len(known) > _PLOTTED else "."
        sections.append(panel("State of health", caption, figures.fleet_soh(vehicles[:_PLOTTED])))
    caption = (
        "Brackets hold 90% intervals. A star marks a cell that is lower than its pack's scatter explains."
    )
    sections.append(panel("Vehicles", caption, _table(vehicles)))
    return page("Fleet", [f"{simulated} of {len(vehicles)} simulated"] if simulated else [], *sections)


def _table(vehicles: list[VehicleHealth]) -> Component:
    rows = [
        {
            "vehicle": health.vehicle.id,
            "href": vehicle_href(health.vehicle.id),
            "pack": health.summary.pack_type if health.summary else "",
            "soh": health.soh and health.soh.value,
            "soh_text": percent(health.soh),
            "ah": health.capacity_ah and health.capacity_ah.value,
            "ah_text": amp_hours(health.capacity_ah),
            "cells": cell_list(health),
            "last": str(health.vehicle.last_time)[:10],
            "notes": " ".join(health.notes),
        }
        for health in vehicles
    ]
    columns = [
        {"field": "vehicle", "cellRenderer": "VehicleLink", "filter": True},
        {"field": "pack", "headerName": "Pack type", "filter": True, "flex": 1.5},
        {"field": "soh", "headerName": "SoH, %", "valueFormatter": {"function": "params.data.soh_text"}},
        {"field": "ah", "headerName": "Capacity, Ah", "valueFormatter": {"function": "params.data.ah_text"}},
        {"field": "cells", "headerName": "Weakest cells"},
        {"field": "last", "headerName": "Data to", "flex": 0.8},
        {"field": "notes", "flex": 2, "tooltipField": "notes", "hide": not any(row["notes"] for row in rows)},
    ]
    grid: Component = dag.AgGrid(
        id="vehicles",
        rowData=rows,
        columnDefs=columns,
        defaultColDef={"flex": 1, "minWidth": 120, "cellDataType": False},
        dashGridOptions={
            "domLayout": "autoHeight",
            "pagination": len(rows) > _ROWS_A_PAGE,
            "paginationPageSize": _ROWS_A_PAGE,
            "tooltipShowDelay": 200,
        },
        style={"height": None},
    )
    return grid
