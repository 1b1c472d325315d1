"""Read each vehicle's health from the stored results, as reports and pages show it."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from packsight_compute.alerts.alert import Alert, AlertState
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.results.freshness import is_current
from packsight_compute.results.schema import (
    CapacityStep,
    Estimate,
    FrozenModel,
    LifeForecast,
    RatingKind,
    SocScaleChange,
    VehicleDetail,
    VehicleSummary,
)
from packsight_compute.results.staleness import life_notes, why_stale, why_withheld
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
NO_USABLE_SHARE = (
    "Its rating is a gross one, which even a new pack does not deliver, so it is no baseline for SoH. Give "
    "the share of it that a new pack makes usable: `packsight pack-type NAME --usable-share 0.94`."
)
_BEHIND = "Data or a new release has come since it was analysed; the next analysis will take it in."
_REPEATS_RATING = (
    "Its BMS gives back the rated capacity, and nothing has checked that. That is right for a nearly new "
    "pack, but an older one may hold much less. A workshop test or a charge from empty to full would settle "
    "it."
)
_ABOVE_NEW_PACK = (
    "On the laboratory's scale it holds more than a new pack should. The profile may be of other cells, or "
    "include buffers that the vehicle hides. A workshop test, or the cells' voltage limits, would settle it."
)

_MAX_NEW_PACK_SOH = 1.05
"""A new pack may hold this much of its baseline. Chosen by judgement."""

_MIN_BMS_DISAGREEMENT = 0.05
"""A BMS whose capacity is this fraction from ours is worth a note. Chosen by judgement."""

_COUNTING_BASIS = {
    SocScale.LABORATORY: (
        "Counted charge over SoC read from voltage; empty and full are the laboratory profile's."
    ),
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
    why_stale: str | None = None
    """Why the result could not be renewed, if an analysis has failed since."""

    @property
    def standing_alerts(self) -> list[Alert]:
        """The alerts that are open or acknowledged."""
        return [alert for alert in self.alerts if alert.state is not AlertState.RESOLVED]

    @property
    def capacity_ah(self) -> Estimate | None:
        """The capacity at the last analysed row."""
        return self.summary.capacity_ah if self.summary else None

    @property
    def rating(self) -> RatingKind | None:
        """Whether the rated capacity is usable or gross; None if the operator has not said."""
        return self.summary.rating.kind if self.summary and self.summary.rating else None

    @property
    def baseline_ah(self) -> float | None:
        """The capacity that counts as a SoH of 100%."""
        rated_ah = self.vehicle.spec.rated_ah
        return self.summary.baseline_ah(rated_ah) if self.summary else rated_ah

    @property
    def soh(self) -> Estimate | None:
        """The capacity over its baseline; None if either is unknown."""
        baseline_ah = self.baseline_ah
        return self.capacity_ah.over(baseline_ah) if self.capacity_ah and baseline_ah else None

    @property
    def soh_baseline(self) -> str | None:
        """What counts as a SoH of 100%, in words; None if nothing does."""
        rated_ah = self.vehicle.spec.rated_ah
        baseline_ah = self.baseline_ah
        if not (rated_ah and baseline_ah):
            return None
        if self.rating is None:
            return (
                f"100% is the rated {rated_ah:g} Ah, which is taken to be usable. If that rating is gross, "
                "even a new pack shows less. Say which it is with `packsight pack-type NAME --rating`."
            )
        if baseline_ah == rated_ah:
            return f"100% is the {self.rating} rating of {rated_ah:g} Ah."
        return (
            f"100% is the {baseline_ah:.4g} Ah that a new pack makes usable, out of its gross rating of "
            f"{rated_ah:g} Ah."
        )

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
        if self.why_stale:
            notes.append(self.why_stale)
        if self.why_unknown:
            notes.append(self.why_unknown)
        if self.behind and not self.why_stale:
            notes.append(_BEHIND)
        if self.capacity_ah and not self.soh:
            notes.append(NO_USABLE_SHARE if self.vehicle.spec.rated_ah else NO_RATED_CAPACITY)
        if self.capacity_ah and self.summary and self.summary.profile_note:
            notes.append(self.summary.profile_note)
        if self.summary and (disagreement := _describe_bms_disagreement(self.summary)):
            notes.append(disagreement)
        is_on_lab_scale = self.summary and self.summary.scale is SocScale.LABORATORY
        if is_on_lab_scale and self.soh and self.soh.value > _MAX_NEW_PACK_SOH:
            notes.append(_ABOVE_NEW_PACK)
        if self.summary and _only_repeats_rating(self.summary, self.vehicle.spec.rated_ah):
            notes.append(_REPEATS_RATING)
        if self.summary and self.summary.layout.doubt:
            notes.append(self.summary.layout.doubt)
        if self.summary and self.summary.steps:
            notes.append(_describe_step(self.summary.steps[-1]))
        if self.summary and self.summary.soc_scale_changes:
            notes.append(_describe_soc_scale_change(self.summary.soc_scale_changes[-1]))
        return notes + life_notes(self.vehicle)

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
            "baseline_ah": round(self.baseline_ah, 3) if self.baseline_ah else None,
            "rating": self.rating,
            "soh_baseline": self.soh_baseline,
            "bms_capacity_ah": _rounded(summary.bms_capacity_ah, 3) if summary else None,
            "soh_vs_peers": _rounded(self.forecast.soh_vs_peers, 4),
            "why_unknown": self.why_unknown,
            "why_stale": self.why_stale,
            "retired": None if vehicle.retired is None else iso_time(vehicle.retired),
            "pack_changed": None if vehicle.pack_changed is None else iso_time(vehicle.pack_changed),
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
            "degradation": _as_json(summary.degradation) if summary else None,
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


def with_profile_note(why_unknown: str | None, profile_note: str | None) -> str | None:
    """Put a fault of the type's profile first among the reasons for an unknown capacity."""
    return f"{profile_note} {why_unknown}" if why_unknown and profile_note else why_unknown


def _build_health(vehicle: Vehicle, result: StoredResult | None, alerts: list[Alert]) -> VehicleHealth:
    reason = why_withheld(vehicle, result)
    if reason or result is None:
        return VehicleHealth(vehicle=vehicle, summary=None, why_unknown=reason, alerts=alerts)
    summary = VehicleSummary.model_validate(result.summary)
    return VehicleHealth(
        vehicle=vehicle,
        summary=summary,
        why_unknown=with_profile_note(summary.why_unknown, summary.profile_note),
        forecast=LifeForecast.model_validate(result.outlook or {}),
        alerts=alerts,
        behind=not is_current(vehicle, result),
        why_stale=why_stale(vehicle, result),
    )


def _only_repeats_rating(summary: VehicleSummary, rated_ah: float | None) -> bool:
    """Return whether the capacity takes its scale from a BMS that gives back the rated capacity."""
    if not (summary.capacity_ah and summary.bms_capacity_ah and rated_ah):
        return False
    independent_methods = {*ABSOLUTE_METHODS, CapacityMethod.PEERS}
    has_own_scale = summary.scale in (SocScale.LABORATORY, SocScale.BMS_AT_REST)
    if has_own_scale or independent_methods & set(summary.methods):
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


def _describe_soc_scale_change(change: SocScaleChange) -> str:
    direction = "more" if change.soc_change > 0 else "less"
    return (
        f"Its BMS's SoC scale moved around {change.time:%Y-%m-%d}: at the same rested voltage it has since "
        f"shown up to {100 * abs(change.soc_change):.0f} points {direction}. A firmware update does that, as "
        "does a BMS that relearns its capacity. The cells need not have changed."
    )


def _analysed_to(summary: VehicleSummary) -> str:
    return summary.last_time.isoformat().replace("+00:00", "Z")


def _as_json(record: FrozenModel | None) -> dict[str, Any] | None:
    return record.model_dump(mode="json") if record else None


def _rounded(estimate: Estimate | None, digits: int) -> dict[str, float] | None:
    if estimate is None:
        return None
    return {name: round(number, digits) for name, number in estimate.model_dump().items()}
