"""The whole fleet in a few figures a vehicle, read without the rest of each result."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from packsight_compute.inventory.devices import vehicle_groups
from packsight_compute.queries.health import UNRATED, why_withheld
from packsight_ingest.store import Store, StoredResult, Vehicle
from packsight_models.protocol.timestamps import as_datetime


@dataclass(slots=True)
class VehicleOverview:
    """A triple is a figure and the two ends of its 90% interval."""

    id: str
    group: str | None
    simulated: bool
    rated_ah: float | None
    data_to: datetime
    age_years: float | None
    why_unknown: str | None
    pack_type: str | None = None
    capacity_ah: tuple[float, ...] | None = None
    soh: tuple[float, ...] | None = None
    end_of_life: tuple[str, ...] | None = None
    odometer_km: float | None = None
    outlying_cells: tuple[int, ...] = ()
    habits: dict[str, float | None] | None = None


def fleet_overview(store: Store) -> list[VehicleOverview]:
    """The lowest SoH first, and the unknown last."""
    results, groups = store.results.in_brief(), vehicle_groups(store)
    briefs = [
        _brief(vehicle, results.get(vehicle.id), groups.get(vehicle.id)) for vehicle in store.vehicles()
    ]
    return sorted(briefs, key=lambda brief: brief.soh[0] if brief.soh else float("inf"))


def _brief(vehicle: Vehicle, result: StoredResult | None, group: str | None) -> VehicleOverview:
    rated_ah, last = vehicle.spec.rated_ah, as_datetime(vehicle.last_time)
    since = (vehicle.records or {}).get("in_service")
    age_years = (last - datetime.fromisoformat(since)).days / 365.25 if since else None
    why = why_withheld(vehicle, result)
    brief = VehicleOverview(vehicle.id, group, vehicle.simulated, rated_ah, last, age_years, why)
    if why or result is None:
        return brief
    summary: dict[str, Any] = result.summary or {}
    brief.pack_type, brief.why_unknown = summary["pack_type"], summary["why_unknown"]
    brief.odometer_km, brief.habits = summary["odometer_km"], summary["habits"]
    brief.outlying_cells = tuple(summary["outlying_cells"])
    if found := summary["capacity_ah"]:
        brief.capacity_ah = found["value"], found["low"], found["high"]
        if rated_ah:
            brief.soh = tuple(ah / rated_ah for ah in brief.capacity_ah)
        else:
            brief.why_unknown = UNRATED
    if life := (result.outlook or {})["life"]:
        brief.end_of_life = life["date"][:10], life["earliest"][:10], life["latest"][:10]
    return brief
