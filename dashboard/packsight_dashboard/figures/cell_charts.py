"""Charts of a pack's cells over time.

Each takes `weekly_values`: a row for each week, with every cell's difference from the median cell as a
fraction. The charts show those differences times 100.
"""

from collections.abc import Sequence
from datetime import datetime

from packsight_dashboard.figures.style import GOOD_TO_BAD, RED, axis, band, graph, line
from packsight_dashboard.framework.components import Component


def cell_heat_map(
    times: Sequence[datetime],
    weekly_values: list[list[float]],
    unit: str,
    colour_limit: float,
    high_is_bad: bool,
) -> Component:
    """Draw every cell over time. A click on a row opens that cell.

    Args:
        times: The time of each week.
        weekly_values: Fractions, shaped (weeks, cells).
        unit: The title of the colour bar.
        colour_limit: The colours span this much on either side of zero, in `unit`.
        high_is_bad: Whether high values take the colour that means worse.
    """
    values_by_cell = list(zip(*weekly_values, strict=True))
    heat_map = {
        "type": "heatmap",
        "x": list(times),
        "y": list(range(1, len(values_by_cell) + 1)),
        "z": [[round(100 * value, 2) for value in cell_values] for cell_values in values_by_cell],
        "zmin": -colour_limit,
        "zmax": colour_limit,
        "colorscale": GOOD_TO_BAD,
        "reversescale": not high_is_bad,
        "colorbar": {"title": {"text": unit}, "thickness": 12, "outlinewidth": 0},
        "hovertemplate": "Cell %{y}, %{x|%d %b %Y}: %{z}<extra></extra>",
    }
    return graph([heat_map], axis(), axis("Cell", showgrid=False), height_px=360, graph_id="cell-weeks")


def cell_history(
    times: Sequence[datetime], weekly_values: list[list[float]], cell_number: int, y_title: str
) -> Component:
    """Draw one cell, counted from 1, over a band that holds all the other cells."""
    index = cell_number - 1
    # A pack of one cell has no others, and its band collapses on to the cell itself.
    other_cells = [week[:index] + week[index + 1 :] or week for week in weekly_values]
    lows = [100 * min(week) for week in other_cells]
    highs = [100 * max(week) for week in other_cells]
    cell_values = [100 * week[index] for week in weekly_values]
    traces = [
        band(times, lows, highs, "The other cells"),
        line(times, cell_values, f"Cell {cell_number}", RED, markers=True),
    ]
    return graph(traces, axis(), axis(y_title), height_px=300)
