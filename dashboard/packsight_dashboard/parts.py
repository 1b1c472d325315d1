"""The pieces that pages are built from."""

from urllib.parse import urlencode

import dash_mantine_components as dmc
import plotly.graph_objects as go
from dash import dcc
from dash.development.base_component import Component

GRAPH_CONFIG: dcc.Graph.Config = {"displayModeBar": False}


def vehicle_href(vehicle_id: str) -> str:
    return "/vehicle?" + urlencode({"id": vehicle_id})


def notice(text: str) -> Component:
    alert: Component = dmc.Alert(text, color="yellow")
    return alert


def figure_card(label: str, value: str, caption: str) -> Component:
    lines = [
        dmc.Text(label, size="sm", c="gray.7"),
        dmc.Text(value, fz=26, fw=650),
        dmc.Text(caption, size="xs", c="gray.7"),
    ]
    card: Component = dmc.Paper(lines, p="md", withBorder=True)
    return card


def cards(*children: Component) -> Component:
    grid: Component = dmc.SimpleGrid(list(children), cols={"base": 2, "md": len(children)})
    return grid


def panel(title: str, caption: str, content: Component | go.Figure) -> Component:
    if isinstance(content, go.Figure):
        content = dcc.Graph(figure=content, config=GRAPH_CONFIG)
    heading = [dmc.Title(title, order=2, size="h4"), dmc.Text(caption, size="sm", c="gray.7", mb="xs")]
    paper: Component = dmc.Paper([*heading, content], p="md", withBorder=True)
    return paper


def page(title: str, badges: list[str], *children: Component) -> Component:
    heading = [
        dmc.Title(title, order=1, size="h2"),
        *(dmc.Badge(b, variant="light", tt="none") for b in badges),
    ]
    stack: Component = dmc.Stack([dmc.Group(heading), *children])
    return stack
