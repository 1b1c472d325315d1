"""A vehicle's Health page: its figures, the evidence for them, and how it stands among its peers."""

import statistics

from packsight_compute.alerts.alert import Alert
from packsight_compute.analysis.accumulators.habits import FAST_C_RATE, FULL_SOC, HOT_C
from packsight_compute.queries.health import VehicleHealth, vehicle_detail, vehicle_health
from packsight_compute.queries.overview import VehicleOverview, fleet_overview
from packsight_compute.reports.facts import Fact, degradation_facts, health_facts, warranty_line, wear_facts
from packsight_compute.reports.formatting import UNKNOWN, cell_list
from packsight_compute.results.schema import SocComparison, VehicleDetail, VehicleSummary
from packsight_dashboard.figures.capacity_charts import capacity_forecast, capacity_history
from packsight_dashboard.figures.voltage_charts import charge_against_voltage, incremental_capacity
from packsight_dashboard.framework.components import (
    Component,
    cards,
    columns,
    link,
    muted,
    notice,
    panel,
    severity_badge,
    table,
)
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.pages.vehicle_frame import vehicle_page
from packsight_models.protocol.timestamps import as_datetime

_HABIT_LABELS = {
    "fast_charging": f"Charge taken faster than {FAST_C_RATE:g} C",
    "hot": f"Time above {HOT_C:g} °C",
    "full": f"Time above {FULL_SOC:.0%} SoC",
}
"""The label of each field of `Habits` that the page shows."""


def layout(context: PageContext) -> Component:
    """Lay out /vehicle?id=VEHICLE."""
    health = vehicle_health(context.store, context.text("id"))
    sections = [*map(notice, health.notes), _needs_action_panel(health), cards(health_facts(health))]
    if health.soh:
        sections.append(muted(f"State of health: {health.soh_baseline}"))
    summary = health.summary
    if summary:
        detail = vehicle_detail(context.store, health.vehicle.id)
        # The peers are all the vehicles of its pack type, this one included.
        peers = [peer for peer in fleet_overview(context.store) if peer.pack_type == summary.pack_type]
        sections += [
            _history_and_forecast(health, detail),
            cards([_rank_among_peers(health, peers), *wear_facts(health), _weakest_cells(health, summary)]),
            _degradation_panel(summary, detail),
            columns(_habits_panel(summary, peers), _data_quality_panel(health, summary, detail)),
        ]
    return vehicle_page(health, "Health", *sections)


def _needs_action_panel(health: VehicleHealth) -> Component:
    if not health.standing_alerts:
        return None
    alerts = sorted(health.standing_alerts, key=lambda alert: alert.urgency)
    rows = [_alert_row(alert) for alert in alerts]
    return panel("Needs action", table(["", "What was seen", "What to do"], rows))


def _alert_row(alert: Alert) -> list[Component]:
    return [
        severity_badge(alert.severity),
        [link(alert.title, "/alerts", id=alert.id), muted(alert.message)],
        alert.advice.action,
    ]


def _history_and_forecast(health: VehicleHealth, detail: VehicleDetail) -> Component:
    if not detail.charges:
        return None
    history_panel = panel(
        "History, and the charges behind it",
        capacity_history(health, detail),
        help_text=f"{health.basis or ''} A cross marks a charge that was set aside as stray.",
    )
    if not health.forecast.life:
        return history_panel
    return columns(history_panel, _forecast_panel(health, detail))


def _forecast_panel(health: VehicleHealth, detail: VehicleDetail) -> Component:
    warranty_lines = [warranty_line(risk) for risk in health.forecast.warranty]
    return panel(
        "Forecast and warranty",
        capacity_forecast(health, detail),
        *map(muted, warranty_lines or ["Its warranty terms have ended."]),
        help_text="The forecast is of the date. The line to it only guides the eye.",
    )


def _degradation_panel(summary: VehicleSummary, detail: VehicleDetail) -> Component:
    modes = summary.degradation
    if modes is None:
        return None
    curves = detail.voltage_curves
    return panel(
        "How its cells have aged",
        cards(degradation_facts(modes)),
        muted(modes.why_not_identified) if modes.why_not_identified else None,
        columns(charge_against_voltage(curves), incremental_capacity(curves)) if curves else None,
        help_text=(
            "Each curve is stitched from the steady parts of some weeks' charges. Peaks of dQ/dV that "
            "shrink or move show what the cells have lost. Cold or faster charging moves them too."
        ),
    )


def _rank_among_peers(health: VehicleHealth, peers: list[VehicleOverview]) -> Fact:
    label = "Rank among peers"
    help_text = "By SoH, among the fleet's packs of its type, whatever their age. The healthiest is first."
    peer_sohs = [peer.soh[0] for peer in peers if peer.soh]
    ratio = health.forecast.soh_vs_peers
    if ratio and not health.soh:
        detail = f"90% interval {ratio.low:.0%} to {ratio.high:.0%}."
        method = (
            "Its capacity over its type's median, from the charge that each takes between fixed voltages."
        )
        return Fact("Against its peers", f"{ratio.value:.0%}", detail, method)
    if not health.soh or len(peer_sohs) < 2:
        return Fact(label, UNKNOWN, "It needs its own SoH, and that of another of its type.", help_text)
    rank = 1 + sum(soh > health.soh.value for soh in peer_sohs)
    detail = f"Their median SoH is {statistics.median(peer_sohs):.1%}."
    fade = health.forecast.peers
    if fade:
        fade_points = 100 * fade.fade_a_year
        peer_fade_points = 100 * fade.usual_fade_a_year
        detail += f" It loses {fade_points:.1f} points a year, and they {peer_fade_points:.1f}."
    return Fact(label, f"{rank} of {len(peer_sohs)}", detail, help_text)


def _weakest_cells(health: VehicleHealth, summary: VehicleSummary) -> Fact:
    return Fact(
        label="Weakest cells",
        value=cell_list(health),
        detail="A star marks one that stands out." if summary.outlying_cells else "",
        method="By capacity, charge and drift against the median cell.",
    )


def _habits_panel(summary: VehicleSummary, peers: list[VehicleOverview]) -> Component:
    rows = []
    for habit, label in _HABIT_LABELS.items():
        share = getattr(summary.habits, habit) if summary.habits else None
        share_text = "unknown: not logged" if share is None else f"{share:.0%}"
        rows.append([label, share_text, _peer_median_text(peers, habit)])
    return panel(
        "Habits that age it",
        table(["", "This vehicle", "Median of its type"], rows),
        help_text="Fast charging, heat and standing full all age a pack. Shares are of what was logged.",
    )


def _peer_median_text(peers: list[VehicleOverview], habit: str) -> str:
    shares = [peer.habits.get(habit) for peer in peers if peer.habits]
    known_shares = [share for share in shares if share is not None]
    return f"{statistics.median(known_shares):.0%}" if len(known_shares) > 1 else "no peers"


def _data_quality_panel(health: VehicleHealth, summary: VehicleSummary, detail: VehicleDetail) -> Component:
    vehicle = health.vehicle
    first_day = as_datetime(vehicle.first_time).date()
    last_day = as_datetime(vehicle.last_time).date()
    outlier_count = sum(charge.stray for charge in detail.charges)
    rows = [
        ["Data", f"{vehicle.rows:,} rows, {first_day} to {last_day}"],
        ["Logged", f"{summary.habits.logged:.0%} of that time" if summary.habits else UNKNOWN],
        ["Charges", f"{summary.charges_used} used, {outlier_count} set aside"],
        ["Cell voltages", str(vehicle.cells) if vehicle.cells else "not one by one"],
        ["The BMS's SoC", _soc_error_text(summary.bms_soc_error)],
        ["The on-board SoC", _soc_error_text(summary.onboard_soc_error)],
    ]
    return panel(
        "Data coverage and quality", table([], rows), help_text="Most vehicles log nothing while they sleep."
    )


def _soc_error_text(error: SocComparison | None) -> str:
    return f"{100 * error.rms:.1f} points from ours (RMS)" if error else "nothing to compare"
