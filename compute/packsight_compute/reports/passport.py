"""The `batteryCondition` of the Battery Pass data model 1.2, as far as telemetry can estimate it."""

from typing import Any

import numpy as np

from packsight_compute.queries.health import VehicleHealth, vehicle_health
from packsight_compute.queries.series import soc_series
from packsight_compute.results.schema import Estimate
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import Severity
from packsight_models.preprocessing.gaps import gap_threshold_s
from packsight_models.protocol.timestamps import iso_time, unix_seconds

_HIGH_C, _LOW_C = 45.0, 0.0
_CHARGING_A = 1.0
_TIMES = (
    "timeExtremeHighTemp",
    "timeExtremeLowTemp",
    "timeExtremeHighTempCharging",
    "timeExtremeLowTempCharging",
)
_READ = (
    "current_a",
    "voltage_v",
    "temperature_c",
    "temperature_min_c",
    "temperature_max_c",
    "probe_temperature_c",
)
_NOTES = (
    "Estimates from telemetry, not certified figures. stateOfCertifiedEnergy is over the rated energy.",
    "remainingCapacity and capacityThroughput are in Ah, energies in kWh, times in minutes, shares in %.",
    "Throughputs are the discharge that was logged. They and the times leave out gaps, so are lower bounds.",
    f"Extreme temperatures are those above {_HIGH_C:g} and below {_LOW_C:g} degrees Celsius.",
    "internalResistanceIncrease counts from the first month of data, and not from new.",
)


def passport(store: Store, vehicle_id: str) -> dict[str, Any]:
    """What is unknown is null. `intervals` holds the 90% interval of each figure that has one."""
    health = vehicle_health(store, vehicle_id)
    summary, now = health.summary, iso_time(health.vehicle.last_time)
    analysed = summary.last_time.strftime("%Y-%m-%dT%H:%M:%SZ") if summary else now
    estimates, cycles = _estimates(health), summary.cycles if summary else None
    charge_ah, energy_kwh, minutes = _logged(store, vehicle_id)

    def field(name: str, value: float | None, time: str) -> dict[str, Any]:
        return {name: None if value is None else {f"{name}Value": round(value, 2), "lastUpdate": time}}

    condition = field("capacityThroughput", charge_ah, now) | field("energyThroughput", energy_kwh, now)
    for name, found in estimates.items():
        condition |= field(name, found.value if found else None, analysed)
    growth = condition["internalResistanceIncrease"]
    condition["internalResistanceIncrease"] = growth and [growth | {"batteryComponent": "pack"}]
    condition |= field(
        "numberOfFullCycles", round(cycles.lifetime or cycles.logged) if cycles else None, analysed
    )
    condition |= field("stateOfCharge", *_last_soc(store, health))
    condition["temperatureInformation"] = minutes and minutes | {"lastUpdate": now}
    condition["negativeEvents"] = [
        {"negativeEvent": f"{alert.title}. {alert.message}", "lastUpdate": alert.to_json()["time"]}
        for alert in health.alerts
        if alert.severity is Severity.CRITICAL
    ]
    partial = (
        ["numberOfFullCycles counts only those that were logged."] if cycles and not cycles.lifetime else []
    )
    return {
        "version": 1,
        "vehicle": vehicle_id,
        "simulated": health.vehicle.simulated,
        "batteryCondition": condition,
        "intervals": {name: [round(e.low, 2), round(e.high, 2)] for name, e in estimates.items() if e},
        "notes": [*_NOTES, *partial, *health.notes],
    }


def _estimates(health: VehicleHealth) -> dict[str, Estimate | None]:
    summary, soh = health.summary, health.soh
    energy, resistance = (summary.energy, summary.resistance) if summary else (None, None)
    return {
        "remainingCapacity": health.capacity_ah,
        "capacityFade": soh and Estimate(value=1 - soh.value, low=1 - soh.high, high=1 - soh.low).over(0.01),
        "remainingEnergy": energy.usable_kwh if energy else None,
        "stateOfCertifiedEnergy": energy.usable_kwh.over(energy.rated_kwh / 100)
        if energy and energy.rated_kwh
        else None,
        "internalResistanceIncrease": resistance.growth.over(0.01) if resistance else None,
    }


def _last_soc(store: Store, health: VehicleHealth) -> tuple[float | None, str]:
    series = soc_series(store, health.vehicle.id, health.vehicle.last_time - np.timedelta64(7, "D"))
    known = np.flatnonzero(np.isfinite(soc := series.column("soc")))
    return (100 * float(soc[known[-1]]), iso_time(series.time[known[-1]])) if len(known) else (None, "")


def _logged(store: Store, vehicle_id: str) -> tuple[float, float, dict[str, Any] | None]:
    charge_as, energy_ws, extreme_s, measured = 0.0, 0.0, np.zeros(len(_TIMES)), False
    for rows in store.scan(vehicle_id, signals=_READ):
        step_s = np.diff(time_s := unix_seconds(rows.time), prepend=time_s[0])
        step_s *= step_s <= gap_threshold_s(time_s)
        drawn_as = np.maximum(-rows.column("current_a"), 0) * step_s
        charge_as += float(np.nansum(drawn_as))
        energy_ws += float(np.nansum(drawn_as * rows.column("voltage_v")))
        heat_c = np.column_stack([rows.column(name) for name in _READ[2:]])
        measured |= bool(np.isfinite(heat_c).any())
        hot, cold = (heat_c > _HIGH_C).any(axis=1), (heat_c < _LOW_C).any(axis=1)
        charging = rows.column("current_a") > _CHARGING_A
        extreme_s += [step_s[when].sum() for when in (hot, cold, hot & charging, cold & charging)]
    minutes = dict(zip(_TIMES, (extreme_s / 60).round().tolist(), strict=True))
    return charge_as / 3600, energy_ws / 3.6e6, minutes if measured else None
