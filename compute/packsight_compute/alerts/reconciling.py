"""Decide what a vehicle's stored alerts become, given new findings. Nothing here touches the store."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import Any

from packsight_compute.alerts.alert import ALERT_VERSION, Alert, AlertState
from packsight_ingest.store.catalog.alerts import AlertRow
from packsight_models.alert_rules.findings import AlertKind, Finding, Sensor, Severity
from packsight_models.alert_rules.merging import gap_s, is_same_condition, merge_findings
from packsight_models.protocol.timestamps import DAY_S, datetime_from_unix

_REPAIR_GRACE = timedelta(days=30)
"""How long a repair has to show in the data, after a person resolves a self-clearing alert. A judgement."""
_SAME_FAULT_WITHIN_S = 2 * DAY_S
"""The trend rules judge whole days, so they date a sensor fault up to this far from the safety rules."""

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
_LIFETIME_KINDS = {AlertKind.FAST_FADE, AlertKind.WARRANTY_RISK}
"""These concern the pack's whole life, so each is one condition, however long ago it was last found."""


class Origin(Enum):
    """Where findings come from."""

    STORED_ROWS = auto()
    ARRIVING_ROWS = auto()
    UNSTORED_ROWS = auto()
    """Rows that arrived, but were set aside or refused."""
    AGENT = auto()


@dataclass(frozen=True)
class Review:
    """What a pass over a vehicle's stored rows looked at. Only such a pass can take an alert back."""

    covers: Callable[[Alert], bool]
    """Tells whether the pass would have found an alert again, if the rows still showed it."""
    seen_to: datetime
    expired_to: datetime | None = None
    """The time up to which the rows have been deleted for their age."""
    pack_changed: datetime | None = None
    judged_to: datetime | None = None
    """The end of the rows that the last analysis read. It matters only for alerts of version 1."""


def reconcile(
    vehicle_id: str, findings: Sequence[Finding], origin: Origin, review: Review | None, rows: list[AlertRow]
) -> list[AlertRow]:
    """Return the rows that replace a vehicle's stored alerts. An alert that is left out is deleted."""
    stored_alerts = [Alert.from_row(row) for row in rows]
    unmatched = list(stored_alerts)
    revised = []
    for finding in merge_findings(findings):
        if _repeats_a_safety_alert(finding, origin, stored_alerts):
            continue
        alert = candidate = _new_alert(vehicle_id, finding, origin)
        has_new_evidence = True
        if stored := _find_same_condition(unmatched, candidate):
            unmatched.remove(stored)
            alert = _updated_alert(stored, candidate, origin, review)
            has_new_evidence = _supersedes(candidate, stored, origin, review)
        evidence = asdict(finding.evidence) if has_new_evidence else None
        revised.append(_resolved_if_cleared(alert, finding).to_row(evidence))

    for alert in unmatched:
        if review is None or not _is_disproved(alert, review):
            revised.append(alert.to_row())
        elif _must_be_kept(alert, review):
            revised.append(_withdrawn(alert).to_row())
        # Any other alert is deleted: the data no longer shows it, and nobody has heard of it.
    return revised


def _repeats_a_safety_alert(finding: Finding, origin: Origin, stored_alerts: list[Alert]) -> bool:
    """Tell whether an agent or a trend rule calls a reading a sensor fault that already has an alert."""
    if finding.kind is not AlertKind.SENSOR_FAULT:
        return False
    safety_alerts = [alert for alert in stored_alerts if alert.sensor]
    if origin is Origin.AGENT:
        return any(gap_s(alert, finding) <= 0 for alert in safety_alerts)
    if finding.sensor:
        return False
    return any(
        alert.first_s - _SAME_FAULT_WITHIN_S < finding.first_s < alert.last_s + _SAME_FAULT_WITHIN_S
        for alert in safety_alerts
        if alert.cell == finding.cell or (alert.kind is AlertKind.THERMAL_EVENT and not alert.unconfirmed)
    )


def _new_alert(vehicle_id: str, finding: Finding, origin: Origin) -> Alert:
    return Alert(
        vehicle=vehicle_id,
        kind=finding.kind,
        severity=finding.severity,
        cell=finding.cell,
        time=datetime_from_unix(finding.critical_s or finding.first_s),
        first_time=datetime_from_unix(finding.first_s),
        last_time=datetime_from_unix(finding.last_s),
        message=finding.message,
        sensor=finding.sensor,
        unconfirmed=finding.unconfirmed,
        live=origin is not Origin.STORED_ROWS,
        unverifiable=origin in (Origin.UNSTORED_ROWS, Origin.AGENT),
    )


def _find_same_condition(stored_alerts: list[Alert], candidate: Alert) -> Alert | None:
    matches = [alert for alert in stored_alerts if is_same_condition(alert, candidate)]
    if not matches and candidate.kind in _LIFETIME_KINDS:
        matches = [alert for alert in stored_alerts if alert.kind is candidate.kind]
    if not matches and candidate.sensor:
        matches = [alert for alert in stored_alerts if _is_earlier_wording(alert, candidate)]
    return min(matches, key=lambda alert: alert.kind is not candidate.kind, default=None)


def _is_earlier_wording(stored: Alert, candidate: Alert) -> bool:
    """Tell whether a sensor fault that named its sensor less exactly is about the candidate's reading."""
    is_about_a_sensor = candidate.kind is AlertKind.SENSOR_FAULT or candidate.unconfirmed
    if not (stored.kind is AlertKind.SENSOR_FAULT and is_about_a_sensor and gap_s(stored, candidate) <= 0):
        return False
    if stored.sensor is None:
        return candidate.sensor is Sensor.CELL_VOLTAGE and stored.cell == candidate.cell
    return stored.version == 1


def _is_ahead_of(review: Review, alert: Alert) -> bool:
    """Tell whether an alert was raised on arrival from rows that the review has not read."""
    return alert.live and alert.last_time > review.seen_to


def _began_by(alert: Alert, time: datetime | None) -> bool:
    return time is not None and alert.first_time <= time


def _lost_its_rows(alert: Alert, review: Review) -> bool:
    """Tell whether an event began in rows that have since expired."""
    return alert.kind not in _SELF_CLEARING_KINDS and _began_by(alert, review.expired_to)


def _saw_whole_condition(candidate: Alert, stored: Alert, review: Review | None) -> bool:
    """Tell whether the candidate rests on all of the data behind a stored alert."""
    if review is None or _is_ahead_of(review, stored) or _lost_its_rows(stored, review):
        return False
    return not (stored.unverifiable and candidate.severity.rank < stored.severity.rank)


def _supersedes(candidate: Alert, stored: Alert, origin: Origin, review: Review | None) -> bool:
    """Tell whether the candidate's kind, severity, message and evidence replace the stored ones."""
    if candidate.severity.rank > stored.severity.rank or _saw_whole_condition(candidate, stored, review):
        return True
    settles_doubt = stored.unconfirmed and not candidate.unconfirmed
    return settles_doubt and origin is not Origin.AGENT


def _updated_alert(stored: Alert, candidate: Alert, origin: Origin, review: Review | None) -> Alert:
    """Update a stored alert from a new sighting of its condition, and reopen it if that calls for it."""
    changes: dict[str, Any] = {"cell": candidate.cell or stored.cell}
    if _supersedes(candidate, stored, origin, review):
        for name in ("kind", "severity", "time", "message", "sensor", "unconfirmed", "unverifiable"):
            changes[name] = getattr(candidate, name)
    if _saw_whole_condition(candidate, stored, review):
        changes["first_time"] = candidate.first_time
        changes["last_time"] = candidate.last_time
        changes["live"] = False
        changes["version"] = ALERT_VERSION
    else:
        changes["first_time"] = min(stored.first_time, candidate.first_time)
        changes["last_time"] = max(stored.last_time, candidate.last_time)
        changes["live"] = stored.live or (candidate.live and candidate.last_time > stored.last_time)
    if stored.kind in _LIFETIME_KINDS:
        changes["time"] = stored.time
        changes["first_time"] = stored.first_time
    alert = stored.model_copy(update=changes)
    if alert.state is AlertState.OPEN:
        return alert

    got_worse = alert.severity.rank > stored.severity.rank
    if stored.version == 1 and review:
        # New rules may grade or date the same rows differently. That is no news to whoever handled them.
        judged_to = max(stored.last_time, review.judged_to or stored.last_time)
        got_worse = got_worse and alert.time > judged_to
        if alert.settled_to and alert.sensor:
            settled_to = max(alert.settled_to, min(alert.last_time, judged_to))
            alert = alert.model_copy(update={"settled_to": settled_to})
    if got_worse:
        return alert.with_state(AlertState.OPEN, "It has got worse.")
    if alert.state is AlertState.RESOLVED and _has_recurred(alert):
        return alert.with_state(AlertState.OPEN, "It is still there, or is back.")
    return alert


def _has_recurred(alert: Alert) -> bool:
    """Tell whether a resolved alert's condition shows in data that came after it was resolved."""
    if alert.settled_to is None:
        return False
    last_changed_by_person = bool(alert.log and alert.log[-1].by)
    if alert.kind is AlertKind.SILENT and last_changed_by_person:
        # More of the same silence is no news. Only one that began later is.
        return alert.first_time > alert.settled_to
    if alert.kind in _SELF_CLEARING_KINDS and last_changed_by_person:
        return alert.last_time > alert.settled_to + _REPAIR_GRACE
    return alert.last_time > alert.settled_to


def _resolved_if_cleared(alert: Alert, finding: Finding) -> Alert:
    if finding.cleared and alert.kind in _SELF_CLEARING_KINDS and alert.state is not AlertState.RESOLVED:
        return alert.with_state(AlertState.RESOLVED, "The condition has passed.")
    return alert


def _is_disproved(alert: Alert, review: Review) -> bool:
    """Tell whether a review that did not find an alert shows that the data does not hold it."""
    if not review.covers(alert) or alert.unverifiable:
        return False
    if alert.version == 1 and alert.sensor and alert.state is AlertState.ACKNOWLEDGED:
        return False  # Somebody took it on under the earlier rules, and it is theirs to close.
    return not (_is_ahead_of(review, alert) or _lost_its_rows(alert, review))


def _must_be_kept(alert: Alert, review: Review) -> bool:
    """Tell whether somebody may have seen an alert, or it is the record of rows or a pack that are gone."""
    may_have_been_seen = alert.notified_severity or alert.live or any(entry.by for entry in alert.log)
    is_history = _began_by(alert, review.expired_to) or _began_by(alert, review.pack_changed)
    return bool(may_have_been_seen or is_history)


def _withdrawn(alert: Alert) -> Alert:
    """Resolve an alert that the data no longer shows. Only a person may resolve a critical one."""
    if alert.state is AlertState.RESOLVED or alert.severity is Severity.CRITICAL:
        return alert
    return alert.with_state(AlertState.RESOLVED, "The data no longer shows it.")
