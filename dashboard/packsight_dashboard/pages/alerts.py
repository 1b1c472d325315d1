"""The Alerts page: the inbox, or one alert with its evidence and notes."""

from datetime import timedelta
from typing import Any

from dash import html

from packsight_compute.alerts.alert import Alert, AlertState
from packsight_compute.alerts.lifecycle import change_alert_state, find_alert, list_alerts
from packsight_compute.auth.callers import CALLER, Role
from packsight_dashboard.figures.evidence_chart import evidence_chart
from packsight_dashboard.framework.actions import action, action_button, is_allowed
from packsight_dashboard.framework.components import (
    ROWS_PER_PAGE,
    Component,
    columns,
    href,
    link,
    muted,
    next_page_link,
    no_wrap,
    page,
    panel,
    row,
    severity_badge,
    table,
    tabs,
)
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.framework.forms import text_field
from packsight_dashboard.framework.polling import polled
from packsight_dashboard.framework.times import format_minute, time_ago

_SIGNALS_MARGIN = timedelta(hours=1)
"""How much the link to an alert's signals shows before and after the alert."""

_STATE_BY_BUTTON = {
    "Acknowledge": AlertState.ACKNOWLEDGED,
    "Resolve": AlertState.RESOLVED,
    "Open again": AlertState.OPEN,
}
_BUTTONS_BY_STATE = {
    AlertState.OPEN: ["Acknowledge", "Resolve"],
    AlertState.ACKNOWLEDGED: ["Resolve"],
    AlertState.RESOLVED: ["Open again"],
}


def layout(context: PageContext) -> Component:
    """Lay out /alerts?id=N for one alert, or /alerts?state=STATE&from=ROW for the inbox."""
    if not context.text("id"):
        return page("Alerts", inbox(context))
    alert, evidence = find_alert(context.store, context.integer("id"))
    return page(
        alert.title,
        _related_links(alert),
        _advice_panel(alert),
        columns(_evidence_panel(alert, evidence), _notes_panel(alert)),
        beside_title=[severity_badge(alert.severity), alert.state.title()],
    )


# The inbox


@polled
def inbox(context: PageContext) -> Component:
    """List the alerts in one state, the most urgent first."""
    state = context.text("state") or AlertState.OPEN
    first_row = context.integer("from")
    all_alerts = list_alerts(context.store)
    alerts = [alert for alert in all_alerts if alert.state == state]
    rows = [_inbox_row(alert) for alert in alerts[first_row : first_row + ROWS_PER_PAGE]]
    listing = [
        table(["", "Vehicle", "What was seen", "Since", "Last seen"], rows, "None."),
        next_page_link("/alerts", first_row, len(alerts), state=state),
    ]
    return [_state_tabs(all_alerts, state), html.Div(listing, className="panel")]


def _state_tabs(alerts: list[Alert], current_state: str) -> Component:
    labels: dict[str, str] = {}
    for state in AlertState:
        count = sum(alert.state is state for alert in alerts)
        labels[state] = f"{state.title()} ({count})"
    urls_by_label = {label: href("/alerts", state=state) for state, label in labels.items()}
    return tabs(labels.get(current_state, ""), urls_by_label)


def _inbox_row(alert: Alert) -> list[Component]:
    return [
        severity_badge(alert.severity),
        no_wrap(link(alert.vehicle, "/vehicle", id=alert.vehicle)),
        [link(alert.title, "/alerts", id=alert.id), muted(alert.message)],
        no_wrap(f"{alert.first_time:%Y-%m-%d}"),
        time_ago(alert.last_time),
    ]


# One alert


def _related_links(alert: Alert) -> Component:
    start = format_minute(alert.first_time - _SIGNALS_MARGIN)
    end = format_minute(alert.last_time + _SIGNALS_MARGIN)
    links = [
        link(alert.vehicle, "/vehicle", id=alert.vehicle),
        "·",
        link("Its signals then", "/signals", id=alert.vehicle, start=start, end=end),
    ]
    if alert.cell:
        links += ["·", link(f"Cell {alert.cell} in its pack", "/pack", id=alert.vehicle, cell=alert.cell)]
    return row(*links)


def _advice_panel(alert: Alert) -> Component:
    advice = alert.advice
    return panel("What to do", html.P(html.B(advice.action)), muted(advice.explanation))


def _evidence_panel(alert: Alert, evidence: dict[str, Any]) -> Component:
    return panel(
        "What was seen",
        html.P(alert.message),
        muted(
            f"First seen {format_minute(alert.first_time)}, and last {format_minute(alert.last_time)} UTC."
        ),
        evidence_chart(evidence) if evidence.get("time_s") else None,
    )


def _notes_panel(alert: Alert) -> Component:
    rows = [
        [format_minute(entry.time), entry.by or "Packsight", entry.state, entry.note] for entry in alert.log
    ]
    return panel("Notes", table(["UTC", "By", "State", "Note"], rows), *_note_form(alert))


def _note_form(alert: Alert) -> list[Component]:
    if not is_allowed(change_alert):
        return []
    state_buttons = [
        action_button(label, change_alert, primary=True, alert=alert.id, move=label)
        for label in _BUTTONS_BY_STATE[alert.state]
    ]
    note_button = action_button("Add the note", change_alert, alert=alert.id)
    return [text_field("note", "A note", my="sm"), row(*state_buttons, note_button)]


@action(Role.OPERATOR)
def change_alert(context: PageContext) -> str:
    """Add a note to an alert, and change its state if the button was one that does."""
    alert_id = context.integer("alert")
    new_state = _STATE_BY_BUTTON.get(context.text("move"))
    with context.audited_change(f"Alert {alert_id}: {new_state or 'a note'}") as store:
        alert = change_alert_state(store, alert_id, new_state, context.text("note"), str(CALLER.get()))
    return f"The alert is {alert.state}." if new_state else "The note is added."
