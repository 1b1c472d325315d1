"""One condition is one alert: match findings to the stored alerts, and let people move those on."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from packsight_compute.alerts.alert import Alert, AlertLogEntry, AlertState
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.alerts import AlertRow
from packsight_models.alert_rules.findings import AlertKind, Finding, Severity
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.timestamps import datetime_from_unix

# Spells of one kind on one cell that lie nearer than this are one condition.
_SAME_CONDITION = timedelta(days=21)
# These say how things stand, and end by themselves. The others tell of an event, and need a person.
_STANDING = {
    AlertKind.CELL_DRIFT,
    AlertKind.CELL_OFFSET,
    AlertKind.CELL_CAPACITY,
    AlertKind.CELL_RESISTANCE,
    AlertKind.SOC_MISMATCH,
    AlertKind.FAST_FADE,
    AlertKind.WARRANTY_RISK,
    AlertKind.SILENT,
}
# A standing condition that a person resolved gets this long for the mending to show in the data.
_GRACE = timedelta(days=30)
_LONGEST_NOTE = 4000


def list_alerts(store: Store, vehicle_id: str | None = None) -> list[Alert]:
    """The most urgent first."""
    return sorted(map(Alert.of, store.alerts.all(vehicle_id)), key=lambda alert: alert.urgency)


def find_alert(store: Store, alert_id: int) -> tuple[Alert, dict[str, Any]]:
    """With its evidence."""
    if (row := store.alerts.get(alert_id)) is None:
        raise NotFound(f"There is no alert {alert_id}. `packsight alerts` lists them.")
    return Alert.of(row), row.evidence or {}


def change_alert_state(store: Store, alert_id: int, state: AlertState | None, note: str, by: str) -> Alert:
    """Change its state, add a note, or both."""
    if len(note) > _LONGEST_NOTE or "\0" in note:
        raise InputError(f"A note is text of up to {_LONGEST_NOTE} characters.")

    def moved(alert: Alert) -> Alert:
        changes = state not in (None, alert.state) or note.strip()
        return _moved(alert, state or alert.state, note.strip(), by) if changes else alert

    return update_alert(store, alert_id, moved)


def update_alert(store: Store, alert_id: int, change: Callable[[Alert], Alert]) -> Alert:
    store.alerts.revise(
        find_alert(store, alert_id)[0].vehicle,
        lambda rows: [change(Alert.of(row)).row() if row.id == alert_id else row for row in rows],
    )
    return find_alert(store, alert_id)[0]


def raise_on_arrival(store: Store, vehicle_id: str, findings: Sequence[Finding]) -> None:
    if findings:
        store.alerts.revise(vehicle_id, lambda rows: _reconciled(vehicle_id, rows, findings, (), None))


def reconcile_alerts(
    store: Store, vehicle_id: str, findings: Sequence[Finding], kinds: Collection[AlertKind], seen_to_s: float
) -> None:
    """`findings` is all of `kinds` in the data up to `seen_to_s`. Other such alerts are withdrawn."""
    store.alerts.revise(
        vehicle_id, lambda rows: _reconciled(vehicle_id, rows, findings, kinds, datetime_from_unix(seen_to_s))
    )


def merge_findings(findings: Iterable[Finding]) -> list[Finding]:
    conditions: list[Finding] = []
    for found in sorted(findings, key=lambda finding: finding.first_s):
        for number, earlier in enumerate(conditions):
            if _alike(earlier, found) and found.first_s - earlier.last_s < _SAME_CONDITION.total_seconds():
                worst = max(earlier, found, key=lambda finding: finding.severity.rank)
                latest = max(found, earlier, key=lambda finding: finding.last_s)
                conditions[number] = replace(
                    worst,
                    cell=earlier.cell or found.cell,
                    first_s=earlier.first_s,
                    last_s=latest.last_s,
                    cleared=latest.cleared,
                )
                break
        else:
            conditions.append(found)
    return conditions


def _alike(a: Finding | Alert, b: Finding) -> bool:
    return a.kind is b.kind and (
        a.cell == b.cell or None in (a.cell, b.cell) or a.kind is AlertKind.THERMAL_EVENT
    )


def _reconciled(
    vehicle_id: str,
    rows: list[AlertRow],
    findings: Sequence[Finding],
    kinds: Collection[AlertKind],
    seen_to: datetime | None,
) -> list[AlertRow]:
    left, revised = [Alert.of(row) for row in rows], []
    for found in merge_findings(findings):
        first, last = datetime_from_unix(found.first_s), datetime_from_unix(found.last_s)
        same = (
            a
            for a in left
            if _alike(a, found)
            and first - _SAME_CONDITION < a.last_time
            and a.first_time < last + _SAME_CONDITION
        )
        # What stands until further notice is one condition, however long ago it was last judged.
        standing = (
            a
            for a in left
            if a.kind is found.kind and a.kind in (AlertKind.FAST_FADE, AlertKind.WARRANTY_RISK)
        )
        if earlier := next(same, None) or next(standing, None):
            left.remove(earlier)
        fresh = Alert(
            vehicle=vehicle_id,
            kind=found.kind,
            severity=found.severity,
            cell=found.cell,
            time=datetime_from_unix(found.critical_s or found.first_s),
            first_time=first,
            last_time=last,
            message=found.message,
            live=seen_to is None,
        )
        alert, retold = _updated(earlier, fresh, seen_to) if earlier else (fresh, True)
        if found.cleared and alert.state is not AlertState.RESOLVED and alert.kind in _STANDING:
            alert = _moved(alert, AlertState.RESOLVED, "The condition has passed.", None)
        revised.append(alert.row(asdict(found.evidence) if retold else None))
    for alert in left:
        if alert.kind not in kinds or (alert.live and seen_to and alert.last_time > seen_to):
            revised.append(alert.row())
        elif alert.told or alert.live or any(entry.by for entry in alert.log):
            # People have seen it, so it does not vanish; and only they may close what was critical.
            closes = alert.state is not AlertState.RESOLVED and alert.severity is not Severity.CRITICAL
            revised.append(
                (
                    _moved(alert, AlertState.RESOLVED, "The data no longer shows it.", None)
                    if closes
                    else alert
                ).row()
            )
    return revised


def _updated(earlier: Alert, fresh: Alert, seen_to: datetime | None) -> tuple[Alert, bool]:
    """The alert, and whether it now tells the fresh finding's story."""
    worse = fresh.severity.rank > earlier.severity.rank
    partial = seen_to is None or (earlier.live and earlier.last_time > seen_to)
    changes: dict[str, Any] = (
        {name: getattr(fresh, name) for name in ("severity", "time", "message")}
        if worse or not partial
        else {}
    )
    changes |= {
        "cell": fresh.cell or earlier.cell,
        "first_time": min(earlier.first_time, fresh.first_time) if partial else fresh.first_time,
        "last_time": max(earlier.last_time, fresh.last_time) if partial else fresh.last_time,
        "live": partial and (earlier.live or fresh.last_time > earlier.last_time),
    }
    if earlier.kind in (AlertKind.FAST_FADE, AlertKind.WARRANTY_RISK):
        changes |= {"time": earlier.time, "first_time": earlier.first_time}
    alert = earlier.model_copy(update=changes)
    by_person = alert.kind in _STANDING and any(entry.by for entry in alert.log[-1:])
    again = alert.settled_to and alert.last_time > alert.settled_to + _GRACE * by_person
    if alert.state is not AlertState.OPEN and (worse or (alert.state is AlertState.RESOLVED and again)):
        alert = _moved(
            alert, AlertState.OPEN, "It has got worse." if worse else "It is still there, or is back.", None
        )
    return alert, worse or not partial


def _moved(alert: Alert, state: AlertState, note: str, by: str | None) -> Alert:
    changes: dict[str, Any] = {
        "state": state,
        "log": (*alert.log, AlertLogEntry(time=datetime.now(UTC), by=by, state=state, note=note)),
    }
    if state is not alert.state:
        changes["settled_to"] = alert.last_time if state is AlertState.RESOLVED else None
        changes["told"] = None if state is AlertState.OPEN and by is None else alert.told
    return alert.model_copy(update=changes)
