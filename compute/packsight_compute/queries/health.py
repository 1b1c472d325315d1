"""Each vehicle's health, from the stored results, as reports and pages show it."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from packsight_compute.alerts.alert import Alert, AlertState
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.results.freshness import is_current, is_still_valid
from packsight_compute.results.schema import (
    CapacityStep,
    Estimate,
    FrozenModel,
    LifeForecast,
    VehicleDetail,
    VehicleSummary,
)
from packsight_ingest.store import Store, StoredResult, Vehicle
from packsight_models.calibration.field.calibration import SocScale
from packsight_models.capacity.evidence import COULOMB_COUNT_METHODS, LEARNED_METHODS, CapacityMethod
from packsight_models.protocol.timestamps import iso_time

_NOT_ANALYSED = "Not analysed yet: run `packsight analyze`."
_OUTDATED = "Its data or its nameplate changed since it was analysed: run `packsight analyze`."
UNRATED = "SoH needs the rated capacity: import again with --rated-ah."
_BEHIND = "Data or a new release has come since it was analysed; the next analysis will take it in."
_BASIS = {
    SocScale.BMS_AT_REST: (
        "Counted charge over SoC read from voltage; empty and full are the BMS's after rest."
    ),
    SocScale.BMS_COUNT: (
        "Counted charge over SoC; the scale is the BMS's own count, which widens the interval."
    ),
    SocScale.GENERIC_CURVE: "Counted charge over SoC read from a generic curve, for want of a BMS SoC.",
    None: "Counted charge over the BMS's SoC alone, which widens the interval.",
}


@dataclass(frozen=True)
class VehicleHealth:
    """A vehicle and its result. One that may rest on removed data, or another nameplate, is withheld."""

    vehicle: Vehicle
    summary: VehicleSummary | None
    why_unknown: str | None
    outlook: LifeForecast = field(default_factory=LifeForecast)
    alerts: list[Alert] = field(default_factory=list)
    behind: bool = False

    @property
    def standing_alerts(self) -> list[Alert]:
        return [alert for alert in self.alerts if alert.state is not AlertState.RESOLVED]

    @property
    def capacity_ah(self) -> Estimate | None:
        return self.summary.capacity_ah if self.summary else None

    @property
    def soh(self) -> Estimate | None:
        """Capacity over rated capacity; None if either is unknown."""
        rated_ah = self.vehicle.spec.rated_ah
        return self.capacity_ah.over(rated_ah) if self.capacity_ah and rated_ah else None

    @property
    def basis(self) -> str | None:
        """How the capacity was found, in a line."""
        if not (self.summary and self.capacity_ah):
            return None
        methods = set(self.summary.methods)
        parts = (
            _BASIS[self.summary.scale] if methods & set(COULOMB_COUNT_METHODS) else None,
            "Short charges are read by models trained on this pack type's long ones."
            if methods & set(LEARNED_METHODS)
            else None,
            "Workshop tests are included." if CapacityMethod.WORKSHOP in methods else None,
        )
        return " ".join(part for part in parts if part)

    @property
    def notes(self) -> list[str]:
        """What is unknown or doubtful, and what would settle it."""
        unrated = self.capacity_ah and not self.soh
        notes = (
            self.why_unknown,
            _BEHIND if self.behind else None,
            UNRATED if unrated else None,
            self.summary.layout.doubt if self.summary else None,
            _step_note(self.summary.steps[-1]) if self.summary and self.summary.steps else None,
        )
        return [note for note in notes if note]

    def to_json(self) -> dict[str, Any]:
        vehicle, summary = self.vehicle, self.summary
        return {
            "id": vehicle.id,
            "rows": vehicle.rows,
            "cells": vehicle.cells,
            "first_time": iso_time(vehicle.first_time),
            "last_time": iso_time(vehicle.last_time),
            "capacity_ah": _rounded(self.capacity_ah, 3),
            "soh": _rounded(self.soh, 4),
            "why_unknown": self.why_unknown,
            "weakest_cells": summary.weakest_cells if summary else [],
            "alerts": [alert.to_json() for alert in self.alerts],
            "pack_health": _dumped(summary and summary.pack),
            "habits": _dumped(summary and summary.habits),
            "outlying_cells": summary.outlying_cells if summary else [],
            "rated_ah": vehicle.spec.rated_ah,
            "pack_type": summary.pack_type if summary else None,
            "simulated": vehicle.simulated,
            "analysed_to": summary.model_dump(mode="json", include={"last_time"})["last_time"]
            if summary
            else None,
            "basis": self.basis,
            "charges_used": summary.charges_used if summary else 0,
            "model_version": summary.model_version if summary else None,
            "bms_soc_error": _dumped(summary and summary.bms_soc_error),
            "onboard_soc_error": _dumped(summary and summary.onboard_soc_error),
            "soc_method": summary.soc_method if summary else None,
            "methods": [method.value for method in summary.methods] if summary else [],
            "odometer_km": summary.odometer_km if summary else None,
            "energy": _dumped(summary and summary.energy),
            "resistance": _dumped(summary and summary.resistance),
            "full_cycles": _dumped(summary and summary.cycles),
            "capacity_steps": [_dumped(step) for step in summary.steps] if summary else [],
            "end_of_life": _dumped(self.outlook.life),
            "why_no_forecast": self.outlook.why_unknown,
            "warranty": [_dumped(risk) for risk in self.outlook.warranty],
            "notes": self.notes,
        }


def fleet_health(store: Store) -> list[VehicleHealth]:
    results, alerts = store.results.all(), defaultdict(list)
    for alert in list_alerts(store):
        alerts[alert.vehicle].append(alert)
    return [replace(_health(v, results.get(v.id)), alerts=alerts[v.id]) for v in store.vehicles()]


def fleet_report(store: Store) -> dict[str, Any]:
    return {"vehicles": [health.to_json() for health in fleet_health(store)]}


def vehicle_health(store: Store, vehicle_id: str) -> VehicleHealth:
    health = _health(store.vehicle(vehicle_id), store.results.get(vehicle_id))
    return replace(health, alerts=list_alerts(store, vehicle_id))


def vehicle_detail(store: Store, vehicle_id: str) -> VehicleDetail:
    """The evidence behind the vehicle's figures; empty while they are withheld."""
    if why_withheld(store.vehicle(vehicle_id), store.results.get(vehicle_id)):
        return VehicleDetail()
    return VehicleDetail.model_validate(store.results.detail(vehicle_id) or {})


def why_withheld(vehicle: Vehicle, result: StoredResult | None) -> str | None:
    if result is None:
        return _NOT_ANALYSED
    if result.error:
        return f"The analysis failed. {result.error}"
    return None if is_still_valid(vehicle, result) else _OUTDATED


def _health(vehicle: Vehicle, result: StoredResult | None) -> VehicleHealth:
    if (why := why_withheld(vehicle, result)) or result is None:
        return VehicleHealth(vehicle, None, why)
    summary = VehicleSummary.model_validate(result.summary)
    return VehicleHealth(
        vehicle,
        summary,
        summary.why_unknown,
        LifeForecast.model_validate(result.outlook or {}),
        behind=not is_current(vehicle, result),
    )


def _step_note(step: CapacityStep) -> str:
    moved, cause = ("rose", ", as with a new pack") if step.share > 0 else ("fell", "")
    return (
        f"Its capacity {moved} by {abs(step.share):.0%} around {step.time:%Y-%m-%d}{cause}. "
        "The figures rest on the time since."
    )


def _dumped(record: FrozenModel | None) -> dict[str, Any] | None:
    return record.model_dump(mode="json") if record else None


def _rounded(estimate: Estimate | None, digits: int) -> dict[str, float] | None:
    return {name: round(value, digits) for name, value in estimate} if estimate else None
