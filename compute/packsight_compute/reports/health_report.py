"""One vehicle's health report: a single HTML file that prints, with no script and nothing fetched."""

from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined

from packsight_compute.inventory.vehicle_records import vehicle_records
from packsight_compute.queries.health import vehicle_detail, vehicle_health
from packsight_compute.reports.facts import health_facts, warranty_line, wear_facts
from packsight_compute.reports.formatting import cell_list
from packsight_compute.results.schema import VehicleDetail
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import Severity

_LEFT, _RIGHT, _TOP, _BOTTOM = 50, 690, 10, 200


def health_report(store: Store, vehicle_id: str) -> str:
    health = vehicle_health(store, vehicle_id)
    source = (files("packsight_compute.reports") / "report.html").read_text("utf-8")
    return (
        Environment(autoescape=True, undefined=StrictUndefined)
        .from_string(source)
        .render(
            health=health,
            vehicle=health.vehicle,
            records=vehicle_records(health.vehicle),
            today=datetime.now(UTC).date(),
            facts=health_facts(health) + wear_facts(health),
            warranty=[warranty_line(risk) for risk in health.outlook.warranty],
            cells=cell_list(health),
            alerts=[alert for alert in health.alerts if alert.severity is not Severity.INFO],
            chart=_chart(vehicle_detail(store, vehicle_id)),
        )
    )


def _chart(detail: VehicleDetail) -> dict[str, Any] | None:
    """The capacity history in the SVG's own coordinates."""
    history = detail.history
    if len(history) < 2 or history[0].time == history[-1].time:
        return None
    time_s = np.array([point.time.timestamp() for point in history])
    low, value, high = (np.array([getattr(p, name) for p in history]) for name in ("low", "value", "high"))
    x, span = np.interp(time_s, time_s[[0, -1]], (_LEFT, _RIGHT)), (0.98 * low.min(), 1.02 * high.max())

    def points(ah: np.ndarray) -> list[str]:
        return [f"{a:.1f},{b:.1f}" for a, b in zip(x, np.interp(ah, span, (_BOTTOM, _TOP)), strict=True)]

    return {
        "line": " ".join(points(value)),
        "band": " ".join(points(high) + points(low)[::-1]),
        "ticks": zip(np.linspace(_BOTTOM, _TOP, 5), np.linspace(*span, 5), strict=True),
        "first": history[0].time.date(),
        "last": history[-1].time.date(),
    }
