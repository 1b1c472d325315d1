"""A vehicle's Signals page: a span of raw data, which gains detail as the span narrows."""

from typing import NamedTuple

import numpy as np

from packsight_compute.queries.health import VehicleHealth, vehicle_health
from packsight_compute.queries.series import downsampled
from packsight_dashboard.figures.signal_charts import SUBPLOTS, signals_chart
from packsight_dashboard.framework.components import Component, href, muted, panel, tabs
from packsight_dashboard.framework.context import PageContext
from packsight_dashboard.pages.vehicle_frame import vehicle_page
from packsight_ingest.importing.times import parse_instant
from packsight_ingest.store import Store, Vehicle

_DAYS_BY_PRESET = {"Last day": 1, "Last week": 7, "Last month": 30, "All": 40_000}
"""The spans on offer, counted back from the vehicle's last row. "All" is longer than any log."""

_DEFAULT_PRESET = "Last week"

_TIME_BUCKETS = 1000
"""How many buckets a span is thinned to, which is about one for each pixel of the chart's width."""

_HELP = "Packsight's SoC uses the data before and after each instant. Current is positive when charging."
_HOW_TO_ZOOM = (
    "Drag across a span to see it in detail, and go back to widen it. Gaps in the log are left empty."
)


class _Span(NamedTuple):
    start: np.datetime64
    end: np.datetime64
    preset: str
    """The label of the tab that chose it, or empty if the URL gives its ends."""


def layout(context: PageContext) -> Component:
    """Lay out /signals?id=VEHICLE, with either span=PRESET or start=TIME&end=TIME."""
    health = vehicle_health(context.store, context.text("id"))
    span = _requested_span(context, health.vehicle)
    preset_urls = {preset: href("/signals", id=health.vehicle.id, span=preset) for preset in _DAYS_BY_PRESET}
    signals_panel = panel(
        "Signals", tabs(span.preset, preset_urls), *_chart(context.store, health, span), help_text=_HELP
    )
    return vehicle_page(health, "Signals", signals_panel)


def _requested_span(context: PageContext, vehicle: Vehicle) -> _Span:
    if context.text("start") and context.text("end"):
        start = parse_instant(context.text("start"), "start")
        end = parse_instant(context.text("end"), "end")
        return _Span(start, end, preset="")
    preset = context.text("span") if context.text("span") in _DAYS_BY_PRESET else _DEFAULT_PRESET
    start = max(vehicle.last_time - np.timedelta64(_DAYS_BY_PRESET[preset], "D"), vehicle.first_time)
    # A span excludes its end, and the last row must be in it.
    end = vehicle.last_time + np.timedelta64(1, "s")
    return _Span(start, end, preset)


def _chart(store: Store, health: VehicleHealth, span: _Span) -> list[Component]:
    signals = [line.signal for lines in SUBPLOTS.values() for line in lines if line.signal != "soc"]
    if health.summary:
        # Packsight's own SoC exists only where there is a current analysis.
        signals += ["soc", "soc_std"]
    series = downsampled(store, health.vehicle.id, signals, span.start, span.end, _TIME_BUCKETS)
    if not series["time"]:
        return [muted("Nothing was logged then.")]
    return [muted(_HOW_TO_ZOOM), signals_chart(series, str(span.start), str(span.end))]
