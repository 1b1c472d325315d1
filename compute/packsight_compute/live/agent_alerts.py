"""Raise the alerts that an agent reports in its status, since their rows may come late or never."""

from collections.abc import Mapping
from typing import Any

from packsight_compute.alerts.alert import sensor_named_in
from packsight_compute.alerts.lifecycle import raise_on_arrival
from packsight_compute.alerts.reconciling import Origin
from packsight_compute.inventory.devices import find_device, update_device
from packsight_compute.live.clock_check import dated_by_server, is_plausible_time
from packsight_compute.live.safety_check import last_clock_error_s
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.protocol.timestamps import now_us


def record_status(store: Store, vehicle_id: str, status: dict[str, Any]) -> None:
    """Save an agent's status, and raise those of its `alerts` that its last status did not hold."""
    with store.catalog.writing():
        device = find_device(store, vehicle_id)
        monitor = store.devices.find_monitor(vehicle_id)
        if device is None or monitor is None:
            return
        last_entries = (device.agent or {}).get("alerts", [])
        update_device(store, vehicle_id, agent=status)
        error_s = last_clock_error_s(monitor.state)
        for entry in status.get("alerts", []):
            if entry not in last_entries and (finding := _finding(entry, error_s)):
                raise_on_arrival(store, vehicle_id, [finding], Origin.AGENT)


def _finding(entry: Mapping[str, Any], clock_error_s: float) -> Finding | None:
    """Return the alert as a finding, or None if it is not one of the safety rules' kinds."""
    if entry["kind"] not in list(AlertKind) or entry["severity"] not in list(Severity):
        return None
    kind = AlertKind(entry["kind"])
    sensor = sensor_named_in(kind, entry["message"])
    if sensor is None:
        return None
    finding = Finding(
        kind=kind,
        severity=Severity(entry["severity"]),
        cell=entry["cell"],
        first_s=min(entry["first_s"], entry["last_s"]),
        last_s=entry["last_s"],
        message=f"{entry['message']} The vehicle's agent reported this.",
        evidence=AlertEvidence("", [], []),
        sensor=sensor,
        unconfirmed=entry["unconfirmed"],
    )
    received_us = now_us()
    if clock_error_s:
        return dated_by_server(finding, clock_error_s, received_us)
    if not (
        is_plausible_time(finding.first_s, received_us) and is_plausible_time(finding.last_s, received_us)
    ):
        return dated_by_server(finding, finding.last_s - received_us / 1e6, received_us)
    return finding
