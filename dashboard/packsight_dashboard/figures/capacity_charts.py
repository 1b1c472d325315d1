"""Charts of one vehicle's capacity over time: as SoH in percent, or in Ah if it has no baseline for that."""

from datetime import datetime
from typing import NamedTuple

from packsight_compute.queries.health import VehicleHealth
from packsight_compute.results.schema import (
    CapacityPoint,
    ChargeRecord,
    EndOfLife,
    VehicleDetail,
    WarrantyRisk,
)
from packsight_dashboard.figures.style import (
    BLUE,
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


class _MarkerStyle(NamedTuple):
    legend: str
    colour: str
    symbol: str
    size_px: int = 5


_MARKERS_BY_METHOD = {
    "voltage": _MarkerStyle("A charge, by voltage", GREY, "circle"),
    "bms_count": _MarkerStyle("A count, by the BMS's SoC", ORANGE, "diamond"),
    "network": _MarkerStyle("A charge, by the network", GREEN, "triangle-up"),
    "lssvm": _MarkerStyle("A charge, by LS-SVM", PINK, "square"),
    "anchors": _MarkerStyle("A count from empty to full", BLUE, "hexagon", size_px=8),
    "peers": _MarkerStyle("A charge, against its peers", BLUE, "triangle-down"),
    "workshop": _MarkerStyle("A workshop test", RED, "star", size_px=12),
}


def capacity_history(health: VehicleHealth, detail: VehicleDetail) -> Component:
    """Draw the estimated capacity and its interval, over the single charges that it was fused from."""
    baseline_ah = health.baseline_ah
    traces = _charge_markers(detail.charges, baseline_ah) + _history_traces(detail.history, baseline_ah)
    return _capacity_graph(traces, baseline_ah)


def capacity_forecast(health: VehicleHealth, detail: VehicleDetail) -> Component:
    """Draw the estimated capacity, continued to its forecast end of life, with the warranty's floor."""
    baseline_ah = health.baseline_ah
    traces = _history_traces(detail.history, baseline_ah)
    if detail.history and health.forecast.life:
        traces += _forecast_traces(detail.history[-1], health.forecast.life, baseline_ah)
        if health.forecast.warranty:
            traces.append(_warranty_floor(detail.history[0].time, health.forecast.warranty))
    return _capacity_graph(traces, baseline_ah)


def _capacity_graph(traces: list[Trace], baseline_ah: float | None) -> Component:
    return graph(traces, axis(), axis("SoH, %" if baseline_ah else "Ah"), height_px=320, showlegend=True)


def _axis_units_per_ah(baseline_ah: float | None) -> float:
    return 100 / baseline_ah if baseline_ah else 1.0


def _history_traces(history: list[CapacityPoint], baseline_ah: float | None) -> list[Trace]:
    if not history:
        return []
    scale = _axis_units_per_ah(baseline_ah)
    times = [point.time for point in history]
    lows = [scale * point.low for point in history]
    highs = [scale * point.high for point in history]
    values = [scale * point.value for point in history]
    return [band(times, lows, highs), line(times, values, "SoH" if baseline_ah else "Capacity")]


def _charge_markers(charges: list[ChargeRecord], baseline_ah: float | None) -> list[Trace]:
    """Return one trace for each method that has a reading. An outlier is drawn as a cross."""
    scale = _axis_units_per_ah(baseline_ah)
    traces = []
    for method, style in _MARKERS_BY_METHOD.items():
        readings = [charge for charge in charges if charge.method == method and charge.pooled]
        if not readings:
            continue
        symbols = ["x" if reading.stray else style.symbol for reading in readings]
        trace = {
            "x": [reading.time for reading in readings],
            "y": [round(scale * reading.capacity_ah, 1) for reading in readings],
            "name": style.legend,
            "mode": "markers",
            "opacity": 0.6,
            "marker": {"color": style.colour, "size": style.size_px, "symbol": symbols},
        }
        traces.append(trace)
    return traces


def _forecast_traces(latest: CapacityPoint, life: EndOfLife, baseline_ah: float | None) -> list[Trace]:
    """Return a dotted line from the latest estimate to the end of life, and a bar for its interval."""
    latest_value = _axis_units_per_ah(baseline_ah) * latest.value
    end_percent = 100 * life.soh
    guide = line([latest.time, life.date], [latest_value, end_percent], "Forecast", dash="dot")
    interval = line(
        [life.earliest, life.latest], [end_percent, end_percent], "End of life, 90% interval", ORANGE, width=5
    )
    return [guide, interval | {"opacity": 0.7}]


def _warranty_floor(start: datetime, risks: list[WarrantyRisk]) -> Trace:
    """Return the promised SoH as steps: each term holds from the end of the one before it."""
    times = []
    floors_percent = []
    for risk in sorted(risks, key=lambda risk: risk.ends):
        floor_percent = 100 * risk.term.soh
        times += [start, risk.ends]
        floors_percent += [floor_percent, floor_percent]
        start = risk.ends
    return line(times, floors_percent, "Warranty floor", RED, dash="dash")
