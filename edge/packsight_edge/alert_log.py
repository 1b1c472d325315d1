"""The latest alerts that were raised on board."""

import logging
from typing import Any

from packsight_models.alert_rules.findings import Finding
from packsight_models.protocol.timestamps import HOUR_S

log = logging.getLogger("packsight.edge")

_MAX_ALERTS = 20

_SAME_ALERT_WITHIN_S = HOUR_S
"""A finding continues an alert of the same kind and severity that was last seen this recently."""


class AlertLog:
    """`entries` holds the alerts, oldest first, as the spool keeps them and the status shows them."""

    def __init__(self, entries: list[dict[str, Any]]) -> None:
        self.entries = entries

    def record(self, finding: Finding) -> bool:
        """Add a finding to the log, and return whether it is a new alert."""
        for entry in self.entries:
            if _continues(entry, finding):
                entry["last_s"] = finding.last_s
                return False
        log.warning("%s, %s: %s", finding.kind.value, finding.severity.value, finding.message)
        entry = {
            "kind": finding.kind.value,
            "severity": finding.severity.value,
            "cell": finding.cell,
            "first_s": finding.first_s,
            "last_s": finding.last_s,
            "message": finding.message,
        }
        self.entries = [*self.entries, entry][-_MAX_ALERTS:]
        return True


def _continues(entry: dict[str, Any], finding: Finding) -> bool:
    is_alike = entry["kind"] == finding.kind and entry["severity"] == finding.severity
    return bool(is_alike and abs(finding.first_s - entry["last_s"]) < _SAME_ALERT_WITHIN_S)
