"""Keep one alert for each condition: match findings to the stored alerts, and let people act on those."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from packsight_compute.alerts.alert import Alert, AlertLogEntry, AlertState
from packsight_ingest.store import Store
from packsight_ingest.store.catalog.alerts import AlertRow
from packsight_models.alert_rules.findings import AlertKind, Finding, Severity
from packsight_models.protocol.errors import InputError, NotFound
from packsight_models.protocol.timestamps import datetime_from_unix

_MAX_CONDITION_GAP = timedelta(days=21)
"""Findings of one kind on one cell that are nearer than this are one condition. Chosen by judgement."""
_REPAIR_GRACE = timedelta(days=30)
"""How long a repair has to show in the data, after a person resolves a self-clearing alert. A judgement."""
_MAX_NOTE_LENGTH = 4000

_SELF_CLEARING_KINDS = {
    AlertKind.CELL_DRIFT,
    AlertKind.CELL_OFFSET,
    AlertKind.CELL_CAPACITY,
    AlertKind.CELL_RESISTANCE,
    AlertKind.WARM_PROBE,
    AlertKind.SOC_MISMATCH,
    AlertKind.FAST_FADE,
    AlertKind.WARRANTY_RISK,
    AlertKind.SILENT,
}
"""These describe a state, and are resolved when it ends. The other kinds are events, and need a person."""
_ARRIVAL_KINDS = {AlertKind.CLOCK_FAULT, AlertKind.INVALID_DATA, AlertKind.REVERSED_CURRENT}
"""These are seen only as a batch arrives, so no analysis can withdraw them."""
_LIFETIME_KINDS = {AlertKind.FAST_FADE, AlertKind.WARRANTY_RISK}
"""These concern the pack's whole life, so each is one condition, however long ago it was last found."""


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
        return _with_state(alert, new_state, note, by)

    return update_alert(store, alert_id, change)


def update_alert(store: Store, alert_id: int, change: Callable[[Alert], Alert]) -> Alert:
    """Pass an alert through `change` with no other writer in between, and return it as it is then stored."""

    def change_one(rows: list[AlertRow]) -> list[AlertRow]:
        return [change(Alert.from_row(row)).to_row() if row.id == alert_id else row for row in rows]

    alert, _ = find_alert(store, alert_id)
    store.alerts.revise(alert.vehicle, change_one)
    updated, _ = find_alert(store, alert_id)
    return updated


def raise_on_arrival(store: Store, vehicle_id: str, findings: Sequence[Finding]) -> None:
    """Raise or extend alerts from one incoming batch. No other alert is touched."""
    if findings:
        store.alerts.revise(vehicle_id, partial(_reconcile, vehicle_id, findings, (), None))


def reconcile_alerts(
    store: Store, vehicle_id: str, findings: Sequence[Finding], kinds: Collection[AlertKind], seen_to_s: float
) -> None:
    """Bring a vehicle's alerts into line with an analysis.

    Args:
        store: The fleet.
        vehicle_id: The vehicle that was analysed.
        findings: All that the analysis found.
        kinds: The kinds that it looked for. An alert of these kinds that it did not find is withdrawn.
        seen_to_s: The end of the data that it read, in seconds since 1970.
    """
    analysed_to = datetime_from_unix(seen_to_s)
    kinds = set(kinds) - _ARRIVAL_KINDS
    store.alerts.revise(vehicle_id, partial(_reconcile, vehicle_id, findings, kinds, analysed_to))


def merge_findings(findings: Iterable[Finding]) -> list[Finding]:
    """Merge the findings that belong to one condition, and return the conditions in order of their start."""
    conditions: list[Finding] = []
    for finding in sorted(findings, key=lambda finding: finding.first_s):
        for index, condition in enumerate(conditions):
            gap_s = finding.first_s - condition.last_s
            if _same_subject(condition, finding) and gap_s < _MAX_CONDITION_GAP.total_seconds():
                conditions[index] = _merge_two(condition, finding)
                break
        else:
            conditions.append(finding)
    return conditions


def _merge_two(earlier: Finding, later: Finding) -> Finding:
    """Span both findings, with the message and evidence of the more severe."""
    most_severe = later if later.severity.rank > earlier.severity.rank else earlier
    last_to_end = earlier if earlier.last_s > later.last_s else later
    return replace(
        most_severe,
        cell=earlier.cell or later.cell,
        first_s=earlier.first_s,
        last_s=last_to_end.last_s,
        cleared=last_to_end.cleared,
    )


def _same_subject(earlier: Finding | Alert, later: Finding | Alert) -> bool:
    """Tell whether two are of one kind and can concern the same cell."""
    if earlier.kind is not later.kind:
        return False
    if earlier.kind is AlertKind.THERMAL_EVENT:
        return True  # It is one event, whichever cell shows it.
    return earlier.cell is None or later.cell is None or earlier.cell == later.cell


def _reconcile(
    vehicle_id: str,
    findings: Sequence[Finding],
    kinds_analysed: Collection[AlertKind],
    analysed_to: datetime | None,
    rows: list[AlertRow],
) -> list[AlertRow]:
    """Return what a vehicle's stored alerts become. `analysed_to` is None for findings made on arrival."""
    unmatched = [Alert.from_row(row) for row in rows]
    revised = []
    for finding in merge_findings(findings):
        candidate = _new_alert(vehicle_id, finding, live=analysed_to is None)
        stored = _find_same_condition(unmatched, candidate)
        if stored is None:
            alert = candidate
            has_new_evidence = True
        else:
            unmatched.remove(stored)
            alert = _updated_alert(stored, candidate, analysed_to)
            has_new_evidence = _supersedes(candidate, stored, analysed_to)
        evidence = asdict(finding.evidence) if has_new_evidence else None
        revised.append(_resolved_if_cleared(alert, finding).to_row(evidence))
    for alert in unmatched:
        if alert.kind not in kinds_analysed or _is_ahead_of_analysis(alert, analysed_to):
            revised.append(alert.to_row())
        elif _may_have_been_seen(alert):
            revised.append(_withdrawn(alert).to_row())
        # Any other alert is deleted: the data no longer shows it, and nobody has heard of it.
    return revised


def _new_alert(vehicle_id: str, finding: Finding, live: bool) -> Alert:
    return Alert(
        vehicle=vehicle_id,
        kind=finding.kind,
        severity=finding.severity,
        cell=finding.cell,
        time=datetime_from_unix(finding.critical_s or finding.first_s),
        first_time=datetime_from_unix(finding.first_s),
        last_time=datetime_from_unix(finding.last_s),
        message=finding.message,
        live=live,
    )


def _find_same_condition(stored_alerts: list[Alert], candidate: Alert) -> Alert | None:
    earliest = candidate.first_time - _MAX_CONDITION_GAP
    latest = candidate.last_time + _MAX_CONDITION_GAP
    for alert in stored_alerts:
        if _same_subject(alert, candidate) and earliest < alert.last_time and alert.first_time < latest:
            return alert
    if candidate.kind in _LIFETIME_KINDS:
        return next((alert for alert in stored_alerts if alert.kind is candidate.kind), None)
    return None


def _is_ahead_of_analysis(alert: Alert, analysed_to: datetime | None) -> bool:
    """Tell whether an alert was raised on arrival from rows that the analysis has not read."""
    return alert.live and analysed_to is not None and alert.last_time > analysed_to


def _saw_whole_condition(stored: Alert, analysed_to: datetime | None) -> bool:
    """Tell whether the new findings rest on all of the data behind a stored alert."""
    return analysed_to is not None and not _is_ahead_of_analysis(stored, analysed_to)


def _supersedes(candidate: Alert, stored: Alert, analysed_to: datetime | None) -> bool:
    """Tell whether the candidate's severity, message and evidence replace the stored ones."""
    return candidate.severity.rank > stored.severity.rank or _saw_whole_condition(stored, analysed_to)


def _updated_alert(stored: Alert, candidate: Alert, analysed_to: datetime | None) -> Alert:
    """Update a stored alert from a new sighting of its condition, and reopen it if that calls for it."""
    changes: dict[str, Any] = {"cell": candidate.cell or stored.cell}
    if _supersedes(candidate, stored, analysed_to):
        changes["severity"] = candidate.severity
        changes["time"] = candidate.time
        changes["message"] = candidate.message
    if _saw_whole_condition(stored, analysed_to):
        changes["first_time"] = candidate.first_time
        changes["last_time"] = candidate.last_time
        changes["live"] = False
    else:
        changes["first_time"] = min(stored.first_time, candidate.first_time)
        changes["last_time"] = max(stored.last_time, candidate.last_time)
        changes["live"] = stored.live or candidate.last_time > stored.last_time
    if stored.kind in _LIFETIME_KINDS:
        changes["time"] = stored.time
        changes["first_time"] = stored.first_time
    alert = stored.model_copy(update=changes)

    if alert.state is not AlertState.OPEN and candidate.severity.rank > stored.severity.rank:
        return _with_state(alert, AlertState.OPEN, "It has got worse.")
    if alert.state is AlertState.RESOLVED and _has_recurred(alert):
        return _with_state(alert, AlertState.OPEN, "It is still there, or is back.")
    return alert


def _has_recurred(alert: Alert) -> bool:
    """Tell whether a resolved alert's condition shows in data that came after it was resolved."""
    if alert.settled_to is None:
        return False
    last_changed_by_person = bool(alert.log and alert.log[-1].by)
    if alert.kind in _SELF_CLEARING_KINDS and last_changed_by_person:
        return alert.last_time > alert.settled_to + _REPAIR_GRACE
    return alert.last_time > alert.settled_to


def _resolved_if_cleared(alert: Alert, finding: Finding) -> Alert:
    if finding.cleared and alert.kind in _SELF_CLEARING_KINDS and alert.state is not AlertState.RESOLVED:
        return _with_state(alert, AlertState.RESOLVED, "The condition has passed.")
    return alert


def _may_have_been_seen(alert: Alert) -> bool:
    return alert.notified_severity is not None or alert.live or any(entry.by for entry in alert.log)


def _withdrawn(alert: Alert) -> Alert:
    """Resolve an alert that the data no longer shows. Only a person may resolve a critical one."""
    if alert.state is AlertState.RESOLVED or alert.severity is Severity.CRITICAL:
        return alert
    return _with_state(alert, AlertState.RESOLVED, "The data no longer shows it.")


def _with_state(alert: Alert, state: AlertState, note: str, by: str | None = None) -> Alert:
    """Set an alert's state, and log that. `by` is None where Packsight makes the change."""
    entry = AlertLogEntry(time=datetime.now(UTC), by=by, state=state, note=note)
    changes: dict[str, Any] = {"state": state, "log": (*alert.log, entry)}
    if state is not alert.state:
        changes["settled_to"] = alert.last_time if state is AlertState.RESOLVED else None
        if state is AlertState.OPEN and by is None:
            # An alert that Packsight reopens is sent out again.
            changes["notified_severity"] = None
    return alert.model_copy(update=changes)
