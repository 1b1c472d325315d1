"""The title, badges and tabs that a vehicle's Health, Pack and Signals pages share."""

from urllib.parse import quote

from packsight_compute.queries.health import VehicleHealth
from packsight_dashboard.framework.components import (
    Component,
    download_link,
    href,
    link,
    page,
    row,
    spacer,
    tabs,
)
from packsight_dashboard.framework.times import time_ago
from packsight_models.protocol.timestamps import as_datetime

_PATHS_BY_TAB = {"Health": "/vehicle", "Pack": "/pack", "Signals": "/signals"}


def vehicle_page(health: VehicleHealth, current_tab: str, *sections: Component) -> Component:
    """Return one of a vehicle's pages: the shared frame, then `sections`."""
    vehicle_id = health.vehicle.id
    return page(vehicle_id, _navigation(vehicle_id, current_tab), *sections, beside_title=_badges(health))


def _navigation(vehicle_id: str, current_tab: str) -> Component:
    api_url = f"/api/v1/vehicles/{quote(vehicle_id, safe='')}"
    return row(
        tabs(current_tab, {tab: href(path, id=vehicle_id) for tab, path in _PATHS_BY_TAB.items()}),
        spacer(),
        link("Nameplate and records", "/settings", id=vehicle_id),
        download_link("Health report", f"{api_url}/report"),
        download_link("Passport JSON", f"{api_url}/passport"),
    )


def _badges(health: VehicleHealth) -> list[str]:
    badges = []
    if health.summary:
        # The name of a simulated vehicle's pack type already says that it is simulated.
        badges.append(health.summary.pack_type)
    elif health.vehicle.simulated:
        badges.append("Simulated")
    if health.vehicle.is_retired:
        badges.append("Retired")
    last_time = as_datetime(health.vehicle.last_time)
    badges.append(f"Data to {last_time:%Y-%m-%d}, {time_ago(last_time)}")
    return badges
