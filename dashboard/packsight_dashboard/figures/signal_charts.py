"""The chart of raw signals: one subplot above another, on a shared time axis."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from packsight_dashboard.figures.style import BLUE, GREEN, ORANGE, Trace, axis, band, graph, line
from packsight_dashboard.framework.components import Component
from packsight_models.numerics.statistics import Z_90

_Values: TypeAlias = list[float | None]


class SignalLine(NamedTuple):
    """How one signal is drawn. `scale` converts its stored unit to that of its subplot."""

    signal: str
    legend: str
    colour: str
    scale: int = 1


SUBPLOTS = {
    "SoC, %": [
        SignalLine("bms_soc", "BMS", ORANGE, scale=100),
        SignalLine("onboard_soc", "On board", GREEN, scale=100),
        SignalLine("soc", "Packsight", BLUE, scale=100),
    ],
    "Current, A": [SignalLine("current_a", "Current", BLUE)],
    "Voltage, V": [SignalLine("voltage_v", "Voltage", BLUE)],
    "Cells, V": [
        SignalLine("cell_voltage_max_v", "Highest cell", ORANGE),
        SignalLine("cell_voltage_min_v", "Lowest cell", BLUE),
    ],
    "Temperature, °C": [
        SignalLine("temperature_max_c", "Hottest", ORANGE),
        SignalLine("temperature_c", "Temperature", GREEN),
        SignalLine("temperature_min_c", "Coldest", BLUE),
    ],
}
"""The lines of each subplot, by the title of its vertical axis, from top to bottom."""

_SUBPLOT_HEIGHT_PX = 160
_MARGINS_HEIGHT_PX = 110
_PLOTTED_SHARE = 0.86
"""The share of a subplot's height that its lines take. The rest holds the legend of the next one down."""


@dataclass(frozen=True)
class _Envelope:
    """A signal's minimum and maximum in each time bucket, with a None at each gap in the log."""

    low: _Values
    high: _Values


def signals_chart(series: dict[str, Any], start: str, end: str) -> Component:
    """Draw each signal that has data in the span.

    Args:
        series: The result of `queries.series.downsampled`: each signal's extremes in each time bucket.
        start: The left end of the time axis, in ISO 8601.
        end: The right end of the time axis.
    """
    subplots = _subplots_with_data(series)
    traces: list[Trace] = []
    subplot_layout: dict[str, Any] = {}
    for index, (title, lines) in enumerate(subplots.items()):
        # Plotly names the axes yaxis, yaxis2, yaxis3 and so on, and the legends likewise.
        suffix = str(index + 1) if index else ""
        top = 1 - index / len(subplots)
        bottom = top - _PLOTTED_SHARE / len(subplots)
        subplot_layout[f"yaxis{suffix}"] = axis(title, domain=[bottom, top], fixedrange=True)
        subplot_layout[f"legend{suffix}"] = {"orientation": "h", "y": top - 0.01, "yanchor": "bottom"}
        placement = {
            "yaxis": f"y{suffix}",
            "legend": f"legend{suffix}",
            "showlegend": len(SUBPLOTS[title]) > 1,
        }
        for signal_line in lines:
            traces += [trace | placement for trace in _signal_traces(series, signal_line)]
    return graph(
        traces,
        x_axis=axis("UTC", type="date", range=[start, end], anchor="free", position=0),
        y_axis={},
        height_px=_MARGINS_HEIGHT_PX + _SUBPLOT_HEIGHT_PX * len(subplots),
        graph_id="signals",
        margin={"l": 60, "r": 14, "t": 30, "b": 60},
        showlegend=True,
        **subplot_layout,
    )


def _subplots_with_data(series: dict[str, Any]) -> dict[str, list[SignalLine]]:
    subplots = {}
    for title, lines in SUBPLOTS.items():
        lines_with_data = [signal_line for signal_line in lines if _has_data(series, signal_line.signal)]
        if lines_with_data:
            subplots[title] = lines_with_data
    return subplots


def _has_data(series: dict[str, Any], signal: str) -> bool:
    extremes = series["signals"].get(signal)
    return extremes is not None and any(value is not None for value in extremes["min"])


def _signal_traces(series: dict[str, Any], signal_line: SignalLine) -> list[Trace]:
    """Return a signal's line. Packsight's own SoC also has the band of its interval, underneath."""
    times_ms = _break_at_gaps(series, [1000 * time_s for time_s in series["time"]])
    envelope = _envelope(series, signal_line.signal, signal_line.scale)
    traces = [_envelope_line(times_ms, envelope, signal_line)]
    if signal_line.signal == "soc" and _has_data(series, "soc_std"):
        soc_std = _envelope(series, "soc_std").high
        lows = _shift_soc(envelope.low, soc_std, -Z_90)
        highs = _shift_soc(envelope.high, soc_std, Z_90)
        traces.insert(0, band(times_ms, lows, highs))
    return traces


def _envelope(series: dict[str, Any], signal: str, scale: int = 1) -> _Envelope:
    def scaled(values: _Values) -> _Values:
        return _break_at_gaps(series, [None if value is None else scale * value for value in values])

    extremes = series["signals"][signal]
    return _Envelope(low=scaled(extremes["min"]), high=scaled(extremes["max"]))


def _break_at_gaps(series: dict[str, Any], values: _Values) -> _Values:
    """Insert a None before each bucket that follows a gap in the log, where Plotly then breaks the line."""
    broken: _Values = []
    for follows_gap, value in zip(series["gap"], values, strict=True):
        if follows_gap:
            broken.append(None)
        broken.append(value)
    return broken


def _envelope_line(times_ms: _Values, envelope: _Envelope, signal_line: SignalLine) -> Trace:
    """Return a line through both the minimum and the maximum of each bucket, so that no spike is lost."""
    x: _Values = []
    y: _Values = []
    for time_ms, low, high in zip(times_ms, envelope.low, envelope.high, strict=True):
        x += [time_ms, time_ms]
        y += [low, high]
    return line(x, y, signal_line.legend, signal_line.colour, width=1.3)


def _shift_soc(soc_percent: _Values, soc_std: _Values, std_count: float) -> _Values:
    """Move each SoC by `std_count` standard deviations (given as fractions), within 0 to 100%."""
    shifted: _Values = []
    for percent, std in zip(soc_percent, soc_std, strict=True):
        if percent is None or std is None:
            shifted.append(None)
        else:
            shifted.append(min(max(percent + 100 * std_count * std, 0), 100))
    return shifted
