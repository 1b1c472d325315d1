"""Render one vehicle's health report: a single HTML file that prints, with no script and nothing fetched."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from importlib.resources import files

import numpy as np
from jinja2 import Environment, StrictUndefined

from packsight_compute.inventory.vehicle_records import vehicle_records
from packsight_compute.queries.health import vehicle_detail, vehicle_health
from packsight_compute.reports.facts import degradation_facts, health_facts, warranty_line, wear_facts
from packsight_compute.reports.formatting import cell_list
from packsight_compute.results.schema import CapacityPoint
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import Severity

# The plot area, in the coordinates of the SVG in report.html.
_PLOT_LEFT = 50
_PLOT_RIGHT = 690
_PLOT_TOP = 10
_PLOT_BOTTOM = 200

_AXIS_PADDING = 0.02
"""The capacity axis reaches this share beyond the lowest and the highest value."""
_TICK_COUNT = 5


@dataclass(frozen=True)
class _CapacityChart:
    """The capacity history in the SVG's coordinates."""

    line: str
    """The points of the estimate's polyline."""
    band: str
    """The points of the interval's polygon."""
    ticks: list[tuple[float, float]]
    """The y coordinate of each grid line, and its capacity in Ah."""
    first_date: date
    last_date: date


def health_report(store: Store, vehicle_id: str) -> str:
    """Return the vehicle's report as HTML. Raise `NotFound` if the fleet has no such vehicle."""
    health = vehicle_health(store, vehicle_id)
    modes = health.summary.degradation if health.summary else None
    source = (files("packsight_compute.reports") / "report.html").read_text("utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
    return template.render(
        health=health,
        vehicle=health.vehicle,
        records=vehicle_records(health.vehicle),
        today=datetime.now(UTC).date(),
        facts=health_facts(health) + wear_facts(health),
        modes=modes,
        mode_facts=degradation_facts(modes) if modes else [],
        warranty=[warranty_line(risk) for risk in health.forecast.warranty],
        cells=cell_list(health),
        alerts=[alert for alert in health.alerts if alert.severity is not Severity.INFO],
        chart=_capacity_chart(vehicle_detail(store, vehicle_id).history),
    )


def _capacity_chart(history: list[CapacityPoint]) -> _CapacityChart | None:
    if len(history) < 2 or history[0].time == history[-1].time:
        return None
    time_s = [point.time.timestamp() for point in history]
    xs = np.interp(time_s, (time_s[0], time_s[-1]), (_PLOT_LEFT, _PLOT_RIGHT))
    low_ah = [point.low for point in history]
    high_ah = [point.high for point in history]
    axis_min_ah = (1 - _AXIS_PADDING) * min(low_ah)
    axis_max_ah = (1 + _AXIS_PADDING) * max(high_ah)

    def svg_points(capacity_ah: list[float]) -> list[str]:
        ys = np.interp(capacity_ah, (axis_min_ah, axis_max_ah), (_PLOT_BOTTOM, _PLOT_TOP))
        return [f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True)]

    tick_ys = np.linspace(_PLOT_BOTTOM, _PLOT_TOP, _TICK_COUNT)
    tick_ah = np.linspace(axis_min_ah, axis_max_ah, _TICK_COUNT)
    return _CapacityChart(
        line=" ".join(svg_points([point.value for point in history])),
        band=" ".join(svg_points(high_ah) + svg_points(low_ah)[::-1]),
        ticks=list(zip(tick_ys, tick_ah, strict=True)),
        first_date=history[0].time.date(),
        last_date=history[-1].time.date(),
    )
