"""The building blocks of a page's layout.

Dash shows every string as text, so none of these can carry markup from a user. Their class names are styled
in assets/style.css.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias
from urllib.parse import urlencode

import dash_mantine_components as dmc
from dash import dcc, html

from packsight_compute.reports.facts import Fact

Component: TypeAlias = Any
"""A Dash component, a string, None, or a list of those."""

ROWS_PER_PAGE = 50
"""How many rows a long list shows at a time."""

_SEVERITY_SYMBOLS = {"critical": "▲", "warning": "◆", "info": "●"}


def aria(**attributes: str) -> dict[str, Any]:
    """Return ARIA attributes as keyword arguments for a component: `label` becomes `aria-label`."""
    return {f"aria-{name}": value for name, value in attributes.items()}


# Links


def href(path: str, **query: object) -> str:
    """Return a path with its query, leaving out parameters that are None or empty."""
    parameters = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(parameters)}" if parameters else path


def link(text: Component, path: str, **query: object) -> Component:
    """Return a link to a page of the dashboard, which opens without a reload."""
    return dcc.Link(text, href=href(path, **query))


def download_link(text: str, url: str) -> Component:
    """Return a link to a document of the API, which opens in a new tab."""
    return html.A(text, href=url, target="_blank", className="chip")


def next_page_link(path: str, first_row: int, total_rows: int, **query: object) -> Component:
    """Return a link to the rows after the page that starts at `first_row`, or None if there are no more."""
    next_row = first_row + ROWS_PER_PAGE
    if next_row >= total_rows:
        return None
    return link("The next ones", path, **query, **{"from": next_row})


def tabs(current_label: str, urls_by_label: Mapping[str, str]) -> Component:
    """Return a row of tabs. Each is a link, so every view has its own URL."""
    chips = [
        dcc.Link(label, href=url, className="chip current" if label == current_label else "chip")
        for label, url in urls_by_label.items()
    ]
    return html.Nav(chips, className="row")


# Text


def notice(text: Component, colour: str = "yellow") -> Component:
    """Return a message in a coloured box."""
    return dmc.Alert(text, color=colour, className="notice")


def muted(text: Component) -> Component:
    """Return a paragraph of small grey text."""
    return html.P(text, className="muted")


def no_wrap(text: Component) -> Component:
    """Return text that is never broken across lines."""
    return html.Span(text, className="no-wrap")


def help_tooltip(help_text: str) -> Component:
    """Return a question mark that shows its text on hover, on keyboard focus and on touch."""
    mark = html.Span("?", className="hint", tabIndex=0, role="note", **aria(label=help_text))
    events = {"hover": True, "focus": True, "touch": True}
    return dmc.Tooltip(mark, label=help_text, multiline=True, w=300, events=events)


def severity_badge(severity: str) -> Component:
    """Return a badge that shows a severity by word and shape, so that it does not depend on colour."""
    return html.Span(f"{_SEVERITY_SYMBOLS[severity]} {severity}", className=f"severity {severity}")


# Containers


def row(*children: Component) -> Component:
    """Put components side by side, each at its own width."""
    return html.Div(list(children), className="row")


def spacer() -> Component:
    """Return a gap that pushes what follows it in a row to the right."""
    return html.Div(className="grows")


def columns(*children: Component) -> Component:
    """Put components in columns of equal width, which stack on a narrow screen."""
    return html.Div(list(children), className="columns")


def cards(facts: Sequence[Fact]) -> Component:
    """Return a row of cards, each with one headline figure."""
    return html.Div([_card(fact) for fact in facts], className="cards")


def _card(fact: Fact) -> Component:
    label = html.Div([fact.label, help_tooltip(fact.method)], className="row muted")
    value = html.Div(fact.value, className="figure")
    return html.Div([label, value, muted(fact.detail)], className="panel")


def panel(title: str, *content: Component, help_text: str | None = None) -> Component:
    """Return a titled section of a page. `help_text` goes behind a question mark beside the title."""
    heading = row(html.H2(title), help_tooltip(help_text) if help_text else None)
    return html.Section([heading, *content], className="panel")


def table(
    headers: Sequence[str], rows: Sequence[Sequence[Component]], empty_text: str = "None yet."
) -> Component:
    """Return a plain table, or `empty_text` if it has no rows."""
    if not rows:
        return muted(empty_text)
    head = html.Thead(html.Tr([html.Th(header) for header in headers]))
    body = html.Tbody([html.Tr([html.Td(cell) for cell in cells]) for cells in rows])
    return html.Div(html.Table([head, body]), className="scrolls")


def page(title: str, *sections: Component, beside_title: Sequence[Component] = ()) -> Component:
    """Return a whole page: its title, then its sections. Strings in `beside_title` become badges."""
    extras = [html.Span(item, className="badge") if isinstance(item, str) else item for item in beside_title]
    return html.Div([row(html.H1(title), *extras), *sections], className="stack")
