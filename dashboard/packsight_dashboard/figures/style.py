"""One style for every figure, in light and dark, with colours that colour-blind readers can tell apart."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from dash import dcc

from packsight_dashboard.framework.components import Component

Trace: TypeAlias = dict[str, Any]
# Okabe and Ito's palette, with the blue lightened to show on dark.
BLUE, ORANGE, RED, GREEN, PINK, GREY = "#2288C8", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#8a949e"
GOOD_TO_BAD = [[0, "#4a9fd8"], [0.5, "#e4e6e8"], [1, "#e8702a"]]
_BAND = "rgba(34, 136, 200, 0.2)"
_CLEAR = "rgba(0, 0, 0, 0)"


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    return {"title": {"text": title, "standoff": 8}, "zeroline": False, "automargin": True} | more


def graph(
    traces: Sequence[Trace], x: Trace, y: Trace, height: int = 280, name: str | None = None, **layout: Any
) -> Component:
    usual = {
        "xaxis": x,
        "yaxis": y,
        "margin": {"l": 50, "r": 14, "t": 10, "b": 30},
        "legend": {"orientation": "h", "y": 1.0, "yanchor": "bottom"},
        "font": {"family": "system-ui, sans-serif"},
        "hoverlabel": {"bgcolor": "#20242a"},
        "paper_bgcolor": _CLEAR,
        "plot_bgcolor": _CLEAR,
    }
    figure: Any = {"data": list(traces), "layout": usual | layout}
    named: dict[str, Any] = {"id": name} if name else {}
    return dcc.Graph(figure=figure, config={"displayModeBar": False}, style={"height": height}, **named)


def line(
    x: Sequence[Any], y: Sequence[Any], name: str, colour: str = BLUE, dash: str = "solid", width: float = 2
) -> Trace:
    style = {"color": colour, "dash": dash, "width": width}
    return {"x": list(x), "y": list(y), "name": name, "mode": "lines", "line": style, "yhoverformat": ".4~r"}


def band(x: Sequence[Any], low: Sequence[float | None], high: Sequence[float | None]) -> Trace:
    """A closed shape for each unbroken run, so that gaps stay empty."""
    outline: list[tuple[Any, float | None]] = []
    first = 0
    for end in [k for k, value in enumerate(low) if value is None] + [len(low)]:
        if run := range(first, end):
            outline += [
                *((x[k], high[k]) for k in run),
                *((x[k], low[k]) for k in reversed(run)),
                (None, None),
            ]
        first = end + 1
    shape = {"x": [point[0] for point in outline], "y": [point[1] for point in outline]}
    return shape | {
        "name": "90% interval",
        "fill": "toself",
        "fillcolor": _BAND,
        "mode": "none",
        "hoverinfo": "skip",
    }
