"""The pieces that pages are built from. Dash shows a string as text, so none of them can carry markup."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, TypeAlias
from urllib.parse import urlencode

import dash_mantine_components as dmc
from dash import dcc, html

from packsight_compute.reports.facts import Fact

Component: TypeAlias = Any
"""A component, a string, None, or a list of those."""
_MARKS = {"critical": "▲", "warning": "◆", "info": "●"}


def href(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


def link(text: Component, path: str, **query: object) -> Component:
    return dcc.Link(text, href=href(path, **query))


def download(text: str, url: str) -> Component:
    return html.A(text, href=url, target="_blank", className="chip")


def tabs(current: str, links: dict[str, str]) -> Component:
    """Each is a URL of its own."""
    chips = [
        dcc.Link(name, href=url, className="chip" + " current" * (name == current))
        for name, url in links.items()
    ]
    return html.Nav(chips, className="row")


def notice(text: Component, colour: str = "yellow") -> Component:
    return dmc.Alert(text, color=colour, className="notice")


def quiet(text: Component) -> Component:
    return html.P(text, className="quiet")


def row(*children: Component) -> Component:
    return html.Div(list(children), className="row")


def columns(*children: Component) -> Component:
    return html.Div(list(children), className="columns")


def hint(method: str) -> Component:
    mark = html.Span("?", className="hint", tabIndex=0, role="note", **aria(label=method))
    return dmc.Tooltip(
        mark, label=method, multiline=True, w=300, events={"hover": True, "focus": True, "touch": True}
    )


def aria(**attributes: str) -> dict[str, Any]:
    return {f"aria-{name}": value for name, value in attributes.items()}


def severity(name: str) -> Component:
    """Told by word and shape as well as colour."""
    return html.Span(f"{_MARKS[name]} {name}", className=f"severity {name}")


def cards(facts: Sequence[Fact]) -> Component:
    def card(fact: Fact) -> Component:
        label = html.Div([fact.label, hint(fact.method)], className="row quiet")
        return html.Div(
            [label, html.Div(fact.value, className="figure"), quiet(fact.detail)], className="panel"
        )

    return html.Div([card(fact) for fact in facts], className="cards")


def panel(title: str, *content: Component, method: str | None = None) -> Component:
    return html.Section([row(html.H2(title), hint(method) if method else None), *content], className="panel")


def table(names: Sequence[str], rows: Sequence[Sequence[Component]], empty: str = "None yet.") -> Component:
    if not rows:
        return quiet(empty)
    head = html.Thead(html.Tr([html.Th(name) for name in names]))
    body = html.Tbody([html.Tr([html.Td(value) for value in own]) for own in rows])
    return html.Div(html.Table([head, body]), className="scrolls")


def page(title: str, beside: Sequence[Component], *children: Component) -> Component:
    """Strings `beside` the title become badges."""
    badges = [html.Span(own, className="badge") if isinstance(own, str) else own for own in beside]
    return html.Div([row(html.H1(title), *badges), *children], className="stack")


def ago(time: datetime) -> str:
    seconds = (datetime.now(UTC) - time.replace(tzinfo=UTC)).total_seconds()
    for unit, length_s in (
        ("years", 365.25 * 86400),
        ("months", 30.4 * 86400),
        ("days", 86400),
        ("hours", 3600),
        ("minutes", 60),
    ):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit} ago"
    return "just now" if seconds > -120 else "ahead of this clock"


def minute(time: datetime | str) -> str:
    return str(time)[:16].replace("T", " ")
