"""Count the alerts of each real vehicle in each calendar month that it has data for."""

import numpy as np
import polars as pl

from benchmarks.alert_trials.hosts import Host
from benchmarks.alert_trials.scoring import INTERVALS_S, safety_findings, thinned
from packsight_compute.alerts.lifecycle import list_alerts
from packsight_compute.analysis.pack_types import find_layout
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import AlertKind, Severity
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.timestamps import HOUR_S, unix_seconds


def is_known_fault(vehicle_id: str, kind: AlertKind, cell: int | None) -> bool:
    """Tell whether an alert is about a fault that the data's manifest describes. Those are model-labelled.

    Every other alert counts as false, although nobody has inspected these packs.
    """
    match vehicle_id:
        case "car1":
            return cell == 10 and kind is AlertKind.CELL_OFFSET
        case "car2":
            return cell == 83 and kind in (AlertKind.CELL_DRIFT, AlertKind.CELL_OFFSET)
        case "car4":
            return kind is AlertKind.THERMAL_EVENT
        case "TESTGBT0000000002":
            return kind is AlertKind.SENSOR_FAULT
    return False


def alerts_by_month(store: Store) -> pl.DataFrame:
    """Return a row for each vehicle-month of an analysed fleet. An alert counts in the month it began."""
    records = []
    for vehicle in store.vehicles():
        time = store.read(vehicle.id, signals=["current_a"]).time
        step_s = np.diff(unix_seconds(time), prepend=np.nan)
        months = time.astype("datetime64[M]").astype(str)
        alerts = [alert for alert in list_alerts(store, vehicle.id) if alert.severity is not Severity.INFO]
        for month in np.unique(months):
            began = [alert for alert in alerts if f"{alert.first_time:%Y-%m}" == month]
            false = [alert for alert in began if not is_known_fault(vehicle.id, alert.kind, alert.cell)]
            records.append(
                {
                    "vehicle": vehicle.id,
                    "month": str(month),
                    "logged_h": step_s[(months == month) & (step_s <= MAX_STEP_S)].sum() / HOUR_S,
                    "true": len(began) - len(false),
                    "false": len(false),
                    "false_critical": sum(alert.severity is Severity.CRITICAL for alert in false),
                    "false_kinds": " ".join(sorted(alert.kind for alert in false)),
                }
            )
    return pl.DataFrame(records)


def false_safety_alerts_when_thinned(store: Store, rng: np.random.Generator) -> dict[int, list[str]]:
    """Thin every real log to each interval, and list the safety rules' false alerts."""
    false_alerts = {interval_s: [] for interval_s in INTERVALS_S}
    for vehicle in store.vehicles():
        layout = find_layout(store, vehicle)
        host = Host(
            vehicle.id, True, layout.chemistry, layout.series, layout.nominal_ah, store.read(vehicle.id)
        )
        for interval_s in INTERVALS_S:
            false_alerts[interval_s] += [
                f"{vehicle.id}: {finding.kind}, {finding.severity}"
                for finding in safety_findings(host, thinned(host.rows, interval_s, rng))
                if not is_known_fault(vehicle.id, finding.kind, finding.cell)
            ]
    return false_alerts
