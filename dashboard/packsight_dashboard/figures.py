"""Plotly figures, in one style and with colours that colour-blind readers can tell apart."""

import html

import numpy as np
import plotly.graph_objects as go

from packsight_compute.health import VehicleHealth
from packsight_compute.results import Cell, Detail
from packsight_compute.series import SocLines
from packsight_compute.wording import percent

# Okabe and Ito's palette.
_BLUE, _ORANGE, _RED, _GREY = "#0072B2", "#E69F00", "#D55E00", "#999999"
_BAND = "rgba(0, 114, 178, 0.18)"
_METHODS = {
    "voltage": ("A charge, by voltage", _BLUE),
    "bms_count": ("A charge, by the BMS's SoC", _ORANGE),
    "network": ("A charge, by the network", "#009E73"),
    "lssvm": ("A charge, by LS-SVM", "#CC79A7"),
    "workshop": ("A workshop test", _RED),
}


def fleet_soh(vehicles: list[VehicleHealth]) -> go.Figure:
    known = [(health, soh) for health in vehicles if (soh := health.soh)]
    # Plotly reads some HTML in labels, and a vehicle's id must stay text.
    names = [html.escape(health.vehicle.id, quote=False) for health, _ in known]
    marks = go.Scatter(
        x=names,
        y=[100 * soh.value for _, soh in known],
        error_y={
            "array": [100 * (soh.high - soh.value) for _, soh in known],
            "arrayminus": [100 * (soh.value - soh.low) for _, soh in known],
            "width": 0,
        },
        text=[percent(soh) for _, soh in known],
        hovertemplate="%{x}: %{text}%<extra></extra>",
        mode="markers",
        marker={"color": _BLUE, "size": 8},
    )
    return _styled([marks], "SoH, %").update_xaxes(type="category").update_layout(showlegend=False)


def capacity_history(detail: Detail) -> go.Figure:
    traces = []
    for method, (name, colour) in _METHODS.items():
        if charges := [charge for charge in detail.charges if charge.method == method and charge.pooled]:
            traces.append(
                go.Scatter(
                    x=[charge.time for charge in charges],
                    y=[charge.capacity_ah for charge in charges],
                    name=name,
                    mode="markers",
                    opacity=0.5,
                    marker={
                        "color": colour,
                        "size": 5,
                        "symbol": ["x" if c.stray else "circle" for c in charges],
                    },
                )
            )
    if detail.history:
        time, low, value, high = (
            np.array([getattr(point, name) for point in detail.history])
            for name in ("time", "low", "value", "high")
        )
        traces += _with_band(time, low, value, high, "Capacity")
    return _styled(traces, "Ah")


def soc_lines(lines: SocLines) -> go.Figure:
    bms = go.Scatter(
        x=lines.time, y=100 * lines.bms, name="BMS", mode="lines", line={"color": _ORANGE, "width": 1.5}
    )
    ours = _with_band(lines.time, 100 * lines.low, 100 * lines.soc, 100 * lines.high, "Packsight")
    return _styled([*ours, bms], "SoC, %").update_yaxes(range=[-2, 102]).update_xaxes(title="UTC")


def cell_deviations(cells: list[Cell], outlying: list[int]) -> go.Figure:
    bars = go.Bar(
        x=[cell.number for cell in cells],
        y=[cell.deviation_mv for cell in cells],
        marker_color=[_RED if cell.number in outlying else _GREY for cell in cells],
        hovertemplate="Cell %{x}: %{y:.1f} mV<extra></extra>",
    )
    return (
        _styled([bars], "mV from the median cell").update_xaxes(title="Cell").update_layout(showlegend=False)
    )


def _with_band(
    time: np.ndarray, low: np.ndarray, value: np.ndarray, high: np.ndarray, name: str
) -> list[go.Scatter]:
    """A line and its interval. The band is a closed shape for each unbroken run, so that gaps stay empty."""
    known = np.flatnonzero(np.isfinite(value))
    x: list[object] = []
    y: list[float | None] = []
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        x += [*time[run].tolist(), *time[run[::-1]].tolist(), None]
        y += [*high[run].tolist(), *low[run[::-1]].tolist(), None]
    return [
        go.Scatter(
            x=x, y=y, name="90% interval", fill="toself", fillcolor=_BAND, mode="none", hoverinfo="skip"
        ),
        go.Scatter(x=time, y=value, name=name, mode="lines", line={"color": _BLUE, "width": 2}),
    ]


def _styled(traces: list[go.Scatter], y_title: str) -> go.Figure:
    return go.Figure(traces).update_layout(
        template="plotly_white",
        height=320,
        margin={"l": 60, "r": 10, "t": 10, "b": 40},
        yaxis={"title": y_title, "hoverformat": ".1f"},
        legend={"orientation": "h", "y": 1.0, "yanchor": "bottom"},
        font={"family": "system-ui, sans-serif"},
    )
