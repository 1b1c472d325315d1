"""The fleet page: what needs doing, then how the fleet stands, then every vehicle."""

import statistics
from collections import defaultdict
from datetime import UTC, datetime, timedelta

import dash_mantine_components as dmc
from dash import dcc, html
from plotly.io.json import to_json_plotly

from packsight_compute.alerts.advice import ADVICE
from packsight_compute.alerts.alert import Alert, AlertState
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.queries.overview import VehicleOverview, fleet_overview
from packsight_compute.reports.facts import Fact
from packsight_compute.reports.formatting import UNKNOWN
from packsight_dashboard.figures import fleet_charts as figures
from packsight_dashboard.framework.callbacks import PageContext
from packsight_dashboard.framework.components import (
    Component,
    ago,
    aria,
    cards,
    columns,
    link,
    page,
    panel,
    quiet,
    severity,
    table,
)
from packsight_dashboard.pages.vehicle_table import vehicle_table
from packsight_models.alert_rules.findings import Severity

_LISTED = 6
_SOH = "State of health: the charge that a pack holds now, over its rated capacity. Bars are 90% intervals."
_DUE = "When each pack is forecast to reach its type's end-of-life SoH."


def layout(visit: PageContext) -> Component:
    everyone, group = fleet_overview(visit.store), visit.text("group") or None
    if not everyone:
        return page("Fleet", [], _how_to_begin())
    briefs = [brief for brief in everyone if group in (None, brief.group)]
    names, alerts = {brief.id for brief in briefs}, defaultdict[str, list[Alert]](list)
    for alert in list_alerts(visit.store):
        if (
            alert.state is not AlertState.RESOLVED
            and alert.severity is not Severity.INFO
            and (not group or alert.vehicle in names)
        ):
            alerts[alert.vehicle].append(alert)
    today = datetime.now(UTC).date()
    soon = str(today + timedelta(days=365))
    due = [brief for brief in briefs if brief.end_of_life and brief.end_of_life[0] <= soon]

    simulated = sum(brief.simulated for brief in briefs)
    beside: list[Component] = [f"{simulated:,} of {len(briefs):,} simulated"] if simulated else []
    if groups := sorted({brief.group for brief in everyone if brief.group}):
        chooser = dmc.Select(
            id="group",
            data=groups,
            value=group,
            placeholder="All groups",
            clearable=True,
            **aria(label="Group"),
        )
        beside += [html.Div(className="grows"), chooser]
    charts = _charts(briefs)
    return page(
        "Fleet",
        beside,
        cards(_facts(briefs, len(alerts.keys() | {brief.id for brief in due}), len(due))),
        panel("Needs action", *_actions(alerts, due)),
        html.Div(id="charts", className="awaited" if charts else ""),
        dcc.Store(id="waiting-charts", data=to_json_plotly(charts)),
        vehicle_table(briefs, alerts, group),
    )


def _how_to_begin() -> Component:
    steps = [
        ["Have a log from a vehicle? ", link("Import a file", "/data"), " with time, current and voltage."],
        ["Want live data? ", link("Enrol a vehicle", "/settings"), ", and start the agent on board."],
        ["Only looking? ", dmc.Code("packsight demo"), " serves a simulated fleet."],
    ]
    return panel("No vehicles yet", *(html.P(step) for step in steps))


def _facts(briefs: list[VehicleOverview], needy: int, due: int) -> list[Fact]:
    known = [brief.soh[0] for brief in briefs if brief.soh]
    forecast = sum(bool(brief.end_of_life) for brief in briefs)
    newest = max((brief.data_to for brief in briefs), default=None)
    return [
        Fact(
            "Need action",
            f"{needy:,}",
            f"of {len(briefs):,} vehicles",
            "A standing warning or critical alert, or an end of life within a year.",
        ),
        Fact(
            "Median SoH",
            f"{statistics.median(known):.1%}" if known else UNKNOWN,
            f"known for {len(known):,} of {len(briefs):,}",
            _SOH,
        ),
        Fact(
            "Packs due within a year",
            f"{due:,}" if forecast else UNKNOWN,
            f"{forecast:,} have a forecast",
            _DUE,
        ),
        Fact(
            "Newest data",
            ago(newest) if newest else UNKNOWN,
            f"{newest:%Y-%m-%d %H:%M} UTC" if newest else "",
            "The last row stored from any vehicle.",
        ),
    ]


def _actions(alerts: dict[str, list[Alert]], due: list[VehicleOverview]) -> list[Component]:
    # They came the most urgent first.
    worst = [own[0] for own in alerts.values()]
    rows = [
        [
            link(alert.vehicle, "/vehicle", id=alert.vehicle),
            severity(alert.severity),
            [
                link(alert.title, "/alerts", id=alert.id),
                quiet(f"{alert.message} Last seen {ago(alert.last_time)}."),
            ],
            ADVICE[alert.kind].action,
        ]
        for alert in worst[:_LISTED]
    ]
    ending = [brief for brief in due if brief.id not in alerts]
    for brief in ending[: _LISTED - len(rows)]:
        when = quiet("Expected {:.7}; 90% interval {:.7} to {:.7}.".format(*brief.end_of_life or ()))
        rows.append(
            [
                link(brief.id, "/vehicle", id=brief.id),
                severity("info"),
                ["End of life", when],
                "Plan a new pack, or a shorter route.",
            ]
        )
    more = len(worst) + len(ending) - len(rows)
    return [
        table(["Vehicle", "", "What was seen", "What to do"], rows, "Nothing needs action."),
        quiet([f"And {more:,} more: see ", link("all alerts", "/alerts"), ", and the table below."])
        if more
        else None,
    ]


def _charts(briefs: list[VehicleOverview]) -> Component:
    if not (known := [brief for brief in briefs if brief.soh]):
        return None
    lives = [brief.end_of_life for brief in briefs if brief.end_of_life]
    ages = [(brief.age_years, brief) for brief in known if brief.age_years is not None]
    distances = [(brief.odometer_km, brief) for brief in known if brief.odometer_km is not None]
    due = (
        figures.replacements(lives, datetime.now(UTC).date())
        if lives
        else quiet("No pack has enough history for a forecast.")
    )
    no_age = quiet(["Unknown: give the in-service dates in ", link("Settings", "/settings"), "."])
    by_age = figures.soh_against(ages, "Years in service") if ages else no_age
    by_distance = (
        figures.soh_against(distances, "Odometer, km")
        if distances
        else quiet("Unknown: no odometer is reported.")
    )
    return columns(
        panel("Spread of SoH", figures.spread([brief.soh[0] for brief in known if brief.soh]), method=_SOH),
        panel("Replacements by quarter", due, method=_DUE),
        panel("SoH against age", html.Div(by_age), method=_SOH),
        panel("SoH against distance", html.Div(by_distance), method=_SOH),
    )
