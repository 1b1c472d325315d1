"""The latest alerts that were raised on board."""

import logging
from typing import Any

from packsight_models.alert_rules.findings import AlertKind, Finding, Severity
from packsight_models.alert_rules.safety.reporting import MAX_INTERRUPTION_S

log = logging.getLogger("packsight.edge")

_MAX_ALERTS = 20


class AlertLog:
    """`entries` holds the alerts, oldest first, as the spool keeps them and the status shows them."""

    def __init__(self, entries: list[dict[str, Any]]) -> None:
        self.entries = entries

    def record(self, finding: Finding) -> bool:
        """Add a finding to the log, and return whether it is news: a new alert, or a more certain one."""
        entry = next((entry for entry in self.entries if _continues(entry, finding)), None)
        if entry is None:
            entry = {"cell": finding.cell, "first_s": finding.first_s}
            self._make_room()
            self.entries.append(entry)
        elif not _outweighs(finding, entry):
            entry["last_s"] = finding.last_s
            return False

        log.warning("%s, %s: %s", finding.kind.value, finding.severity.value, finding.message)
        entry["kind"] = finding.kind.value
        entry["severity"] = finding.severity.value
        entry["unconfirmed"] = finding.unconfirmed
        entry["last_s"] = finding.last_s
        entry["message"] = finding.message
        return True

    def _make_room(self) -> None:
        """Drop the oldest alert if the log is full. A warning goes before any critical one."""
        if len(self.entries) >= _MAX_ALERTS:
            self.entries.remove(min(self.entries, key=lambda entry: entry["severity"] == Severity.CRITICAL))


def _continues(entry: dict[str, Any], finding: Finding) -> bool:
    gap_s = max(entry["first_s"], finding.first_s) - min(entry["last_s"], finding.last_s)
    if finding.kind is not AlertKind.SENSOR_FAULT:
        return bool(entry["kind"] == finding.kind and gap_s <= MAX_INTERRUPTION_S)
    # A sensor fault also takes the place of the unconfirmed alert about the same reading.
    is_about_sensor = entry["kind"] == finding.kind or entry.get("unconfirmed", False)
    return bool(is_about_sensor and gap_s <= MAX_INTERRUPTION_S and _is_same_reading(entry, finding))


def _is_same_reading(entry: dict[str, Any], finding: Finding) -> bool:
    """Compare the names of the readings, with which the messages begin."""
    return bool(entry["message"].partition(":")[0] == finding.message.partition(":")[0])


def _outweighs(finding: Finding, entry: dict[str, Any]) -> bool:
    is_worse = finding.severity.rank > Severity(entry["severity"]).rank
    return is_worse or (entry.get("unconfirmed", False) and not finding.unconfirmed)
