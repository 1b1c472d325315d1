"""Charts of a whole fleet."""

import html
import math
from collections import Counter
from datetime import date
from typing import NamedTuple

from packsight_dashboard.figures.style import BLUE, GREY, ORANGE, Axis, Trace, axis, graph
from packsight_dashboard.framework.components import Component, muted

_HEIGHT_PX = 240

_MAX_SCATTER_POINTS = 400
"""Larger fleets are thinned to about this many points, so that the chart draws quickly. Set by judgement."""

_FORECAST_QUARTERS = 20
"""The chart of replacements looks five years ahead."""

_MIN_COUNT_FOR_AUTO_TICKS = 6
"""Below this count, Plotly may put ticks at fractions of a vehicle."""


class SohPoint(NamedTuple):
    """One vehicle in a scatter chart. The SoH and the ends of its 90% interval are fractions."""

    vehicle_id: str
    x: float
    soh: float
    soh_low: float
    soh_high: float


def soh_histogram(sohs: list[float]) -> Component:
    """Draw how many vehicles fall in each whole percent of SoH."""
    counts = Counter(math.floor(100 * soh) for soh in sohs)
    bars = {
        "type": "bar",
        "x": [percent + 0.5 for percent in counts],
        "y": list(counts.values()),
        "width": 0.9,
        "customdata": [f"{percent} to {percent + 1}%" for percent in counts],
        "hovertemplate": "%{customdata}: %{y}<extra></extra>",
        "marker": {"color": BLUE},
    }
    return graph([bars], axis("SoH, %"), _count_axis("Vehicles", max(counts.values())), height_px=_HEIGHT_PX)


def soh_scatter(points: list[SohPoint], x_title: str) -> Component:
    """Draw SoH, with its interval, against age or distance.

    Args:
        points: The vehicles, lowest SoH first. Of a large fleet, the lowest are all drawn and the rest are
            sampled.
        x_title: The title of the horizontal axis.
    """
    lowest_count = _MAX_SCATTER_POINTS // 2
    drawn_points = points
    if len(points) > _MAX_SCATTER_POINTS:
        stride = len(points) // lowest_count
        drawn_points = points[:lowest_count] + points[lowest_count::stride]
    chart = graph([_soh_markers(drawn_points)], axis(x_title), axis("SoH, %"), height_px=_HEIGHT_PX)
    if len(drawn_points) == len(points):
        return chart
    return [chart, muted(f"The lowest {lowest_count}, and a sample of the rest.")]


def _soh_markers(points: list[SohPoint]) -> Trace:
    return {
        "x": [point.x for point in points],
        "y": [100 * point.soh for point in points],
        "error_y": {
            "array": [100 * point.soh_high - 100 * point.soh for point in points],
            "arrayminus": [100 * point.soh - 100 * point.soh_low for point in points],
            "width": 0,
            "thickness": 1,
            "color": GREY,
        },
        # Plotly reads some HTML in labels, and a vehicle's id must stay text.
        "text": [html.escape(point.vehicle_id, quote=False) for point in points],
        "hovertemplate": "%{text}: %{y:.1f}%<extra></extra>",
        "mode": "markers",
        "marker": {"color": BLUE, "size": 7},
    }


def replacements_by_quarter(expected_dates: list[str], earliest_dates: list[str], today: date) -> Component:
    """Draw how many packs reach their end of life in each coming quarter.

    Args:
        expected_dates: Each pack's forecast end of life, as an ISO date.
        earliest_dates: The early end of each forecast's 90% interval, as an ISO date.
        today: A day of the first quarter shown. Packs that are overdue count in that quarter.
    """
    first_quarter = _quarter_number(today)
    quarters = range(first_quarter, first_quarter + _FORECAST_QUARTERS)
    expected = _quarter_bars("Expected", BLUE, expected_dates, quarters)
    earliest = _quarter_bars("If each came at its earliest", ORANGE, earliest_dates, quarters)
    y_axis = _count_axis("Packs", max(expected["y"] + earliest["y"]))
    return graph([expected, earliest], axis(dtick=4), y_axis, height_px=_HEIGHT_PX)


def _quarter_bars(name: str, colour: str, iso_dates: list[str], quarters: range) -> Trace:
    counts = Counter(max(_quarter_number(date.fromisoformat(day)), quarters.start) for day in iso_dates)
    return {
        "type": "bar",
        "x": [f"Q{quarter % 4 + 1} {quarter // 4}" for quarter in quarters],
        "y": [counts[quarter] for quarter in quarters],
        "name": name,
        "marker": {"color": colour},
    }


def _quarter_number(day: date) -> int:
    """Return the number of whole quarters from the start of year 0 to this day."""
    return 4 * day.year + (day.month - 1) // 3


def _count_axis(title: str, max_count: int) -> Axis:
    return axis(title, dtick=1) if max_count < _MIN_COUNT_FOR_AUTO_TICKS else axis(title)
