"""Read and change the stored alerts: for people who act on them, and for the rules that find them."""

from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from packsight_compute.alerts.alert import Alert, AlertState
from packsight_compute.alerts.reconciling import Origin, Review, reconcile
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.alerts import AlertRow
from packsight_models.alert_rules.findings import AlertKind, Finding
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.timestamps import as_datetime, datetime_from_unix

_MAX_NOTE_LENGTH = 4000

_ARRIVAL_KINDS = {AlertKind.CLOCK_FAULT, AlertKind.INVALID_DATA, AlertKind.REVERSED_CURRENT}
"""These are seen only as a batch arrives, so no analysis can withdraw them."""


def list_alerts(store: Store, vehicle_id: str | None = None) -> list[Alert]:
    """Return the fleet's alerts or one vehicle's, the most urgent first."""
    alerts = [Alert.from_row(row) for row in store.alerts.all(vehicle_id)]
    return sorted(alerts, key=lambda alert: alert.urgency)


def find_alert(store: Store, alert_id: int) -> tuple[Alert, dict[str, Any]]:
    """Return an alert and its evidence, or raise `NotFound`."""
    row = store.alerts.find(alert_id)
    if row is None:
        raise NotFound(f"There is no alert {alert_id}. `packsight alerts` lists them.")
    return Alert.from_row(row), row.evidence or {}


def change_alert_state(store: Store, alert_id: int, state: AlertState | None, note: str, by: str) -> Alert:
    """Change an alert's state, add a note, or both, in the name of the user `by`.

    Raises:
        InputError: The note is too long.
        NotFound: There is no such alert.
    """
    if len(note) > _MAX_NOTE_LENGTH or "\0" in note:
        raise InputError(f"A note is text of up to {_MAX_NOTE_LENGTH} characters.")
    note = note.strip()

    def change(alert: Alert) -> Alert:
        new_state = state or alert.state
        if new_state == alert.state and not note:
            return alert
        return alert.with_state(new_state, note, by)

    return update_alert(store, alert_id, change)


def update_alert(store: Store, alert_id: int, change: Callable[[Alert], Alert]) -> Alert:
    """Pass an alert through `change` with no other writer in between, and return it as it is then stored."""

    def change_one(rows: list[AlertRow]) -> list[AlertRow]:
        return [change(Alert.from_row(row)).to_row() if row.id == alert_id else row for row in rows]

    alert, _ = find_alert(store, alert_id)
    store.alerts.revise(alert.vehicle, change_one)
    updated, _ = find_alert(store, alert_id)
    return updated


def raise_on_arrival(
    store: Store, vehicle_id: str, findings: Sequence[Finding], origin: Origin = Origin.ARRIVING_ROWS
) -> None:
    """Raise or extend alerts from one incoming batch or status. No other alert is touched."""
    if findings:
        store.alerts.revise(vehicle_id, partial(reconcile, vehicle_id, findings, origin, None))


def reconcile_alerts(
    store: Store, vehicle_id: str, findings: Sequence[Finding], kinds: Collection[AlertKind], seen_to_s: float
) -> None:
    """Bring a vehicle's alerts into line with an analysis. Those of the safety rules are left alone.

    Args:
        store: The fleet.
        vehicle_id: The vehicle that was analysed.
        findings: All that the analysis found.
        kinds: The kinds that it looked for. An alert of these kinds that it did not find is withdrawn.
        seen_to_s: The end of the data that it read, in seconds since 1970.
    """

    def covers(alert: Alert) -> bool:
        return alert.kind in kinds and alert.kind not in _ARRIVAL_KINDS and alert.sensor is None

    _review(store, vehicle_id, findings, covers, seen_to_s)


def reconcile_safety_alerts(
    store: Store, vehicle_id: str, findings: Sequence[Finding], seen_to_s: float, read_all: bool
) -> None:
    """Bring a vehicle's safety alerts into line with its stored rows, which end at `seen_to_s`.

    Unless the rules could `read_all` of those rows, no alert is taken back.
    """
    if read_all:
        _review(store, vehicle_id, findings, lambda alert: alert.sensor is not None, seen_to_s)
    else:
        store.alerts.revise(vehicle_id, partial(reconcile, vehicle_id, findings, Origin.STORED_ROWS, None))


def _review(
    store: Store,
    vehicle_id: str,
    findings: Sequence[Finding],
    covers: Callable[[Alert], bool],
    seen_to_s: float,
) -> None:
    def revise(rows: list[AlertRow]) -> list[AlertRow]:
        vehicle = store.find_vehicle(vehicle_id) if rows else None
        has_version_1 = any(row.alert["version"] == 1 for row in rows)
        review = Review(
            covers=covers,
            seen_to=datetime_from_unix(seen_to_s),
            expired_to=_optional_datetime(vehicle.expired_to) if vehicle else None,
            pack_changed=_optional_datetime(vehicle.pack_changed) if vehicle else None,
            judged_to=_last_analysed_time(store, vehicle_id) if has_version_1 else None,
        )
        return reconcile(vehicle_id, findings, Origin.STORED_ROWS, review, rows)

    store.alerts.revise(vehicle_id, revise)


def _last_analysed_time(store: Store, vehicle_id: str) -> datetime | None:
    result = store.results.get(vehicle_id)
    return datetime.fromisoformat(result.summary["last_time"]) if result and result.summary else None


def _optional_datetime(time: np.datetime64 | None) -> datetime | None:
    return None if time is None else as_datetime(time)
