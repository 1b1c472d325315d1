"""Take batches into the inbox, with the safety rules run on each in the same transaction."""

import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from packsight_compute.alerts.lifecycle import raise_on_arrival
from packsight_compute.inventory.devices import find_device
from packsight_compute.inventory.pack_settings import read_settings
from packsight_compute.live.clock_check import clock_fault, has_plausible_time
from packsight_compute.results.schema import VehicleSummary
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.inbox import BatchRow
from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.safety.limits import SafetyLimits
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.preprocessing.layout import infer_layout
from packsight_models.protocol.errors import Conflict, InputError, NotFound
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import now_us

_SETTINGS_CACHE_S = 60.0
"""How long a vehicle's safety limits are reused before they are read again. Chosen by judgement."""
_MISSING_IN_DIGEST = -1e30
"""Stands for NaN in a batch's digest. Digests are stored, so it must not change."""


@dataclass(frozen=True)
class IncomingBatch:
    vehicle_id: str
    batch_id: str
    rows: Telemetry
    body: bytes
    """The rows in the gzipped binary form."""
    sent_us: int | None = None
    """When the batch was sent, by the vehicle's own clock."""


@dataclass(frozen=True)
class _MonitorSettings:
    limits: SafetyLimits
    series: int | None
    nominal_ah: float | None
    expires_s: float
    """By `time.monotonic`."""

    def new_monitor(self) -> SafetyMonitor:
        return SafetyMonitor(self.limits, self.series, self.nominal_ah)


class Inbox:
    """Takes batches for one thread. Several inboxes may share a fleet."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._settings_cache: dict[str, _MonitorSettings] = {}

    def take(self, arrivals: Sequence[IncomingBatch]) -> list[dict[str, Any] | InputError]:
        """Store batches in one transaction, and raise the alerts that they call for.

        Returns:
            For each batch, the error that refuses it or a receipt. A receipt gives the number of `rows`,
            whether the batch was `repeated`, and how many rows were `set_aside` for an impossible time.
        """
        outcomes: list[dict[str, Any] | InputError] = []
        with self._store.catalog.writing():
            for batch in arrivals:
                try:
                    outcomes.append(self._take_one(batch))
                except InputError as error:
                    outcomes.append(error)
        return outcomes

    def _take_one(self, batch: IncomingBatch) -> dict[str, Any]:
        received_us = now_us()
        digest = _digest(batch.rows)
        if self._is_repeat(batch, digest):
            return {"rows": len(batch.rows), "repeated": True, "set_aside": 0}
        stored_monitor = self._store.devices.find_monitor(batch.vehicle_id)
        if stored_monitor is None:
            raise NotFound(f"The vehicle {batch.vehicle_id!r} is not registered. Register it first.")

        plausible = has_plausible_time(batch.rows, received_us, batch.sent_us)
        set_aside_count = int((~plausible).sum())
        rows = mask_invalid(batch.rows.rows(plausible) if set_aside_count else batch.rows)
        findings, monitor_state = self._check_safety(batch.vehicle_id, rows, stored_monitor.state)
        if set_aside_count:
            findings.append(clock_fault(batch.rows, plausible, received_us, batch.sent_us))

        row = BatchRow(
            vehicle_id=batch.vehicle_id,
            batch_id=batch.batch_id,
            received_us=received_us,
            sent_us=batch.sent_us,
            digest=digest,
            body=batch.body,
        )
        self._store.inbox.add(row)
        self._store.devices.record_arrival(batch.vehicle_id, received_us, monitor_state)
        raise_on_arrival(self._store, batch.vehicle_id, findings)
        return {"rows": len(batch.rows), "repeated": False, "set_aside": set_aside_count}

    def _is_repeat(self, batch: IncomingBatch, digest: str) -> bool:
        stored_digest = self._store.inbox.find_digest(batch.vehicle_id, batch.batch_id)
        if stored_digest is not None and stored_digest != digest:
            raise Conflict(f"The batch {batch.batch_id} came before with other rows. Give each its own id.")
        return stored_digest is not None

    def _check_safety(
        self, vehicle_id: str, rows: Telemetry, monitor_state: dict[str, Any] | None
    ) -> tuple[list[Finding], dict[str, Any] | None]:
        """Run the safety rules, and return their findings and the monitor's new state."""
        if not len(rows):
            return [], monitor_state
        settings = self._settings_cache.get(vehicle_id)
        if settings is None or time.monotonic() > settings.expires_s:
            settings = _read_monitor_settings(self._store, vehicle_id, rows)
            self._settings_cache[vehicle_id] = settings
        monitor = settings.new_monitor()
        monitor.resume(monitor_state)
        # The resumed monitor ignores rows older than those it has seen, so a new one checks them.
        late = rows.time.astype(np.int64) / 1e6 <= monitor.seen_to_s
        findings = settings.new_monitor().check(rows.rows(late)) if late.any() else []
        findings += monitor.check(rows)
        return findings, monitor.to_dict()


def _read_monitor_settings(store: Store, vehicle_id: str, rows: Telemetry) -> _MonitorSettings:
    """Take the pack's layout from its last analysis, or failing that from its nameplate and these rows."""
    vehicle = store.find_vehicle(vehicle_id) or find_device(store, vehicle_id)
    assert vehicle
    result = store.results.get(vehicle_id)
    summary = VehicleSummary.model_validate(result.summary) if result and result.summary else None
    layout = summary.layout if summary and summary.layout.series else infer_layout(rows, vehicle.spec)
    analysed_type = summary.pack_type if summary else ""
    pack_settings = read_settings(store, vehicle.spec.pack_type or analysed_type)
    return _MonitorSettings(
        limits=pack_settings.safety_limits(layout.chemistry),
        series=layout.series,
        nominal_ah=layout.nominal_ah,
        expires_s=time.monotonic() + _SETTINGS_CACHE_S,
    )


def _digest(rows: Telemetry) -> str:
    """Hash a batch's rows, so that the JSON and binary forms of the same rows agree."""
    digest = hashlib.sha256(rows.time.tobytes())
    for name in sorted(rows.signals):
        # Adding 0.0 turns -0.0 into 0.0, and fmax replaces NaN, which has many bit patterns.
        canonical = np.fmax(rows.signals[name] + 0.0, _MISSING_IN_DIGEST)
        digest.update(name.encode() + canonical.tobytes())
    return digest.hexdigest()[:32]
