"""A self-contained page that shows how well a cell profile fits its recordings."""

import html
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from packsight_ingest.files.whole_files import write_atomically
from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.numerics.arrays import Floats

_DRAWN_ROWS = 1500
_BLUE, _ORANGE = "#0072B2", "#E69F00"


def write_fit_plot(path: Path, profile: CellProfile, fits: Sequence[tuple[Recording, Floats]]) -> None:
    """`fits` has each recording with its modelled voltage."""
    titles = (
        "Open-circuit voltage",
        "Resistance at a steady 1C",
        "The chosen recording",
        "Error of each recording",
    )
    figure = make_subplots(2, 2, subplot_titles=titles, vertical_spacing=0.15)
    figure.add_scatter(x=100 * OCV_SOC, y=profile.ocv_v, line_color=_BLUE, showlegend=False, row=1, col=1)
    steady_a, none = (
        np.full((len(OCV_SOC), 1 + len(profile.lag_s)), -profile.capacity_ah),
        np.zeros(len(OCV_SOC)),
    )
    for heat_c in profile.temperature_knots_c.tolist() or [np.nan]:
        rested_v, loaded_v = (profile.voltage(OCV_SOC, none + heat_c, on * steady_a, none) for on in (0, 1))
        name = "Any temperature" if np.isnan(heat_c) else f"{heat_c:.0f} °C"
        milliohms = 1000 * (rested_v - loaded_v) / profile.capacity_ah
        figure.add_scatter(x=100 * OCV_SOC, y=milliohms, name=name, row=1, col=2)
    names = [f"{number}. {html.escape(run.name)}" for number, (run, _) in enumerate(fits, 1)]
    errors_mv = [1000 * np.sqrt(np.nanmean((run.voltage_v - modelled_v) ** 2)) for run, modelled_v in fits]
    figure.add_bar(x=names, y=errors_mv, marker_color=_BLUE, showlegend=False, row=2, col=2)

    always, worst, buttons = [True] * len(figure.data), int(np.argmax(errors_mv)), []
    for number, (run, modelled_v) in enumerate(fits):
        rows = slice(None, None, 1 + len(run.time_s) // _DRAWN_ROWS)
        for name, volts, colour in (("Measured", run.voltage_v, _ORANGE), ("Model", modelled_v, _BLUE)):
            line = {"color": colour, "width": 1}
            trace = go.Scatter(
                x=run.time_s[rows] / 60, y=volts[rows], name=name, line=line, visible=number == worst
            )
            figure.add_trace(trace, row=2, col=1)
        shown = always + [k // 2 == number for k in range(2 * len(fits))]
        buttons.append({"label": names[number], "method": "restyle", "args": [{"visible": shown}]})
    axes = {
        (1, 1): ("SoC, %", "V"),
        (1, 2): ("SoC, %", "mΩ"),
        (2, 1): ("Minutes", "V"),
        (2, 2): ("", "RMSE, mV"),
    }
    for (row, col), (across, up) in axes.items():
        figure.update_xaxes(title=across, row=row, col=col).update_yaxes(title=up, row=row, col=col)
    menu = {"buttons": buttons, "active": worst, "x": 0, "xanchor": "left", "y": 0.51}
    figure.update_layout(template="plotly_white", updatemenus=[menu], font_family="system-ui, sans-serif")
    write_atomically(path, figure.to_html(include_plotlyjs=True, config={"displaylogo": False}).encode())
