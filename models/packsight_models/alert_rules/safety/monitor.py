"""Run the safety rules over a stream of rows. Import, the live path and the agent all use this."""

import math
from collections import defaultdict
from typing import Any

from packsight_models.alert_rules.findings import Finding
from packsight_models.alert_rules.safety.limits import MonitoredPack, SafetyLimits
from packsight_models.alert_rules.safety.muting import ThermalMuting
from packsight_models.alert_rules.safety.readings import Reader
from packsight_models.alert_rules.safety.reporting import finding_of_last_reading, findings_of
from packsight_models.alert_rules.safety.rule import Verdict
from packsight_models.alert_rules.safety.rules import RULES
from packsight_models.alert_rules.safety.saved_state import restore_state, state_to_json
from packsight_models.protocol.signals import Telemetry

STATE_VERSION = 2
"""The version of what `SafetyMonitor.to_dict` returns. Raise it if a field of any rule changes."""


class SafetyMonitor:
    """Applies the safety rules to one pack's rows. It finds the same however they are cut into batches.

    Args:
        limits: The pack's limits.
        series: The number of cells in series, if it is known.
        nominal_ah: The pack's rough capacity, if it is known. The rules for current need it.
    """

    def __init__(self, limits: SafetyLimits, series: int | None, nominal_ah: float | None) -> None:
        pack = MonitoredPack(limits, float(series or math.nan), float(nominal_ah or math.nan))
        self._reader = Reader(pack)
        self._rules = {name: rule_type(pack) for name, rule_type in RULES.items()}
        self._muting = ThermalMuting()

    def check(self, rows: Telemetry) -> list[Finding]:
        """Take the next batch, whose invalid codes have been masked, and return its findings.

        The rows are taken in the order given, whatever their times say.
        """
        if not len(rows):
            return []
        readings = self._reader.read(rows)
        verdicts_by_row: dict[int, list[Verdict]] = defaultdict(list)
        for rule in self._rules.values():
            for number, verdict in rule.check(rows, readings):
                verdicts_by_row[number].append(verdict)
        told = [
            (number, verdict)
            for number in sorted(verdicts_by_row)
            for verdict in self._muting.filter(readings.clock_s.item(number), verdicts_by_row[number])
        ]
        return findings_of(told, rows, readings)

    def pending_findings(self) -> list[Finding]:
        """Return the critical readings that still wait for their hold time, for a log that may end here."""
        verdicts = [verdict for rule in self._rules.values() if (verdict := rule.pending())]
        told = self._muting.filter(self._reader.clock.elapsed_us / 1e6, verdicts)
        return [finding_of_last_reading(verdict) for verdict in told]

    def to_dict(self) -> dict[str, Any]:
        """Return the state in the JSON form that the catalog and the agent store."""
        return {
            "version": STATE_VERSION,
            "reader": state_to_json(self._reader),
            "rules": {name: state_to_json(rule) for name, rule in self._rules.items()},
            "muting": state_to_json(self._muting),
        }

    def resume(self, stored: dict[str, Any] | None) -> None:
        """Continue a new monitor from what `to_dict` returned. A later version's state is passed over."""
        if stored and stored.get("version") == 1:
            self._resume_version_1(stored["memory"])
        elif stored and stored.get("version") == STATE_VERSION:
            restore_state(self._reader, stored["reader"])
            for name, rule in self._rules.items():
                restore_state(rule, stored["rules"].get(name, {}))
            restore_state(self._muting, stored["muting"])

    def _resume_version_1(self, memory: list[float | None]) -> None:
        """Keep the times of the last row and the last thermal event. The hold times start again."""
        last_row_s = memory[0]
        thermal_event_s = memory[-1]
        if last_row_s is None:
            return
        self._reader.clock.has_started = True
        self._reader.clock.last_time_us = round(last_row_s * 1e6)
        if thermal_event_s is not None:
            # The rule clock reads 0 at the last row.
            self._muting.began_s = thermal_event_s - last_row_s
            self._muting.last_seen_s = thermal_event_s - last_row_s


def seen_to_s(stored: dict[str, Any] | None) -> float:
    """Return the Unix time of the last row behind a monitor's stored state, or NaN if there is none."""
    if stored and stored.get("version") == 1:
        return float(stored["memory"][0] or math.nan)
    if stored and stored.get("version") == STATE_VERSION:
        return float(stored["reader"].get("clock", {}).get("last_time_us", math.nan) / 1e6)
    return math.nan
