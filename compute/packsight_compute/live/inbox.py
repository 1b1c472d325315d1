"""Take batches into the inbox, with the safety rules run on each in the same transaction."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from packsight_compute.alerts.lifecycle import raise_on_arrival
from packsight_compute.alerts.reconciling import Origin
from packsight_compute.live.clock_check import clock_fault, has_plausible_time
from packsight_compute.live.safety_check import LiveSafety
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.inbox import BatchRow
from packsight_models.alert_rules.stream_check import StreamCheck
from packsight_models.protocol.batches import to_binary
from packsight_models.protocol.errors import Conflict, InputError, NotFound
from packsight_models.protocol.invalid_codes import mask_invalid
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import now_us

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


class Inbox:
    """Takes batches for one thread. Several inboxes may share a fleet."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._safety = LiveSafety(store)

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

        input_check = StreamCheck.from_dict(stored_monitor.input_check)
        checked = input_check.check(batch.rows, received_us / 1e6)
        rows = checked.rows
        plausible = has_plausible_time(rows, received_us, batch.sent_us)
        set_aside_count = int((~plausible).sum())
        # Even a batch that is refused may show a danger in the signals that can be read.
        safety = self._safety.check(
            batch.vehicle_id, mask_invalid(rows), plausible, received_us, batch.sent_us, stored_monitor.state
        )
        findings = [*safety.of_stored_rows, *checked.findings]
        if set_aside_count:
            findings.append(clock_fault(rows, plausible, received_us, batch.sent_us))
        self._store.devices.record_arrival(batch.vehicle_id, received_us, safety.state, input_check.to_dict())
        origin = Origin.UNSTORED_ROWS if checked.refusal else Origin.ARRIVING_ROWS
        raise_on_arrival(self._store, batch.vehicle_id, findings, origin)
        raise_on_arrival(self._store, batch.vehicle_id, safety.of_set_aside_rows, Origin.UNSTORED_ROWS)
        if checked.refusal:
            # `take` catches this inside its transaction, so the alerts stay.
            raise InputError(checked.refusal)

        row = BatchRow(
            vehicle_id=batch.vehicle_id,
            batch_id=batch.batch_id,
            received_us=received_us,
            sent_us=batch.sent_us,
            digest=digest,
            body=to_binary(rows) if checked.converted else batch.body,
        )
        self._store.inbox.add(row)
        return {"rows": len(rows), "repeated": False, "set_aside": set_aside_count} | checked.receipt()

    def _is_repeat(self, batch: IncomingBatch, digest: str) -> bool:
        stored_digest = self._store.inbox.find_digest(batch.vehicle_id, batch.batch_id)
        if stored_digest is not None and stored_digest != digest:
            raise Conflict(f"The batch {batch.batch_id} came before with other rows. Give each its own id.")
        return stored_digest is not None


def _digest(rows: Telemetry) -> str:
    """Hash a batch's rows, so that the JSON and binary forms of the same rows agree."""
    digest = hashlib.sha256(rows.time.tobytes())
    for name in sorted(rows.signals):
        # Adding 0.0 turns -0.0 into 0.0, and fmax replaces NaN, which has many bit patterns.
        canonical = np.fmax(rows.signals[name] + 0.0, _MISSING_IN_DIGEST)
        digest.update(name.encode() + canonical.tobytes())
    return digest.hexdigest()[:32]
