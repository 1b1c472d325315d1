"""Figures of one vehicle's capacity, of its cells, and of an alert's evidence."""

import html
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from packsight_compute.queries.health import VehicleHealth
from packsight_compute.results.schema import VehicleDetail
from packsight_dashboard.figures.style import (
    BLUE,
    GOOD_TO_BAD,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    Trace,
    axis,
    band,
    graph,
    line,
)
from packsight_dashboard.framework.components import Component
from packsight_models.protocol.timestamps import datetime_from_unix

_METHODS = {
    "voltage": ("A charge, by voltage", GREY, "circle"),
    "bms_count": ("A charge, by the BMS's SoC", ORANGE, "diamond"),
    "network": ("A charge, by the network", GREEN, "triangle-up"),
    "lssvm": ("A charge, by LS-SVM", PINK, "square"),
    "workshop": ("A workshop test", RED, "star"),
}


def capacity_history(health: VehicleHealth, detail: VehicleDetail, ahead: bool) -> Component:
    """As SoH where there is a rated capacity. `ahead` shows the forecast in place of the charges."""
    rated_ah = health.vehicle.spec.rated_ah
    scale = 100 / rated_ah if rated_ah else 1.0
    traces = [] if ahead else _charges(detail, scale)
    time = [point.time for point in detail.history]
    low, value, high = (
        [scale * getattr(p, name) for p in detail.history] for name in ("low", "value", "high")
    )
    if time:
        traces += [band(time, low, high), line(time, value, "SoH" if rated_ah else "Capacity")]
    if ahead and time and (life := health.outlook.life):
        floor = 100 * life.soh
        traces.append(line([time[-1], life.date], [value[-1], floor], "Forecast", dash="dot"))
        ends = line([life.earliest, life.latest], [floor] * 2, "End of life, 90% interval", ORANGE, width=5)
        traces.append(ends | {"opacity": 0.7})
        risks = sorted(health.outlook.warranty, key=lambda risk: risk.ends)
        starts = [time[0], *(risk.ends for risk in risks)]
        steps = [
            (at, 100 * r.term.soh) for r, start in zip(risks, starts, strict=False) for at in (start, r.ends)
        ]
        if steps:
            traces.append(
                line([at for at, _ in steps], [soh for _, soh in steps], "Warranty floor", RED, "dash")
            )
    return graph(traces, axis(), axis("SoH, %" if rated_ah else "Ah"), 320, showlegend=True)


def _charges(detail: VehicleDetail, scale: float) -> list[Trace]:
    traces = []
    for method, (name, colour, symbol) in _METHODS.items():
        if own := [charge for charge in detail.charges if charge.method == method and charge.pooled]:
            size = 12 if method == "workshop" else 5
            marker = {"color": colour, "size": size, "symbol": ["x" if c.stray else symbol for c in own]}
            points = {"x": [c.time for c in own], "y": [round(scale * c.capacity_ah, 1) for c in own]}
            traces.append(points | {"name": name, "mode": "markers", "opacity": 0.6, "marker": marker})
    return traces


def cell_heat_map(
    time: Sequence[datetime], rows: list[list[float]], unit: str, reach: float, bad_is_high: bool
) -> Component:
    cells = {
        "type": "heatmap",
        "x": list(time),
        "y": list(range(1, len(rows[0]) + 1)),
        "z": [[round(100 * value, 2) for value in own] for own in zip(*rows, strict=True)],
        "zmin": -reach,
        "zmax": reach,
        "colorscale": GOOD_TO_BAD,
        "reversescale": not bad_is_high,
        "colorbar": {"title": {"text": unit}, "thickness": 12, "outlinewidth": 0},
        "hovertemplate": "Cell %{y}, %{x|%d %b %Y}: %{z}<extra></extra>",
    }
    return graph([cells], axis(), axis("Cell", showgrid=False), 360, "cell-weeks")


def cell_history(time: Sequence[datetime], rows: list[list[float]], number: int, unit: str) -> Component:
    others = [own[: number - 1] + own[number:] or own for own in rows]
    rest = band(time, [100 * min(own) for own in others], [100 * max(own) for own in others])
    own = line(time, [100 * own[number - 1] for own in rows], f"Cell {number}", RED) | {
        "mode": "lines+markers"
    }
    return graph([rest | {"name": "The other cells"}, own], axis(), axis(unit), 300)


def evidence(found: dict[str, Any]) -> Component:
    time = [datetime_from_unix(time_s) for time_s in found["time_s"]]
    traces = [line(time, found["values"], "Seen", BLUE, width=1) | {"mode": "lines+markers"}]
    if found["limit"] is not None:
        traces.append(line([time[0], time[-1]], [found["limit"]] * 2, "Limit", RED, "dash"))
    return graph(traces, axis("UTC"), axis(html.escape(found["label"], quote=False)))
