"""Raw signals, one above another on the same time axis."""

from typing import Any

from packsight_dashboard.figures.style import BLUE, GREEN, ORANGE, Trace, axis, band, graph, line
from packsight_dashboard.framework.components import Component
from packsight_models.numerics.statistics import Z_90

ROWS: dict[str, dict[str, tuple[str, str]]] = {
    "SoC, %": {"bms_soc": ("BMS", ORANGE), "onboard_soc": ("On board", GREEN), "soc": ("Packsight", BLUE)},
    "Current, A": {"current_a": ("Current", BLUE)},
    "Voltage, V": {"voltage_v": ("Voltage", BLUE)},
    "Cells, V": {"cell_voltage_max_v": ("Highest cell", ORANGE), "cell_voltage_min_v": ("Lowest cell", BLUE)},
    "Temperature, °C": {
        "temperature_max_c": ("Hottest", ORANGE),
        "temperature_c": ("Temperature", GREEN),
        "temperature_min_c": ("Coldest", BLUE),
    },
}


def stacked(series: dict[str, Any], span: list[str]) -> Component:
    """Each line passes through the least and the greatest value of each step, so that no spike is lost."""
    found = {name: own for name, own in series["signals"].items() if any(v is not None for v in own["min"])}
    rows = {
        title: own for title, lines in ROWS.items() if (own := {n: lines[n] for n in lines if n in found})
    }
    time_ms = _broken(series, [1000 * time_s for time_s in series["time"]])
    traces: list[Trace] = []
    axes: dict[str, Any] = {}
    for number, (title, lines) in enumerate(rows.items(), 1):
        suffix, top = str(number) * (number > 1), 1 - (number - 1) / len(rows)
        axes[f"yaxis{suffix}"] = axis(title, domain=[top - 0.86 / len(rows), top], fixedrange=True)
        axes[f"legend{suffix}"] = {"orientation": "h", "y": top - 0.01, "yanchor": "bottom"}
        placed = {"yaxis": f"y{suffix}", "legend": f"legend{suffix}", "showlegend": len(ROWS[title]) > 1}
        for signal, (name, colour) in lines.items():
            scale = 100 if "soc" in signal else 1
            low, high = (
                _broken(series, [v and scale * v for v in found[signal][end]]) for end in ("min", "max")
            )
            if signal == "soc" and "soc_std" in found:
                traces.append(
                    _interval(time_ms, low, high, _broken(series, found["soc_std"]["max"])) | placed
                )
            x, y = (
                [t for t in time_ms for _ in "ab"],
                [v for pair in zip(low, high, strict=True) for v in pair],
            )
            traces.append(line(x, y, name, colour, width=1.3) | placed)
    x_axis = axis("UTC", type="date", range=span, anchor="free", position=0)
    margin = {"l": 60, "r": 14, "t": 30, "b": 60}
    return graph(traces, x_axis, {}, 110 + 160 * len(rows), "signals", margin=margin, showlegend=True, **axes)


def _broken(series: dict[str, Any], values: list[Any]) -> list[Any]:
    """With a None in each gap of the log."""
    return [
        v
        for gap, value in zip(series["gap"], values, strict=True)
        for v in ([None, value] if gap else [value])
    ]


def _interval(time_ms: list[Any], low: list[Any], high: list[Any], std: list[Any]) -> Trace:
    def moved(values: list[Any], sign: int) -> list[float | None]:
        pairs = zip(values, std, strict=True)
        return [None if None in (v, s) else min(max(v + sign * 100 * Z_90 * s, 0), 100) for v, s in pairs]

    return band(time_ms, moved(low, -1), moved(high, 1))
