"""Read each vehicle's health from the stored results, as reports and pages show it."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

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
from packsight_models.calibration.field.bms_nameplate import matches_nameplate
from packsight_models.calibration.field.calibration import SocScale
from packsight_models.capacity.evidence import (
    ABSOLUTE_METHODS,
    COULOMB_COUNT_METHODS,
    LEARNED_METHODS,
    CapacityMethod,
)
from packsight_models.protocol.timestamps import iso_time

NO_RATED_CAPACITY = "SoH needs the rated capacity: import again with --rated-ah."
_NOT_ANALYSED = "Not analysed yet: run `packsight analyze`."
_INVALIDATED = "Its data or its nameplate changed since it was analysed: run `packsight analyze`."
_BEHIND = "Data or a new release has come since it was analysed; the next analysis will take it in."
_REPEATS_RATING = (
    "Its BMS gives back the rated capacity, and nothing has checked that. If the pack is not nearly new, it "
    "may hold less than the interval says. A workshop test or a charge from empty to full would settle it."
)

_MIN_BMS_DISAGREEMENT = 0.05
"""A BMS whose capacity is this fraction from ours is worth a note. Chosen by judgement."""

_COUNTING_BASIS = {
    SocScale.BMS_AT_REST: (
        "Counted charge over SoC read from voltage; empty and full are the BMS's after rest."
    ),
    SocScale.BMS_COUNT: (
        "Counted charge over SoC; the scale is the BMS's own count, which widens the interval."
    ),
    SocScale.GENERIC_CURVE: "Counted charge over SoC read from a generic curve, for want of a BMS SoC.",
    None: "Counted charge over the BMS's SoC alone, which widens the interval.",
}
_LEARNED_BASIS = "Short charges are read by models trained on this pack type's long ones."
_ANCHORS_BASIS = "Charge counted between an empty and a full pack, which needs no model."
_PEERS_BASIS = "Charge between fixed voltages, compared with packs of its type whose capacity is known."
_WORKSHOP_BASIS = "Workshop tests are included."


@dataclass(frozen=True)
class VehicleHealth:
    """A vehicle with its result and its alerts."""

    vehicle: Vehicle
    summary: VehicleSummary | None
    """None if there is no result, or it is withheld: see `why_withheld`."""
    why_unknown: str | None
    """Why the capacity is unknown, if it is."""
    forecast: LifeForecast = field(default_factory=LifeForecast)
    """The forecast of its end of life and its warranty risks."""
    alerts: list[Alert] = field(default_factory=list)
    behind: bool = False
    """Whether the result is still valid but does not cover the newest data."""

    @property
    def standing_alerts(self) -> list[Alert]:
        """The alerts that are open or acknowledged."""
        return [alert for alert in self.alerts if alert.state is not AlertState.RESOLVED]

    @property
    def capacity_ah(self) -> Estimate | None:
        """The capacity at the last analysed row."""
        return self.summary.capacity_ah if self.summary else None

    @property
    def soh(self) -> Estimate | None:
        """The capacity over the rated capacity; None if either is unknown."""
        rated_ah = self.vehicle.spec.rated_ah
        return self.capacity_ah.over(rated_ah) if self.capacity_ah and rated_ah else None

    @property
    def basis(self) -> str | None:
        """How the capacity was found, in a sentence for each kind of evidence."""
        if not (self.summary and self.capacity_ah):
            return None
        methods = self.summary.methods
        sentences = []
        if CapacityMethod.ANCHORS in methods:
            sentences.append(_ANCHORS_BASIS)
        if any(method in COULOMB_COUNT_METHODS for method in methods):
            sentences.append(_COUNTING_BASIS[self.summary.scale])
        if any(method in LEARNED_METHODS for method in methods):
            sentences.append(_LEARNED_BASIS)
        if CapacityMethod.PEERS in methods:
            sentences.append(_PEERS_BASIS)
        if CapacityMethod.WORKSHOP in methods:
            sentences.append(_WORKSHOP_BASIS)
        return " ".join(sentences)

    @property
    def notes(self) -> list[str]:
        """What is unknown or doubtful, and what would settle it."""
        notes = []
        if self.why_unknown:
            notes.append(self.why_unknown)
        if self.behind:
            notes.append(_BEHIND)
        if self.capacity_ah and not self.soh:
            notes.append(NO_RATED_CAPACITY)
        if self.summary and (disagreement := _describe_bms_disagreement(self.summary)):
            notes.append(disagreement)
        if self.summary and _only_repeats_rating(self.summary, self.vehicle.spec.rated_ah):
            notes.append(_REPEATS_RATING)
        if self.summary and self.summary.layout.doubt:
            notes.append(self.summary.layout.doubt)
        if self.summary and self.summary.steps:
            notes.append(_describe_step(self.summary.steps[-1]))
        return notes

    def to_json(self) -> dict[str, Any]:
        """Return the vehicle's entry in `report --json`. See docs/reference/report-fields.md."""
        vehicle = self.vehicle
        summary = self.summary
        return {
            "id": vehicle.id,
            "rows": vehicle.rows,
            "cells": vehicle.cells,
            "first_time": iso_time(vehicle.first_time),
            "last_time": iso_time(vehicle.last_time),
            "capacity_ah": _rounded(self.capacity_ah, 3),
            "soh": _rounded(self.soh, 4),
            "bms_capacity_ah": _rounded(summary.bms_capacity_ah, 3) if summary else None,
            "soh_vs_peers": _rounded(self.forecast.soh_vs_peers, 4),
            "why_unknown": self.why_unknown,
            "weakest_cells": summary.weakest_cells if summary else [],
            "alerts": [alert.to_json() for alert in self.alerts],
            "pack_health": _as_json(summary.pack) if summary else None,
            "habits": _as_json(summary.habits) if summary else None,
            "outlying_cells": summary.outlying_cells if summary else [],
            "rated_ah": vehicle.spec.rated_ah,
            "pack_type": summary.pack_type if summary else None,
            "simulated": vehicle.simulated,
            "analysed_to": _analysed_to(summary) if summary else None,
            "basis": self.basis,
            "charges_used": summary.charges_used if summary else 0,
            "model_version": summary.model_version if summary else None,
            "bms_soc_error": _as_json(summary.bms_soc_error) if summary else None,
            "onboard_soc_error": _as_json(summary.onboard_soc_error) if summary else None,
            "soc_method": summary.soc_method if summary else None,
            "methods": [method.value for method in summary.methods] if summary else [],
            "odometer_km": summary.odometer_km if summary else None,
            "energy": _as_json(summary.energy) if summary else None,
            "resistance": _as_json(summary.resistance) if summary else None,
            "full_cycles": _as_json(summary.cycles) if summary else None,
            "capacity_steps": [_as_json(step) for step in summary.steps] if summary else [],
            "end_of_life": _as_json(self.forecast.life),
            "why_no_forecast": self.forecast.why_unknown,
            "warranty": [_as_json(risk) for risk in self.forecast.warranty],
            "notes": self.notes,
        }


def fleet_health(store: Store) -> list[VehicleHealth]:
    """Return the health of every vehicle."""
    results = store.results.all()
    alerts_by_vehicle = defaultdict(list)
    for alert in list_alerts(store):
        alerts_by_vehicle[alert.vehicle].append(alert)
    return [
        _build_health(vehicle, results.get(vehicle.id), alerts_by_vehicle[vehicle.id])
        for vehicle in store.vehicles()
    ]


def fleet_report(store: Store) -> dict[str, Any]:
    """Return what `report --json` prints."""
    return {"vehicles": [health.to_json() for health in fleet_health(store)]}


def vehicle_health(store: Store, vehicle_id: str) -> VehicleHealth:
    """Return the health of one vehicle. Raise `NotFound` if the fleet has no such vehicle."""
    vehicle = store.vehicle(vehicle_id)
    return _build_health(vehicle, store.results.get(vehicle_id), list_alerts(store, vehicle_id))


def vehicle_detail(store: Store, vehicle_id: str) -> VehicleDetail:
    """Return the evidence behind a vehicle's figures. It is empty while they are withheld."""
    if why_withheld(store.vehicle(vehicle_id), store.results.get(vehicle_id)):
        return VehicleDetail()
    return VehicleDetail.model_validate(store.results.detail(vehicle_id) or {})


def why_withheld(vehicle: Vehicle, result: StoredResult | None) -> str | None:
    """Say why the stored result must not be shown, or return None if it may be.

    A result is withheld if it may rest on rows that were removed or overwritten, or on another nameplate.
    """
    if result is None:
        return _NOT_ANALYSED
    if result.error:
        return f"The analysis failed. {result.error}"
    if not is_still_valid(vehicle, result):
        return _INVALIDATED
    return None


def _build_health(vehicle: Vehicle, result: StoredResult | None, alerts: list[Alert]) -> VehicleHealth:
    reason = why_withheld(vehicle, result)
    if reason or result is None:
        return VehicleHealth(vehicle=vehicle, summary=None, why_unknown=reason, alerts=alerts)
    summary = VehicleSummary.model_validate(result.summary)
    return VehicleHealth(
        vehicle=vehicle,
        summary=summary,
        why_unknown=summary.why_unknown,
        forecast=LifeForecast.model_validate(result.outlook or {}),
        alerts=alerts,
        behind=not is_current(vehicle, result),
    )


def _only_repeats_rating(summary: VehicleSummary, rated_ah: float | None) -> bool:
    """Return whether the capacity takes its scale from a BMS that gives back the rated capacity."""
    if not (summary.capacity_ah and summary.bms_capacity_ah and rated_ah):
        return False
    independent_methods = {*ABSOLUTE_METHODS, CapacityMethod.PEERS}
    if summary.scale is SocScale.BMS_AT_REST or independent_methods & set(summary.methods):
        return False
    both_ah = np.array([summary.bms_capacity_ah.value, summary.capacity_ah.value])
    return bool(matches_nameplate(both_ah, rated_ah).any())


def _describe_bms_disagreement(summary: VehicleSummary) -> str | None:
    """Return a note if the BMS's capacity and ours lie outside each other's intervals, and clearly apart."""
    ours = summary.capacity_ah
    bms = summary.bms_capacity_ah
    if not (ours and bms) or (bms.low <= ours.high and ours.low <= bms.high):
        return None
    excess = bms.value / ours.value - 1
    if abs(excess) < _MIN_BMS_DISAGREEMENT:
        return None
    direction, effect = ("more", "overstate") if excess > 0 else ("less", "understate")
    return (
        f"Its BMS counts with {bms.value:.4g} Ah, which is {abs(excess):.0%} {direction} than the pack "
        f"holds. The vehicle may {effect} its range."
    )


def _describe_step(step: CapacityStep) -> str:
    change = f"by {abs(step.share):.0%} around {step.time:%Y-%m-%d}"
    if step.share > 0:
        return f"Its capacity rose {change}, as with a new pack. The figures rest on the time since."
    return f"Its capacity fell {change}. The figures rest on the time since."


def _analysed_to(summary: VehicleSummary) -> str:
    return summary.last_time.isoformat().replace("+00:00", "Z")


def _as_json(record: FrozenModel | None) -> dict[str, Any] | None:
    return record.model_dump(mode="json") if record else None


def _rounded(estimate: Estimate | None, digits: int) -> dict[str, float] | None:
    if estimate is None:
        return None
    return {name: round(number, digits) for name, number in estimate.model_dump().items()}
