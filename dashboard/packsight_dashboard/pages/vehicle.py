"""The vehicle page: its health, the evidence for it, and how it stands among its peers."""

import statistics
from urllib.parse import quote

from dash import html

from packsight_compute.alerts.advice import ADVICE
from packsight_compute.analysis.accumulators.habits import FAST_C_RATE, FULL_SOC, HOT_C
from packsight_compute.queries.health import VehicleHealth, vehicle_detail, vehicle_health
from packsight_compute.queries.overview import VehicleOverview, fleet_overview
from packsight_compute.reports.facts import Fact, health_facts, warranty_line, wear_facts
from packsight_compute.reports.formatting import UNKNOWN, cell_list
from packsight_compute.results.schema import SocComparison, VehicleDetail, VehicleSummary
from packsight_dashboard.figures.history import capacity_history
from packsight_dashboard.framework.callbacks import PageContext
from packsight_dashboard.framework.components import (
    Component,
    ago,
    cards,
    columns,
    download,
    href,
    link,
    notice,
    page,
    panel,
    quiet,
    row,
    severity,
    table,
    tabs,
)
from packsight_models.protocol.timestamps import as_datetime

_VIEWS = {"Health": "/vehicle", "Pack": "/pack", "Signals": "/signals"}
_HABITS = {
    "fast_charging": f"Charge taken faster than {FAST_C_RATE:g} C",
    "hot": f"Time above {HOT_C:g} °C",
    "full": f"Time above {FULL_SOC:.0%} SoC",
}


def vehicle_page(health: VehicleHealth, view: str, *children: Component) -> Component:
    """The frame that a vehicle's three views share."""
    vehicle, last = health.vehicle, as_datetime(health.vehicle.last_time)
    badges = [health.summary.pack_type] if health.summary else []
    badges += ["Simulated"] * (vehicle.simulated and not health.summary) + [
        f"Data to {last:%Y-%m-%d}, {ago(last)}"
    ]
    api = f"/api/v1/vehicles/{quote(vehicle.id, safe='')}"
    views = row(
        tabs(view, {name: href(path, id=vehicle.id) for name, path in _VIEWS.items()}),
        html.Div(className="grows"),
        download("Health report", f"{api}/report"),
        download("Passport JSON", f"{api}/passport"),
    )
    return page(vehicle.id, badges, views, *children)


def layout(visit: PageContext) -> Component:
    health = vehicle_health(visit.store, visit.text("id"))
    detail, sections = (
        vehicle_detail(visit.store, visit.text("id")),
        [*map(notice, health.notes), _actions(health)],
    )
    sections.append(cards(health_facts(health)))
    if summary := health.summary:
        peers = [brief for brief in fleet_overview(visit.store) if brief.pack_type == summary.pack_type]
        cells = Fact(
            "Weakest cells",
            cell_list(health),
            "A star marks one that stands out." if summary.outlying_cells else "",
            "By capacity, charge and drift against the median cell.",
        )
        sections += [
            _history(health, detail),
            cards([_rank(health, peers), *wear_facts(health), cells]),
            columns(_habits(summary, peers), _quality(health, summary, detail)),
        ]
    return vehicle_page(health, "Health", *sections)


def _actions(health: VehicleHealth) -> Component:
    rows = [
        [severity(a.severity), [link(a.title, "/alerts", id=a.id), quiet(a.message)], ADVICE[a.kind].action]
        for a in sorted(health.standing_alerts, key=lambda alert: alert.urgency)
    ]
    return panel("Needs action", table(["", "What was seen", "What to do"], rows)) if rows else None


def _history(health: VehicleHealth, detail: VehicleDetail) -> Component:
    if not detail.charges:
        return None
    method = f"{health.basis or ''} A cross marks a charge that was set aside as stray."
    past = panel("History, and the charges behind it", capacity_history(health, detail, False), method=method)
    if not health.outlook.life:
        return past
    warranty = [quiet(warranty_line(risk)) for risk in health.outlook.warranty] or [
        quiet("Its warranty terms have ended.")
    ]
    method = "The forecast is of the date. The line to it only guides the eye."
    return columns(
        past, panel("Forecast and warranty", capacity_history(health, detail, True), *warranty, method=method)
    )


def _rank(health: VehicleHealth, peers: list[VehicleOverview]) -> Fact:
    method = "By SoH, among the fleet's packs of its type, whatever their age. The healthiest is first."
    sohs = [brief.soh[0] for brief in peers if brief.soh]
    if not health.soh or len(sohs) < 2:
        return Fact(
            "Rank among peers", UNKNOWN, "It needs its own SoH, and that of another of its type.", method
        )
    fades = health.outlook.peers
    detail = f"Their median SoH is {statistics.median(sohs):.1%}."
    if fades:
        own, usual = 100 * fades.fade_a_year, 100 * fades.usual_fade_a_year
        detail += f" It loses {own:.1f} points a year, and they {usual:.1f}."
    return Fact(
        "Rank among peers",
        f"{1 + sum(soh > health.soh.value for soh in sohs)} of {len(sohs)}",
        detail,
        method,
    )


def _habits(summary: VehicleSummary, peers: list[VehicleOverview]) -> Component:
    rows = []
    for name, label in _HABITS.items():
        own = getattr(summary.habits, name, None)
        theirs = [share for brief in peers if (share := (brief.habits or {}).get(name)) is not None]
        usual = f"{statistics.median(theirs):.0%}" if len(theirs) > 1 else "no peers"
        rows.append([label, "unknown: not logged" if own is None else f"{own:.0%}", usual])
    method = "Fast charging, heat and standing full all age a pack. Shares are of what was logged."
    return panel("Habits that age it", table(["", "This vehicle", "Median of its type"], rows), method=method)


def _quality(health: VehicleHealth, summary: VehicleSummary, detail: VehicleDetail) -> Component:
    def off_by(error: SocComparison | None) -> str:
        return f"{100 * error.rms:.1f} points from ours (RMS)" if error else "nothing to compare"

    vehicle = health.vehicle
    rows = [
        ["Data", f"{vehicle.rows:,} rows, {str(vehicle.first_time)[:10]} to {str(vehicle.last_time)[:10]}"],
        ["Logged", f"{summary.habits.logged:.0%} of that time" if summary.habits else UNKNOWN],
        [
            "Charges",
            f"{summary.charges_used} used, {sum(charge.stray for charge in detail.charges)} set aside",
        ],
        ["Cell voltages", str(vehicle.cells) if vehicle.cells else "not one by one"],
        ["The BMS's SoC", off_by(summary.bms_soc_error)],
        ["The on-board SoC", off_by(summary.onboard_soc_error)],
    ]
    return panel(
        "Data coverage and quality", table([], rows), method="Most vehicles log nothing while they sleep."
    )
