"""The Fleet page: what needs doing, then how the fleet stands, then every vehicle."""

import statistics
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta

import dash_mantine_components as dmc
from dash import dcc, html
from plotly.io.json import to_json_plotly

from packsight_compute.alerts.alert import Alert, AlertState
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.queries.overview import VehicleOverview, fleet_overview
from packsight_compute.reports.facts import Fact
from packsight_compute.reports.formatting import UNKNOWN
from packsight_dashboard.figures.fleet_charts import (
    SohPoint,
    replacements_by_quarter,
    soh_histogram,
    soh_scatter,
)
from packsight_dashboard.framework.components import (
    Component,
    aria,
    cards,
    columns,
    link,
    muted,
    notice,
    page,
    panel,
    severity_badge,
    spacer,
    table,
)
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.times import time_ago
from packsight_dashboard.pages.vehicle_table import vehicle_table
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import Severity

_MAX_ACTION_ROWS = 6
"""How many vehicles the panel "Needs action" names. It counts the rest."""

_DUE_WITHIN = timedelta(days=365)
"""A pack needs action once its expected end of life is this near."""

_SOH_HELP = (
    "State of health: the charge that a pack holds now, over its rated capacity. Bars are 90% intervals."
)
_END_OF_LIFE_HELP = "When each pack is forecast to reach its type's end-of-life SoH."


def layout(context: PageContext) -> Component:
    """Lay out /, or /?group=NAME for one group's vehicles in service, or /?view=retired for the others."""
    all_vehicles = fleet_overview(context.store)
    if not all_vehicles:
        return page("Fleet", _getting_started_panel())
    group = context.text("group") or None
    in_group = [vehicle for vehicle in all_vehicles if group is None or vehicle.group == group]
    vehicles = [vehicle for vehicle in in_group if not vehicle.retired]
    retired = [vehicle for vehicle in in_group if vehicle.retired]
    if context.text("view") == "retired":
        return _retired_page(context.store, retired, group)
    alerts_by_vehicle = _alerts_needing_action(context.store, in_group if group else None)
    today = datetime.now(UTC).date()
    due_vehicles = _due_by(vehicles, today + _DUE_WITHIN)
    return page(
        "Fleet",
        _stale_notice(vehicles),
        _headline_cards(vehicles, alerts_by_vehicle, due_vehicles),
        _needs_action_panel(alerts_by_vehicle, due_vehicles),
        *_deferred(_charts(vehicles, today)),
        vehicle_table(vehicles, alerts_by_vehicle, group),
        beside_title=[
            *_simulated_badge(vehicles),
            *_retired_link(retired, group),
            *_group_selector(all_vehicles, group),
        ],
    )


def _retired_page(store: Store, retired: list[VehicleOverview], group: str | None) -> Component:
    return page(
        "Retired vehicles",
        *_deferred(None),
        vehicle_table(retired, _alerts_needing_action(store, retired), group),
        beside_title=[link("Vehicles in service", "/", group=group)],
    )


def _stale_notice(vehicles: list[VehicleOverview]) -> Component:
    """Say that some figures could not be renewed, with the first vehicle's cause, or return None."""
    stale = [vehicle for vehicle in vehicles if vehicle.why_stale]
    if not stale:
        return None
    others = f" and {len(stale) - 1:,} more" if len(stale) > 1 else ""
    return notice([link(stale[0].id, "/vehicle", id=stale[0].id), f"{others}: {stale[0].why_stale}"])


def _alerts_needing_action(store: Store, only: list[VehicleOverview] | None) -> dict[str, list[Alert]]:
    """Return the unresolved warning and critical alerts of each vehicle, the most urgent first.

    Unless `only` narrows them, they include the alerts of vehicles that have no stored rows yet.
    """
    vehicle_ids = {vehicle.id for vehicle in only or []}
    alerts_by_vehicle = defaultdict[str, list[Alert]](list)
    for alert in list_alerts(store):
        needs_action = alert.state is not AlertState.RESOLVED and alert.severity is not Severity.INFO
        if needs_action and (only is None or alert.vehicle in vehicle_ids):
            alerts_by_vehicle[alert.vehicle].append(alert)
    return dict(alerts_by_vehicle)


def _due_by(vehicles: list[VehicleOverview], deadline: date) -> list[VehicleOverview]:
    """Return the vehicles whose expected end of life is no later than `deadline`."""
    iso_deadline = deadline.isoformat()
    return [vehicle for vehicle in vehicles if vehicle.end_of_life and vehicle.end_of_life[0] <= iso_deadline]


def _getting_started_panel() -> Component:
    steps = [
        ["Have a log from a vehicle? ", link("Import a file", "/data"), " with time, current and voltage."],
        ["Want live data? ", link("Enrol a vehicle", "/settings"), ", and start the agent on board."],
        ["Only looking? ", dmc.Code("packsight demo"), " serves a simulated fleet."],
    ]
    return panel("No vehicles yet", *(html.P(step) for step in steps))


# Beside the title


def _simulated_badge(vehicles: list[VehicleOverview]) -> list[Component]:
    simulated_count = sum(vehicle.simulated for vehicle in vehicles)
    return [f"{simulated_count:,} of {len(vehicles):,} simulated"] if simulated_count else []


def _retired_link(retired: list[VehicleOverview], group: str | None) -> list[Component]:
    return [link(f"{len(retired):,} retired", "/", view="retired", group=group)] if retired else []


def _group_selector(all_vehicles: list[VehicleOverview], group: str | None) -> list[Component]:
    groups = sorted({vehicle.group for vehicle in all_vehicles if vehicle.group})
    if not groups:
        return []
    selector = dmc.Select(
        id="group", data=groups, value=group, placeholder="All groups", clearable=True, **aria(label="Group")
    )
    return [spacer(), selector]


# The headline figures


def _headline_cards(
    vehicles: list[VehicleOverview],
    alerts_by_vehicle: dict[str, list[Alert]],
    due_vehicles: list[VehicleOverview],
) -> Component:
    ids_needing_action = alerts_by_vehicle.keys() | {vehicle.id for vehicle in due_vehicles}
    need_action = Fact(
        label="Need action",
        value=f"{len(ids_needing_action):,}",
        detail=f"of {len(vehicles):,} vehicles",
        method="A standing warning or critical alert, or an end of life within a year.",
    )
    return cards(
        [need_action, _median_soh(vehicles), _packs_due(vehicles, due_vehicles), _newest_data(vehicles)]
    )


def _median_soh(vehicles: list[VehicleOverview]) -> Fact:
    sohs = _known_sohs(vehicles)
    return Fact(
        label="Median SoH",
        value=f"{statistics.median(sohs):.1%}" if sohs else UNKNOWN,
        detail=f"known for {len(sohs):,} of {len(vehicles):,}",
        method=_SOH_HELP,
    )


def _known_sohs(vehicles: list[VehicleOverview]) -> list[float]:
    return [vehicle.soh[0] for vehicle in vehicles if vehicle.soh]


def _packs_due(vehicles: list[VehicleOverview], due_vehicles: list[VehicleOverview]) -> Fact:
    forecast_count = sum(bool(vehicle.end_of_life) for vehicle in vehicles)
    return Fact(
        label="Packs due within a year",
        value=f"{len(due_vehicles):,}" if forecast_count else UNKNOWN,
        detail=f"{forecast_count:,} have a forecast",
        method=_END_OF_LIFE_HELP,
    )


def _newest_data(vehicles: list[VehicleOverview]) -> Fact:
    newest = max((vehicle.data_to for vehicle in vehicles), default=None)
    return Fact(
        label="Newest data",
        value=time_ago(newest) if newest else UNKNOWN,
        detail=f"{newest:%Y-%m-%d %H:%M} UTC" if newest else "",
        method="The last row stored from any vehicle.",
    )


# What needs action


def _needs_action_panel(
    alerts_by_vehicle: dict[str, list[Alert]], due_vehicles: list[VehicleOverview]
) -> Component:
    """List each vehicle once: by its most urgent alert, or else by its end of life."""
    most_urgent_alerts = [alerts[0] for alerts in alerts_by_vehicle.values()]
    due_without_alert = [vehicle for vehicle in due_vehicles if vehicle.id not in alerts_by_vehicle]
    rows = [_alert_row(alert) for alert in most_urgent_alerts[:_MAX_ACTION_ROWS]]
    rows += [_end_of_life_row(vehicle) for vehicle in due_without_alert[: _MAX_ACTION_ROWS - len(rows)]]
    unlisted_count = len(most_urgent_alerts) + len(due_without_alert) - len(rows)
    footnote = [f"And {unlisted_count:,} more: see ", link("all alerts", "/alerts"), ", and the table below."]
    return panel(
        "Needs action",
        table(["Vehicle", "", "What was seen", "What to do"], rows, "Nothing needs action."),
        muted(footnote) if unlisted_count else None,
    )


def _alert_row(alert: Alert) -> list[Component]:
    details = muted(f"{alert.message} Last seen {time_ago(alert.last_time)}.")
    return [
        link(alert.vehicle, "/vehicle", id=alert.vehicle),
        severity_badge(alert.severity),
        [link(alert.title, "/alerts", id=alert.id), details],
        alert.advice.action,
    ]


def _end_of_life_row(vehicle: VehicleOverview) -> list[Component]:
    expected, earliest, latest = (iso_date[: len("YYYY-MM")] for iso_date in vehicle.end_of_life or ())
    return [
        link(vehicle.id, "/vehicle", id=vehicle.id),
        severity_badge(Severity.INFO),
        ["End of life", muted(f"Expected {expected}; 90% interval {earliest} to {latest}.")],
        "Plan a new pack, or a shorter route.",
    ]


# The charts


def _deferred(charts: Component) -> list[Component]:
    """Return a placeholder, and the charts as JSON for assets/vehicle_table.js to put in it.

    Drawing the charts blocks the browser, so it waits until the table of vehicles has been painted.
    """
    return [
        html.Div(id="charts", className="charts-placeholder" if charts else ""),
        dcc.Store(id="deferred-charts", data=to_json_plotly(charts)),
    ]


def _charts(vehicles: list[VehicleOverview], today: date) -> Component:
    sohs = _known_sohs(vehicles)
    if not sohs:
        return None
    return columns(
        panel("Spread of SoH", soh_histogram(sohs), help_text=_SOH_HELP),
        panel("Replacements by quarter", _replacements_chart(vehicles, today), help_text=_END_OF_LIFE_HELP),
        panel("SoH against age", html.Div(_soh_by_age_chart(vehicles)), help_text=_SOH_HELP),
        panel("SoH against distance", html.Div(_soh_by_distance_chart(vehicles)), help_text=_SOH_HELP),
    )


def _replacements_chart(vehicles: list[VehicleOverview], today: date) -> Component:
    forecasts = [vehicle.end_of_life for vehicle in vehicles if vehicle.end_of_life]
    if not forecasts:
        return muted("No pack has enough history for a forecast.")
    expected_dates = [expected for expected, _, _ in forecasts]
    earliest_dates = [earliest for _, earliest, _ in forecasts]
    return replacements_by_quarter(expected_dates, earliest_dates, today)


def _soh_by_age_chart(vehicles: list[VehicleOverview]) -> Component:
    points = [
        SohPoint(vehicle.id, vehicle.age_years, *vehicle.soh)
        for vehicle in vehicles
        if vehicle.soh and vehicle.age_years is not None
    ]
    if not points:
        return muted(["Unknown: give the in-service dates in ", link("Settings", "/settings"), "."])
    return soh_scatter(points, "Years in service")


def _soh_by_distance_chart(vehicles: list[VehicleOverview]) -> Component:
    points = [
        SohPoint(vehicle.id, vehicle.odometer_km, *vehicle.soh)
        for vehicle in vehicles
        if vehicle.soh and vehicle.odometer_km is not None
    ]
    if not points:
        return muted("Unknown: no odometer is reported.")
    return soh_scatter(points, "Odometer, km")
