"""Take batches into the inbox, with the safety rules run on each in the same transaction."""

import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sqlalchemy as sa

from packsight_compute.alerts.lifecycle import raise_on_arrival
from packsight_compute.inventory.devices import find_device
from packsight_compute.inventory.pack_settings import read_settings
from packsight_compute.results.schema import VehicleSummary
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.schema import devices, inbox
from packsight_ingest.store.catalog.vehicles import find_vehicle
from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.alert_rules.safety.monitor import SafetyMonitor
from packsight_models.numerics.arrays import Mask
from packsight_models.preprocessing.layout import infer_layout
from packsight_models.protocol.errors import Conflict, InputError, NotFound
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import now_us

WAITING, STORED, ASIDE = "waiting", "stored", "aside"
# No such vehicle logged before this; a clock that was reset shows 1970 or 2000.
_EARLIEST_US = int(np.datetime64("2010-01-01", "us").astype(np.int64))
_SKEW_US = 600_000_000
_REMEMBERED_S = 60.0

_KNOWN = sa.select(inbox.c.digest).where(
    inbox.c.vehicle_id == sa.bindparam("vehicle"), inbox.c.batch_id == sa.bindparam("batch")
)
_MONITOR = sa.select(devices.c.monitor).where(devices.c.id == sa.bindparam("vehicle"))
_HEARD = sa.update(devices).where(devices.c.id == sa.bindparam("vehicle"))


@dataclass(frozen=True)
class IncomingBatch:
    vehicle_id: str
    batch_id: str
    rows: Telemetry
    body: bytes
    """The rows in the gzipped binary form."""
    sent_us: int | None = None
    """When the vehicle's own clock says that it sent them."""


def has_plausible_time(rows: Telemetry, received_us: int, sent_us: int | None) -> Mask:
    """The rows whose time can be right."""
    time_us = rows.time.astype(np.int64)
    clock_right = sent_us is None or abs(sent_us - received_us) < _SKEW_US
    return np.asarray((time_us >= _EARLIEST_US) & (time_us < received_us + _SKEW_US) & clock_right)


class Inbox:
    """For one thread. Several may share a fleet."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._packs: dict[str, tuple[float, SafetyMonitor]] = {}

    def take(self, arrivals: Sequence[IncomingBatch]) -> list[dict[str, Any] | InputError]:
        """A receipt or a refusal for each, once all are durable."""
        receipts: list[dict[str, Any] | InputError] = []
        with self._store.catalog.writing() as connection:
            for arrival in arrivals:
                try:
                    receipts.append(self._take(connection, arrival))
                except InputError as error:
                    receipts.append(error)
        return receipts

    def _take(self, connection: sa.Connection, arrival: IncomingBatch) -> dict[str, Any]:
        name, received_us, digest = arrival.vehicle_id, now_us(), _digest(arrival.rows)
        if (known := connection.scalar(_KNOWN, {"vehicle": name, "batch": arrival.batch_id})) is not None:
            if known != digest:
                raise Conflict(
                    f"The batch {arrival.batch_id} came before with other rows. Give each its own id."
                )
            return {"rows": len(arrival.rows), "repeated": True, "set_aside": 0}
        if (state := connection.execute(_MONITOR, {"vehicle": name}).first()) is None:
            raise NotFound(f"The vehicle {name!r} is not registered. Register it first.")
        sound = has_plausible_time(arrival.rows, received_us, arrival.sent_us)
        rows = mask_invalid(arrival.rows if sound.all() else arrival.rows.rows(sound))
        findings, memory = (
            self._watch(connection, name, rows, state.monitor) if len(rows) else ([], state.monitor)
        )
        if aside := int((~sound).sum()):
            findings.append(_wrong_clock(arrival, sound, received_us))
        row = {
            "vehicle_id": name,
            "batch_id": arrival.batch_id,
            "received_us": received_us,
            "sent_us": arrival.sent_us,
        }
        connection.execute(sa.insert(inbox), row | {"state": WAITING, "digest": digest, "body": arrival.body})
        connection.execute(_HEARD, {"vehicle": name, "heard_us": received_us, "monitor": memory})
        raise_on_arrival(self._store, name, findings)
        return {"rows": len(arrival.rows), "repeated": False, "set_aside": aside}

    def _watch(
        self, connection: sa.Connection, name: str, rows: Telemetry, memory: dict[str, Any] | None
    ) -> tuple[list[Finding], dict[str, Any]]:
        if name not in self._packs or time.monotonic() > self._packs[name][0]:
            self._packs[name] = time.monotonic() + _REMEMBERED_S, self._pack(connection, name, rows)
        pack = self._packs[name][1]
        monitor, fresh = (SafetyMonitor(pack.limits, pack.series, pack.nominal_ah) for _ in range(2))
        monitor.resume(memory)
        # Late rows have no place in the stream, so they are judged by themselves.
        late = rows.time.astype(np.int64) / 1e6 <= monitor.seen_to_s
        findings = fresh.check(rows.rows(late)) if late.any() else []
        return findings + monitor.check(rows), monitor.to_dict()

    def _pack(self, connection: sa.Connection, name: str, rows: Telemetry) -> SafetyMonitor:
        known = find_vehicle(connection, name) or find_device(self._store, name)
        result = self._store.results.get(name)
        assert known
        summary = VehicleSummary.model_validate(result.summary) if result and result.summary else None
        layout = summary.layout if summary and summary.layout.series else infer_layout(rows, known.spec)
        settings = read_settings(self._store, known.spec.pack_type or (summary.pack_type if summary else ""))
        return SafetyMonitor(settings.safety_limits(layout.chemistry), layout.series, layout.nominal_ah)


def _digest(rows: Telemetry) -> str:
    digest = hashlib.sha256(rows.time.tobytes())
    for name in sorted(rows.signals):
        digest.update(name.encode() + np.fmax(rows.signals[name] + 0.0, -1e30).tobytes())
    return digest.hexdigest()[:32]


def _wrong_clock(arrival: IncomingBatch, sound: Mask, received_us: int) -> Finding:
    shown_us = int(arrival.rows.time[~sound][-1].astype(np.int64))
    if arrival.sent_us is not None and abs(arrival.sent_us - received_us) >= _SKEW_US:
        shown_us = arrival.sent_us
    now_s, hours = received_us / 1e6, (shown_us - received_us) / 3.6e9
    message = f"Its clock is {abs(hours):,.1f} hours {'ahead' if hours > 0 else 'behind'}."
    return Finding(
        AlertKind.CLOCK_FAULT,
        Severity.WARNING,
        None,
        now_s,
        now_s,
        message,
        AlertEvidence("Clock's error, hours", [now_s], [round(hours, 2)]),
    )
