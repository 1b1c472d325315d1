"""Read a few figures of every vehicle quickly, for the fleet's page and table.

This reads the stored JSON as it is. Validating each whole result would be too slow in a large fleet.
"""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from packsight_compute.inventory.devices import vehicle_groups
from packsight_compute.queries.health import (
    NO_RATED_CAPACITY,
    NO_USABLE_SHARE,
    with_profile_note,
)
from packsight_compute.results.staleness import why_stale, why_withheld
from packsight_ingest.store import Store, StoredResult, Vehicle
from packsight_models.protocol.timestamps import DAY_S, YEAR_S, as_datetime

_ISO_DATE_LENGTH = len("2024-01-31")


@dataclass(slots=True)
class VehicleOverview:
    """One vehicle's row in the fleet's table. A figure is None where it is unknown."""

    id: str
    group: str | None
    simulated: bool
    rated_ah: float | None
    data_to: datetime
    """The time of its last row."""
    age_years: float | None
    """The time from its in-service date to its last row."""
    why_unknown: str | None
    """Why the SoH is unknown, if it is."""
    retired: bool = False
    why_stale: str | None = None
    """Why the figures could not be renewed, if an analysis has failed since."""
    pack_type: str | None = None
    capacity_ah: tuple[float, ...] | None = None
    """The estimate, then the low and the high end of its 90% interval."""
    soh: tuple[float, ...] | None = None
    """The same three, as fractions of the baseline of SoH."""
    end_of_life: tuple[str, ...] | None = None
    """The forecast date, then the earliest and the latest of its 90% interval, in ISO 8601."""
    odometer_km: float | None = None
    outlying_cells: tuple[int, ...] = ()
    habits: dict[str, float | None] | None = None
    """The fields of `Habits`."""


def fleet_overview(store: Store) -> list[VehicleOverview]:
    """Return every vehicle's overview, with the lowest SoH first and the unknown last."""
    results = store.results.in_brief()
    groups = vehicle_groups(store)
    overviews = [
        _overview(vehicle, results.get(vehicle.id), groups.get(vehicle.id)) for vehicle in store.vehicles()
    ]
    return sorted(overviews, key=lambda overview: overview.soh[0] if overview.soh else math.inf)


def _overview(vehicle: Vehicle, result: StoredResult | None, group: str | None) -> VehicleOverview:
    data_to = as_datetime(vehicle.last_time)
    overview = VehicleOverview(
        id=vehicle.id,
        group=group,
        simulated=vehicle.simulated,
        rated_ah=vehicle.spec.rated_ah,
        data_to=data_to,
        age_years=_age_years(vehicle, data_to),
        why_unknown=why_withheld(vehicle, result),
        retired=vehicle.is_retired,
        why_stale=why_stale(vehicle, result),
    )
    if result and not overview.why_unknown:
        _fill_from_summary(overview, result.summary or {})
        overview.end_of_life = _end_of_life_dates(result)
    return overview


def _age_years(vehicle: Vehicle, time: datetime) -> float | None:
    in_service = (vehicle.records or {}).get("in_service")
    if not in_service:
        return None
    return (time - datetime.fromisoformat(in_service)).days * DAY_S / YEAR_S


def _fill_from_summary(overview: VehicleOverview, summary: dict[str, Any]) -> None:
    overview.pack_type = summary["pack_type"]
    overview.why_unknown = with_profile_note(summary["why_unknown"], summary.get("profile_note"))
    overview.odometer_km = summary["odometer_km"]
    overview.habits = summary["habits"]
    overview.outlying_cells = tuple(summary["outlying_cells"])
    capacity = summary["capacity_ah"]
    if not capacity:
        return
    overview.capacity_ah = (capacity["value"], capacity["low"], capacity["high"])
    rating = summary.get("rating")
    baseline_share = rating["baseline_share"] if rating else 1.0
    if overview.rated_ah and baseline_share:
        baseline_ah = overview.rated_ah * baseline_share
        overview.soh = tuple(capacity_ah / baseline_ah for capacity_ah in overview.capacity_ah)
    else:
        overview.why_unknown = NO_USABLE_SHARE if overview.rated_ah else NO_RATED_CAPACITY


def _end_of_life_dates(result: StoredResult) -> tuple[str, ...] | None:
    life = (result.outlook or {}).get("life")
    if not life:
        return None
    return tuple(life[name][:_ISO_DATE_LENGTH] for name in ("date", "earliest", "latest"))
