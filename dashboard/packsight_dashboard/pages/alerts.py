"""The alerts' inbox, and one alert with its evidence."""

from datetime import timedelta

from dash import html

from packsight_compute.alerts.advice import ADVICE
from packsight_compute.alerts.alert import Alert, AlertState
from packsight_compute.alerts.lifecycle import change_alert_state, find_alert, list_alerts
from packsight_compute.auth.callers import CALLER, Role
from packsight_dashboard.figures.history import evidence
from packsight_dashboard.framework.callbacks import PageContext, action, allowed, button, field, refreshing
from packsight_dashboard.framework.components import (
    Component,
    ago,
    columns,
    href,
    link,
    minute,
    page,
    panel,
    quiet,
    row,
    severity,
    table,
    tabs,
)

_A_PAGE = 50
_MOVES = {
    "Acknowledge": AlertState.ACKNOWLEDGED,
    "Resolve": AlertState.RESOLVED,
    "Open again": AlertState.OPEN,
}


def layout(visit: PageContext) -> Component:
    return _one(visit) if visit.text("id") else page("Alerts", [], inbox(visit))


@refreshing
def inbox(visit: PageContext) -> Component:
    alerts, shown = list_alerts(visit.store), visit.text("state") or AlertState.OPEN
    names = {state: f"{state.title()} ({sum(a.state is state for a in alerts)})" for state in AlertState}
    chooser = tabs(
        next((name for s, name in names.items() if s == shown), ""),
        {name: href("/alerts", state=s) for s, name in names.items()},
    )
    own, first = sorted((a for a in alerts if a.state == shown), key=lambda a: a.urgency), visit.whole("from")
    rows = [
        [
            severity(alert.severity),
            html.Span(link(alert.vehicle, "/vehicle", id=alert.vehicle), className="whole"),
            [link(alert.title, "/alerts", id=alert.id), quiet(alert.message)],
            html.Span(f"{alert.first_time:%Y-%m-%d}", className="whole"),
            ago(alert.last_time),
        ]
        for alert in own[first : first + _A_PAGE]
    ]
    more = (
        link("The next ones", "/alerts", state=shown, **{"from": first + _A_PAGE})
        if len(own) > first + _A_PAGE
        else None
    )
    listed = table(["", "Vehicle", "What was seen", "Since", "Last seen"], rows, "None.")
    return [chooser, html.Div([listed, more], className="panel")]


@action(Role.OPERATOR)
def change_alert(visit: PageContext) -> str:
    state = _MOVES.get(visit.text("move"))
    with visit.change(f"Alert {visit.whole('alert')}: {state or 'a note'}") as store:
        alert = change_alert_state(store, visit.whole("alert"), state, visit.text("note"), str(CALLER.get()))
    return f"The alert is {alert.state}." if state else "The note is added."


def _one(visit: PageContext) -> Component:
    alert, found = find_alert(visit.store, visit.whole("id"))
    advice, margin = ADVICE[alert.kind], timedelta(hours=1)
    span = {"start": minute(alert.first_time - margin), "end": minute(alert.last_time + margin)}
    links = [
        link(alert.vehicle, "/vehicle", id=alert.vehicle),
        "·",
        link("Its signals then", "/signals", id=alert.vehicle, **span),
    ]
    if alert.cell:
        links += ["·", link(f"Cell {alert.cell} in its pack", "/pack", id=alert.vehicle, cell=alert.cell)]
    seen = quiet(f"First seen {minute(alert.first_time)}, and last {minute(alert.last_time)} UTC.")
    drawn = evidence(found) if found.get("time_s") else None
    return page(
        alert.title,
        [severity(alert.severity), alert.state.title()],
        row(*links),
        panel("What to do", html.P(html.B(advice.action)), quiet(advice.explanation)),
        columns(panel("What was seen", html.P(alert.message), seen, drawn), panel("Notes", *_log(alert))),
    )


def _log(alert: Alert) -> list[Component]:
    entries = [[minute(entry.time), entry.by or "Packsight", entry.state, entry.note] for entry in alert.log]
    listed = table(["UTC", "By", "State", "Note"], entries)
    if not allowed(change_alert):
        return [listed]
    moves = (
        ["Open again"]
        if alert.state is AlertState.RESOLVED
        else [n for n, s in _MOVES.items() if s not in (alert.state, AlertState.OPEN)]
    )
    buttons = [button(name, change_alert, True, alert=alert.id, move=name) for name in moves]
    return [
        listed,
        field("note", "A note", my="sm"),
        row(*buttons, button("Add the note", change_alert, alert=alert.id)),
    ]
