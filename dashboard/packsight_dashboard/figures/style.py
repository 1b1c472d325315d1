"""One style for every figure, which works in light and dark and for colour-blind readers."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, TypeAlias

from dash import dcc

from packsight_dashboard.framework.components import Component

Trace: TypeAlias = dict[str, Any]
Axis: TypeAlias = dict[str, Any]

# Okabe and Ito's palette, with the blue lightened so that it shows on a dark background.
BLUE = "#2288C8"
ORANGE = "#E69F00"
RED = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"

GREY = "#8a949e"
GOOD_TO_BAD = [[0, "#4a9fd8"], [0.5, "#e4e6e8"], [1, "#e8702a"]]
"""A colour scale from blue through grey to orange."""

_BAND_COLOUR = "rgba(34, 136, 200, 0.2)"
_TRANSPARENT = "rgba(0, 0, 0, 0)"


def axis(title: str = "", **options: Any) -> Axis:
    """Return an axis. `options` are further keys of a Plotly axis."""
    return {"title": {"text": title, "standoff": 8}, "zeroline": False, "automargin": True} | options


def graph(
    traces: Sequence[Trace],
    x_axis: Axis,
    y_axis: Axis,
    *,
    height_px: int = 280,
    graph_id: str | None = None,
    **layout: Any,
) -> Component:
    """Return a chart in the dashboard's style.

    Args:
        traces: What to draw.
        x_axis: The horizontal axis.
        y_axis: The vertical axis.
        height_px: The chart's height in pixels.
        graph_id: The component's id, if a callback listens to it.
        **layout: Keys of Plotly's layout, which replace the defaults.
    """
    default_layout = {
        "xaxis": x_axis,
        "yaxis": y_axis,
        "margin": {"l": 50, "r": 14, "t": 10, "b": 30},
        "legend": {"orientation": "h", "y": 1.0, "yanchor": "bottom"},
        "font": {"family": "system-ui, sans-serif"},
        "hoverlabel": {"bgcolor": "#20242a"},
        "paper_bgcolor": _TRANSPARENT,
        "plot_bgcolor": _TRANSPARENT,
    }
    figure: Any = {"data": list(traces), "layout": default_layout | layout}
    # Dash refuses an id of None.
    id_prop: dict[str, Any] = {"id": graph_id} if graph_id else {}
    return dcc.Graph(figure=figure, config={"displayModeBar": False}, style={"height": height_px}, **id_prop)


def line(
    x: Sequence[Any],
    y: Sequence[Any],
    name: str,
    colour: str = BLUE,
    *,
    dash: str = "solid",
    width: float = 2,
    markers: bool = False,
) -> Trace:
    """Return a line, which breaks wherever a value is None."""
    return {
        "x": list(x),
        "y": list(y),
        "name": name,
        "mode": "lines+markers" if markers else "lines",
        "line": {"color": colour, "dash": dash, "width": width},
        "yhoverformat": ".4~r",
    }


def band(
    x: Sequence[Any], low: Sequence[float | None], high: Sequence[float | None], name: str = "90% interval"
) -> Trace:
    """Return a shaded band from `low` to `high`, which is left empty wherever `low` is None."""
    outline_x: list[Any] = []
    outline_y: list[float | None] = []
    for is_gap, run in groupby(range(len(low)), key=lambda index: low[index] is None):
        if is_gap:
            continue
        # Each unbroken run is a shape of its own: along the top, back along the bottom, then a break.
        forward = list(run)
        backward = forward[::-1]
        outline_x += [x[index] for index in forward + backward] + [None]
        outline_y += [high[index] for index in forward] + [low[index] for index in backward] + [None]
    return {
        "x": outline_x,
        "y": outline_y,
        "name": name,
        "fill": "toself",
        "fillcolor": _BAND_COLOUR,
        "mode": "none",
        "hoverinfo": "skip",
    }
