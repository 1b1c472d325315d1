"""Figures of a whole fleet."""

import html
import math
from collections import Counter
from datetime import date

from packsight_compute.queries.overview import VehicleOverview
from packsight_dashboard.figures.style import BLUE, GREY, ORANGE, axis, graph
from packsight_dashboard.framework.components import Component, quiet

_MOST_POINTS, _QUARTERS = 400, 20


def spread(sohs: list[float]) -> Component:
    counts = Counter(math.floor(100 * soh) for soh in sohs)
    bars = {
        "type": "bar",
        "x": [low + 0.5 for low in counts],
        "y": list(counts.values()),
        "width": 0.9,
        "customdata": [f"{low} to {low + 1}%" for low in counts],
        "hovertemplate": "%{customdata}: %{y}<extra></extra>",
        "marker": {"color": BLUE},
    }
    return graph([bars], axis("SoH, %"), axis("Vehicles", **_whole(max(counts.values()))), 240)


def soh_against(points: list[tuple[float, VehicleOverview]], title: str) -> Component:
    """`points` come lowest SoH first."""
    half = _MOST_POINTS // 2
    shown = points if len(points) <= _MOST_POINTS else points[:half] + points[half :: len(points) // half]
    sohs = [[100 * share for share in brief.soh or ()] for _, brief in shown]
    marks = {
        "x": [x for x, _ in shown],
        "y": [value for value, _, _ in sohs],
        "error_y": {
            "array": [high - value for value, _, high in sohs],
            "arrayminus": [value - low for value, low, _ in sohs],
            "width": 0,
            "thickness": 1,
            "color": GREY,
        },
        # Plotly reads some HTML in labels, and a vehicle's id must stay text.
        "text": [html.escape(brief.id, quote=False) for _, brief in shown],
        "hovertemplate": "%{text}: %{y:.1f}%<extra></extra>",
        "mode": "markers",
        "marker": {"color": BLUE, "size": 7},
    }
    drawn = graph([marks], axis(title), axis("SoH, %"), 240)
    return (
        [drawn, quiet(f"The lowest {half}, and a sample of the rest.")] if len(shown) < len(points) else drawn
    )


def replacements(lives: list[tuple[str, ...]], today: date) -> Component:
    """Those that are overdue count in this quarter."""
    now = 4 * today.year + (today.month - 1) // 3
    quarters, traces, most = range(now, now + _QUARTERS), [], 1
    for name, which, colour in (("Expected", 0, BLUE), ("If each came at its earliest", 1, ORANGE)):
        counts = Counter[int]()
        for month, count in Counter([life[which][:7] for life in lives]).items():
            counts[max(4 * int(month[:4]) + (int(month[5:]) - 1) // 3, now)] += count
        due = [counts[quarter] for quarter in quarters]
        most = max(most, *due)
        labels = [f"Q{quarter % 4 + 1} {quarter // 4}" for quarter in quarters]
        traces.append({"type": "bar", "x": labels, "y": due, "name": name, "marker": {"color": colour}})
    return graph(traces, axis(dtick=4), axis("Packs", **_whole(most)), 240)


def _whole(most: int) -> dict[str, int]:
    return {"dtick": 1} if most < 6 else {}
