"""Run the safety rules on a batch as it arrives, whatever its times say."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

from packsight_compute.analysis.pack_types import pack_type_name
from packsight_compute.analysis.safety_pass import checked_layout
from packsight_compute.analysis.safety_setup import SafetySetup, safety_setup
from packsight_compute.inventory.pack_settings import read_settings
from packsight_compute.live.clock_check import clock_error_s, dated_by_server
from packsight_ingest.store import Store
from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.safety.monitor import seen_to_s
from packsight_models.numerics.arrays import Mask
from packsight_models.preprocessing.layout import infer_layout
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import unix_seconds

_SETUP_CACHE_S = 60.0
"""How long a vehicle's safety limits are reused before they are read again. Chosen by judgement."""

_STATE_VERSION = 2
"""The version of a vehicle's stored live state. Version 1 was the state of one monitor."""

# Each stream of rows has a monitor of its own, so that old rows never interrupt a hold time of new ones.
_IN_ORDER = "in_order"
_LATE = "late"
_SET_ASIDE = "set_aside"


class BatchFindings(NamedTuple):
    of_stored_rows: list[Finding]
    of_set_aside_rows: list[Finding]
    """These are dated by the server's clock."""
    state: dict[str, Any]
    """What the next batch goes on from."""


@dataclass(frozen=True)
class _CachedSetup:
    setup: SafetySetup
    expires_s: float
    """By `time.monotonic`."""


class LiveSafety:
    """Checks batches for one thread."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._setups: dict[str, _CachedSetup] = {}

    def check(
        self,
        vehicle_id: str,
        rows: Telemetry,
        plausible: Mask,
        received_us: int,
        sent_us: int | None,
        state: dict[str, Any] | None,
    ) -> BatchFindings:
        """Check one batch.

        Args:
            vehicle_id: A registered vehicle.
            rows: All of the batch's rows, with their invalid codes masked.
            plausible: Which of them have a time that can be right.
            received_us: When the batch arrived, by the server's clock.
            sent_us: When it was sent, by the vehicle's clock.
            state: The state that the vehicle's last batch left.
        """
        setup = self._setup(vehicle_id, rows)
        monitor_states = _monitor_states(state)

        def check_stream(stream: str, is_in_stream: Mask) -> list[Finding]:
            if not is_in_stream.any():
                return []
            monitor = setup.new_monitor()
            monitor.resume(monitor_states.get(stream))
            findings = monitor.check(rows if is_in_stream.all() else rows.rows(is_in_stream))
            monitor_states[stream] = monitor.to_dict()
            return findings

        is_late = unix_seconds(rows.time) <= seen_to_s(monitor_states.get(_IN_ORDER))
        findings = check_stream(_LATE, plausible & is_late) + check_stream(_IN_ORDER, plausible & ~is_late)
        set_aside_findings = check_stream(_SET_ASIDE, ~plausible)

        new_state: dict[str, Any] = {"version": _STATE_VERSION, "monitors": monitor_states}
        if not plausible.all():
            error_s = clock_error_s(rows, plausible, received_us, sent_us)
            set_aside_findings = [
                dated_by_server(finding, error_s, received_us) for finding in set_aside_findings
            ]
            if not plausible.any():
                new_state["clock_error_s"] = error_s
        return BatchFindings(findings, set_aside_findings, new_state)

    def _setup(self, vehicle_id: str, rows: Telemetry) -> SafetySetup:
        cached = self._setups.get(vehicle_id)
        if cached is None or time.monotonic() > cached.expires_s:
            setup = _read_setup(self._store, vehicle_id, rows)
            cached = self._setups[vehicle_id] = _CachedSetup(setup, time.monotonic() + _SETUP_CACHE_S)
        return cached.setup


def last_clock_error_s(state: dict[str, Any] | None) -> float:
    """Return how far ahead the clock was in the last batch, or 0 unless all of that was set aside."""
    return float((state or {}).get("clock_error_s", 0.0))


def _monitor_states(state: dict[str, Any] | None) -> dict[str, dict[str, Any]]:
    if state and state.get("version") == 1:
        return {_IN_ORDER: state}
    if state and state.get("version") == _STATE_VERSION:
        return dict(state["monitors"])
    return {}


def _read_setup(store: Store, vehicle_id: str, rows: Telemetry) -> SafetySetup:
    """Complete the nameplate from the vehicle's stored rows, or failing that from these."""
    registration = store.registration(vehicle_id)
    layout = checked_layout(store, vehicle_id)
    if layout is None or not layout.series:
        layout = infer_layout(rows, registration.spec)
    return safety_setup(registration.spec, layout, read_settings(store, pack_type_name(registration, layout)))
