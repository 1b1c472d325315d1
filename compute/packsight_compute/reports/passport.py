"""Fill in a passport of the Battery Pass data model 1.2.1, from telemetry and from what was declared."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.queries.health import VehicleHealth, vehicle_health
from packsight_compute.queries.series import soc_series
from packsight_compute.reports.passport_declarations import declared_fields
from packsight_compute.reports.passport_fields import (
    CONDITION,
    TECHNICAL_PROPERTIES,
    BatteryCondition,
    TechnicalProperties,
    field_names,
)
from packsight_compute.results.schema import Estimate
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import Severity
from packsight_models.preprocessing.gaps import gap_threshold_s
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S, datetime64_from_unix, iso_time, unix_seconds

# The values below were chosen by judgement.
_EXTREME_HIGH_C = 45.0
_EXTREME_LOW_C = 0.0
_MIN_CHARGING_A = 1.0
_MAX_SOC_AGE = np.timedelta64(7, "D")
"""A SoC is given only if it is from within this time of the vehicle's last row."""

_JOULES_PER_KWH = 3.6e6
_TEMPERATURE_SIGNALS = ("temperature_c", "temperature_min_c", "temperature_max_c", "probe_temperature_c")

_OPTIONAL_TECHNICAL_PROPERTIES = ("cRate",)

_NOTES = (
    "Estimates from telemetry, not certified figures. stateOfCertifiedEnergy is over the rated energy.",
    "remainingCapacity and capacityThroughput are in Ah, energies in kWh, times in minutes, shares in %.",
    "Throughputs are the discharge that was logged. They and the times leave out gaps, so are lower bounds.",
    f"Extreme temperatures are those above {_EXTREME_HIGH_C:g} and below {_EXTREME_LOW_C:g} degrees Celsius.",
    "internalResistanceIncrease counts from the first month of data, and not from new.",
)
_DECLARED_NOTE = "The fields in `declared` are the operator's own figures, and not estimates."
_MISSING_NOTE = (
    "This is not a valid Battery Pass document, because it lacks the fields in `missing`. "
    "Declare them with `packsight passport`."
)
_EXPIRED_NOTE = "Throughputs and times leave out the rows up to {time}, which were deleted for their age."
_LOGGED_CYCLES_NOTE = "numberOfFullCycles counts only those that were logged."


@dataclass
class _LoggedTotals:
    """Sums over a pack's whole log, without its gaps."""

    discharge_coulombs: float = 0.0
    discharge_joules: float = 0.0
    has_temperature: bool = False
    hot_s: float = 0.0
    cold_s: float = 0.0
    hot_charging_s: float = 0.0
    cold_charging_s: float = 0.0

    def add(self, rows: Telemetry) -> None:
        time_s = unix_seconds(rows.time)
        step_s = np.diff(time_s, prepend=time_s[0])
        step_s[step_s > gap_threshold_s(time_s)] = 0.0
        current_a = rows.column("current_a")
        discharge_coulombs = np.maximum(-current_a, 0) * step_s
        self.discharge_coulombs += float(np.nansum(discharge_coulombs))
        self.discharge_joules += float(np.nansum(discharge_coulombs * rows.column("voltage_v")))

        temperatures_c = np.column_stack([rows.column(name) for name in _TEMPERATURE_SIGNALS])
        hot = (temperatures_c > _EXTREME_HIGH_C).any(axis=1)
        cold = (temperatures_c < _EXTREME_LOW_C).any(axis=1)
        charging = current_a > _MIN_CHARGING_A
        self.has_temperature |= bool(np.isfinite(temperatures_c).any())
        self.hot_s += float(step_s[hot].sum())
        self.cold_s += float(step_s[cold].sum())
        self.hot_charging_s += float(step_s[hot & charging].sum())
        self.cold_charging_s += float(step_s[cold & charging].sum())


def passport(store: Store, vehicle_id: str) -> dict[str, Any]:
    """Return the vehicle's passport document. See docs/operators/passport.md.

    An unknown condition is None, and `missing` names all that a valid passport would need. `intervals`
    holds the 90% interval of each figure that has one.
    """
    health = vehicle_health(store, vehicle_id)
    estimates = _estimates(health)
    pack_type = health.vehicle.spec.pack_type or (health.summary.pack_type if health.summary else None)
    declared = declared_fields(store, vehicle_id, pack_type)

    rated_ah = health.vehicle.spec.rated_ah
    technical_properties = ({"ratedCapacity": rated_ah} if rated_ah else {}) | declared.technical_properties
    declared_names = [f"{TECHNICAL_PROPERTIES}.{name}" for name in declared.technical_properties]
    condition = dict.fromkeys(field_names(BatteryCondition)) | _battery_condition(store, health, estimates)
    declared_names += _add_declared_condition(condition, declared.condition)
    missing_names = _missing_fields(technical_properties, condition)

    notes = list(_NOTES)
    if health.vehicle.expired_to is not None:
        notes.append(_EXPIRED_NOTE.format(time=iso_time(health.vehicle.expired_to)))
    if declared_names:
        notes.append(_DECLARED_NOTE)
    if missing_names:
        notes.append(_MISSING_NOTE)
    cycles = health.summary.cycles if health.summary else None
    if cycles and not cycles.lifetime:
        notes.append(_LOGGED_CYCLES_NOTE)
    return {
        "version": 1,
        "vehicle": vehicle_id,
        "simulated": health.vehicle.simulated,
        TECHNICAL_PROPERTIES: technical_properties,
        CONDITION: condition,
        "intervals": {
            name: [round(estimate.low, 2), round(estimate.high, 2)]
            for name, estimate in estimates.items()
            if estimate
        },
        "declared": declared_names,
        "missing": missing_names,
        "notes": notes + health.notes,
    }


def _add_declared_condition(condition: dict[str, Any], declared: dict[str, Any]) -> list[str]:
    """Add the declared events, and the declared figures that have no estimate. Return those fields' names."""
    added = []
    for name, value in declared.items():
        if name == "negativeEvents" and value:
            condition[name] += value
            added.append(name)
        elif condition[name] is None:
            condition[name] = value
            added.append(name)
    return [f"{CONDITION}.{name}" for name in added]


def _missing_fields(technical_properties: dict[str, Any], condition: dict[str, Any]) -> list[str]:
    missing = [
        f"{TECHNICAL_PROPERTIES}.{name}"
        for name in field_names(TechnicalProperties)
        if name not in technical_properties and name not in _OPTIONAL_TECHNICAL_PROPERTIES
    ]
    return missing + [f"{CONDITION}.{name}" for name, value in condition.items() if value is None]


def _estimates(health: VehicleHealth) -> dict[str, Estimate | None]:
    """Return the figures that have an interval, by their names and in their units in the passport."""
    soh = health.soh
    energy = health.summary.energy if health.summary else None
    resistance = health.summary.resistance if health.summary else None
    fade = Estimate(value=1 - soh.value, low=1 - soh.high, high=1 - soh.low) if soh else None
    energy_percent = energy.usable_kwh.over(energy.rated_kwh / 100) if energy and energy.rated_kwh else None
    return {
        "remainingCapacity": health.capacity_ah,
        "capacityFade": fade.over(0.01) if fade else None,
        "remainingEnergy": energy.usable_kwh if energy else None,
        "stateOfCertifiedEnergy": energy_percent,
        "internalResistanceIncrease": resistance.growth.over(0.01) if resistance else None,
    }


def _battery_condition(
    store: Store, health: VehicleHealth, estimates: dict[str, Estimate | None]
) -> dict[str, Any]:
    summary = health.summary
    logged_to = iso_time(health.vehicle.last_time)
    analysed_to = summary.last_time.strftime("%Y-%m-%dT%H:%M:%SZ") if summary else logged_to
    totals = _LoggedTotals()
    signals = ("current_a", "voltage_v", *_TEMPERATURE_SIGNALS)
    for rows in store.files.scan(store.packs.segments(health.vehicle.id), None, None, signals):
        totals.add(rows)

    condition = _attribute("capacityThroughput", totals.discharge_coulombs / HOUR_S, logged_to)
    condition |= _attribute("energyThroughput", totals.discharge_joules / _JOULES_PER_KWH, logged_to)
    for name, estimate in estimates.items():
        condition |= _attribute(name, estimate.value if estimate else None, analysed_to)
    # The data model lists the resistance increase by component.
    if resistance := condition["internalResistanceIncrease"]:
        condition["internalResistanceIncrease"] = [resistance | {"batteryComponent": "pack"}]
    cycles = summary.cycles if summary else None
    cycle_count = round(cycles.lifetime or cycles.logged) if cycles else None
    condition |= _attribute("numberOfFullCycles", cycle_count, analysed_to)
    condition |= _state_of_charge(store, health)
    condition["temperatureInformation"] = _temperature_information(totals, logged_to)
    condition["negativeEvents"] = _negative_events(store, health.vehicle.id)
    return condition


def _negative_events(store: Store, vehicle_id: str) -> list[dict[str, Any]]:
    """Return the critical alerts of the vehicle's present pack, in whichever vehicle it was at the time."""
    return [
        {"negativeEvent": f"{alert.title}. {alert.message}", "lastUpdate": alert.to_json()["time"]}
        for span in store.packs.spans(vehicle_id)
        for alert in list_alerts(store, span.vehicle_id)
        if alert.severity is Severity.CRITICAL and span.contains(datetime64_from_unix(alert.first_s))
    ]


def _attribute(name: str, value: float | None, last_update: str) -> dict[str, Any]:
    """Wrap a figure as the data model does, with the time at which it held."""
    if value is None:
        return {name: None}
    return {name: {f"{name}Value": round(value, 2), "lastUpdate": last_update}}


def _state_of_charge(store: Store, health: VehicleHealth) -> dict[str, Any]:
    vehicle = health.vehicle
    start = vehicle.last_time - _MAX_SOC_AGE
    if vehicle.pack_changed is not None:
        start = max(start, vehicle.pack_changed)
    series = soc_series(store, vehicle.id, start)
    soc = series.column("soc")
    known_rows = np.flatnonzero(np.isfinite(soc))
    if not len(known_rows):
        return {"stateOfCharge": None}
    last_row = known_rows[-1]
    return _attribute("stateOfCharge", 100 * float(soc[last_row]), iso_time(series.time[last_row]))


def _temperature_information(totals: _LoggedTotals, last_update: str) -> dict[str, Any] | None:
    if not totals.has_temperature:
        return None
    return {
        "timeExtremeHighTemp": _whole_minutes(totals.hot_s),
        "timeExtremeLowTemp": _whole_minutes(totals.cold_s),
        "timeExtremeHighTempCharging": _whole_minutes(totals.hot_charging_s),
        "timeExtremeLowTempCharging": _whole_minutes(totals.cold_charging_s),
        "lastUpdate": last_update,
    }


def _whole_minutes(duration_s: float) -> float:
    return float(round(duration_s / 60))
