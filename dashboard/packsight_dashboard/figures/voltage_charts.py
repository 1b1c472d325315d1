"""Charts of one vehicle's charge against voltage, early in its log and now."""

from packsight_compute.results.schema import VoltageCurve
from packsight_dashboard.figures.style import BLUE, ORANGE, Trace, axis, graph, line
from packsight_dashboard.framework.components import Component

_VOLTAGE_TITLE = "Cell voltage less overpotential, V"


def charge_against_voltage(curves: list[VoltageCurve]) -> Component:
    """Draw the charge that the pack takes in up to each voltage."""
    traces = [_trace(curve, curve.charge_ah) for curve in curves]
    return graph(traces, axis(_VOLTAGE_TITLE), axis("Charge, Ah"), showlegend=True)


def incremental_capacity(curves: list[VoltageCurve]) -> Component:
    """Draw dQ/dV, whose peaks are the plateaus of the electrodes."""
    traces = [_trace(curve, curve.dq_dv_ah_per_v) for curve in curves]
    return graph(traces, axis(_VOLTAGE_TITLE), axis("dQ/dV, Ah/V", rangemode="tozero"), showlegend=True)


def _trace(curve: VoltageCurve, values: list[float]) -> Trace:
    charges = "1 charge" if curve.charges == 1 else f"{curve.charges} charges"
    name = f"{curve.period.capitalize()}: {charges} to {curve.end:%Y-%m-%d}"
    if curve.period == "early":
        return line(curve.cell_v, values, name, ORANGE, dash="dash")
    return line(curve.cell_v, values, name, BLUE)
