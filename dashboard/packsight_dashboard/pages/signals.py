"""The signals page: a span of raw data, which gains detail as it narrows."""

import numpy as np

from packsight_compute.queries.health import vehicle_health
from packsight_compute.queries.series import downsampled
from packsight_dashboard.figures.signals import ROWS, stacked
from packsight_dashboard.framework.callbacks import PageContext
from packsight_dashboard.framework.components import Component, href, panel, quiet, tabs
from packsight_dashboard.pages.vehicle import vehicle_page
from packsight_ingest.importing.times import parse_instant

_SPANS = {"Last day": 1, "Last week": 7, "Last month": 30, "All": 40_000}
_POINTS = 1000
_METHOD = "Packsight's SoC uses the data before and after each instant. Current is positive when charging."


def layout(visit: PageContext) -> Component:
    health = vehicle_health(visit.store, visit.text("id"))
    vehicle, span = health.vehicle, visit.text("span") if visit.text("span") in _SPANS else "Last week"
    start = max(vehicle.last_time - np.timedelta64(_SPANS[span], "D"), vehicle.first_time)
    end = vehicle.last_time + np.timedelta64(1, "s")
    if visit.text("start") and visit.text("end"):
        start, end, span = (
            parse_instant(visit.text("start"), "start"),
            parse_instant(visit.text("end"), "end"),
            "",
        )
    names = [name for lines in ROWS.values() for name in lines if name != "soc"]
    series = downsampled(
        visit.store, vehicle.id, names + ["soc", "soc_std"] * bool(health.summary), start, end, _POINTS
    )
    chooser = tabs(span, {name: href("/signals", id=vehicle.id, span=name) for name in _SPANS})
    content = [quiet("Nothing was logged then.")]
    if series["time"]:
        words = (
            "Drag across a span to see it in detail, and go back to widen it. Gaps in the log are left empty."
        )
        content = [quiet(words), stacked(series, [str(start), str(end)])]
    return vehicle_page(health, "Signals", panel("Signals", chooser, *content, method=_METHOD))
