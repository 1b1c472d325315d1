"""Draw a self-contained web page that shows how well a cell profile fits its recordings."""

import html
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from packsight_ingest.files.whole_files import write_atomically
from packsight_models.calibration.lab.recording import Recording
from packsight_models.cell.profile import OCV_SOC, CellProfile
from packsight_models.numerics.arrays import Floats

_Fit: TypeAlias = tuple[Recording, Floats]

_MAX_POINTS_PER_TRACE = 1500
# From the Okabe-Ito palette, whose colours stay distinct for colour-blind readers.
_BLUE = "#0072B2"
_ORANGE = "#E69F00"


class _Panel(NamedTuple):
    row: int
    column: int
    title: str
    x_label: str
    y_label: str

    def add(self, figure: go.Figure, trace: Any) -> None:
        figure.add_trace(trace, row=self.row, col=self.column)


_OCV_PANEL = _Panel(1, 1, "Open-circuit voltage", "SoC, %", "V")
_RESISTANCE_PANEL = _Panel(1, 2, "Resistance at a steady 1C", "SoC, %", "mΩ")
_VOLTAGE_PANEL = _Panel(2, 1, "The chosen recording", "Minutes", "V")
_ERROR_PANEL = _Panel(2, 2, "Error of each recording", "", "RMSE, mV")
_PANELS = (_OCV_PANEL, _RESISTANCE_PANEL, _VOLTAGE_PANEL, _ERROR_PANEL)


def write_fit_plot(path: Path, profile: CellProfile, fits: Sequence[_Fit]) -> None:
    """Write the page. A menu chooses which recording's voltage is shown, at first the worst fitted.

    Args:
        path: The HTML file to write.
        profile: The fitted profile.
        fits: Each recording, with the voltage that the profile gives for its rows.
    """
    figure = make_subplots(2, 2, subplot_titles=[panel.title for panel in _PANELS], vertical_spacing=0.15)
    _OCV_PANEL.add(figure, go.Scatter(x=100 * OCV_SOC, y=profile.ocv_v, line_color=_BLUE, showlegend=False))
    _add_resistance_curves(figure, profile)

    labels = [f"{number}. {html.escape(recording.name)}" for number, (recording, _) in enumerate(fits, 1)]
    rmse_mv = [_rmse_mv(recording, modelled_v) for recording, modelled_v in fits]
    _ERROR_PANEL.add(figure, go.Bar(x=labels, y=rmse_mv, marker_color=_BLUE, showlegend=False))
    _add_voltage_curves_with_menu(figure, fits, labels, first_shown=int(np.argmax(rmse_mv)))

    for panel in _PANELS:
        figure.update_xaxes(title=panel.x_label, row=panel.row, col=panel.column)
        figure.update_yaxes(title=panel.y_label, row=panel.row, col=panel.column)
    figure.update_layout(template="plotly_white", font_family="system-ui, sans-serif")
    write_atomically(path, figure.to_html(include_plotlyjs=True, config={"displaylogo": False}).encode())


def _rmse_mv(recording: Recording, modelled_v: Floats) -> float:
    return float(1000 * np.sqrt(np.nanmean((recording.voltage_v - modelled_v) ** 2)))


def _add_resistance_curves(figure: go.Figure, profile: CellProfile) -> None:
    """Draw the voltage drop per ampere of a steady 1C discharge, at each of the profile's temperatures."""
    one_c_a = profile.capacity_ah
    # In a steady state, each RC branch carries the whole current.
    currents_shape = (len(OCV_SOC), 1 + len(profile.lag_s))
    hysteresis = np.zeros(len(OCV_SOC))
    for knot_c in profile.temperature_knots_c.tolist() or [np.nan]:
        temperature_c = np.full(len(OCV_SOC), knot_c)
        rested_v = profile.voltage(OCV_SOC, temperature_c, np.zeros(currents_shape), hysteresis)
        loaded_v = profile.voltage(OCV_SOC, temperature_c, np.full(currents_shape, -one_c_a), hysteresis)
        resistance_mohm = 1000 * (rested_v - loaded_v) / one_c_a
        name = "Any temperature" if np.isnan(knot_c) else f"{knot_c:.0f} °C"
        _RESISTANCE_PANEL.add(figure, go.Scatter(x=100 * OCV_SOC, y=resistance_mohm, name=name))


def _add_voltage_curves_with_menu(
    figure: go.Figure, fits: Sequence[_Fit], labels: Sequence[str], first_shown: int
) -> None:
    """Draw each recording's measured and modelled voltage. This must come last: the menu lists all traces."""
    # None stands for the traces of the other panels, which are always visible.
    recording_of_trace: list[int | None] = [None] * len(figure.data)
    for index, (recording, modelled_v) in enumerate(fits):
        rows = slice(None, None, 1 + len(recording.time_s) // _MAX_POINTS_PER_TRACE)
        curves = (("Measured", recording.voltage_v, _ORANGE), ("Model", modelled_v, _BLUE))
        for name, voltage_v, colour in curves:
            trace = go.Scatter(
                x=recording.time_s[rows] / 60,
                y=voltage_v[rows],
                name=name,
                line={"color": colour, "width": 1},
                visible=index == first_shown,
            )
            _VOLTAGE_PANEL.add(figure, trace)
            recording_of_trace.append(index)

    buttons = []
    for index, label in enumerate(labels):
        visible = [owner is None or owner == index for owner in recording_of_trace]
        buttons.append({"label": label, "method": "restyle", "args": [{"visible": visible}]})
    menu = {"buttons": buttons, "active": first_shown, "x": 0, "xanchor": "left", "y": 0.51}
    figure.update_layout(updatemenus=[menu])
