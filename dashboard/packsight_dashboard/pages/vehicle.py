"""The vehicle page: its health, and the evidence for it."""

import dash_mantine_components as dmc
import numpy as np
import plotly.graph_objects as go
from dash import Dash, Input, Output, State, dcc
from dash.development.base_component import Component

from packsight_compute.health import VehicleHealth, vehicle_detail, vehicle_health
from packsight_compute.results import Estimate
from packsight_compute.series import soc_lines
from packsight_compute.wording import UNKNOWN, cell_list
from packsight_dashboard import figures
from packsight_dashboard.callbacks import off_the_loop
from packsight_dashboard.parts import GRAPH_CONFIG, cards, figure_card, notice, page, panel
from packsight_ingest.store import Store

_SPANS = {"Day": 1, "Week": 7, "Month": 30}


def layout(store: Store, vehicle_id: str) -> Component:
    health, detail = vehicle_health(store, vehicle_id), vehicle_detail(store, vehicle_id)
    vehicle, summary = health.vehicle, health.summary
    sections = [*map(notice, health.notes), _headline(health)]
    if detail.charges:
        caption = f"{health.basis or ''} A cross marks a charge that was set aside as stray."
        sections.append(panel("Capacity", caption, figures.capacity_history(detail)))
    if summary and detail.cells:
        caption = "Each cell's voltage at low current, over the last two weeks that have data."
        sections.append(
            panel("Cells", caption, figures.cell_deviations(detail.cells, summary.outlying_cells))
        )

    caption = "The end of the data. Gaps in the log are left empty."
    if summary and summary.bms_soc_error:
        points = 100 * summary.bms_soc_error.rms
        caption += f" Over the whole history the BMS differs from our estimate by {points:.1f} points (RMS)."
    chooser = dmc.SegmentedControl(id="soc-span", data=list(_SPANS), value="Week", size="xs")
    soc = dmc.Box(
        [
            dcc.Store(id="vehicle-id", data=vehicle_id),
            chooser,
            dcc.Graph(id="soc", config=GRAPH_CONFIG, style={"height": 320}),
        ]
    )
    sections.append(panel("State of charge", caption, soc))

    badges = [summary.pack_type] if summary else []
    return page(vehicle.id, badges + (["Simulated"] if vehicle.simulated else []), *sections)


def add_callbacks(app: Dash, store: Store) -> None:
    @app.callback(Output("soc", "figure"), Input("soc-span", "value"), State("vehicle-id", "data"))
    @off_the_loop
    def draw_soc(span: str, vehicle_id: str) -> go.Figure:
        start = store.vehicle(vehicle_id).last_time - np.timedelta64(_SPANS[span], "D")
        return figures.soc_lines(soc_lines(store, vehicle_id, start))


def _headline(health: VehicleHealth) -> Component:
    vehicle, soh = health.vehicle, health.soh
    rated = f"; rated {vehicle.spec.rated_ah:g} Ah" if vehicle.spec.rated_ah else ""
    used = f"; {health.summary.charges_used} charges" if health.summary else ""
    return cards(
        _estimate_card("State of health", soh and soh.over(0.01), "%", rated),
        _estimate_card("Capacity", health.capacity_ah, " Ah", used),
        figure_card("Weakest cells", cell_list(health), f"of {vehicle.cells}" if vehicle.cells else ""),
        figure_card(
            "Data to",
            str(vehicle.last_time)[:10],
            f"{vehicle.rows:,} rows since {str(vehicle.first_time)[:10]}",
        ),
    )


def _estimate_card(label: str, estimate: Estimate | None, unit: str, more: str) -> Component:
    if estimate is None:
        return figure_card(label, UNKNOWN, "")
    interval = f"90% interval {estimate.low:.1f}–{estimate.high:.1f}{unit}"
    return figure_card(label, f"{estimate.value:.1f}{unit}", interval + more)
