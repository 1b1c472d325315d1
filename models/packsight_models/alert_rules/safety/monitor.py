"""Run the safety rules over a stream of rows, and report each period in which a condition held."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.alert_rules.safety import rules
from packsight_models.alert_rules.safety.limits import SafetyLimits
from packsight_models.alert_rules.safety.readings import (
    COLDEST_C,
    CURRENT_A,
    HIGHEST_CELL_V,
    HOTTEST_C,
    INSULATION_KOHM,
    LOWEST_CELL_V,
    PACK_V,
    TIME_S,
    readings_of,
)
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel
from packsight_models.preprocessing.gaps import MAX_STEP_S
from packsight_models.protocol.signals import Telemetry
from packsight_models.protocol.timestamps import HOUR_S

STATE_VERSION = 1
"""The version of what `SafetyMonitor.to_dict` returns."""


@dataclass(frozen=True)
class _Rule:
    """How long a rule's condition must last, and how its findings are worded."""

    kind: AlertKind
    hold_s: float
    column: int
    """The reading that its message and its evidence show."""
    limit_name: str | None = None
    """The field of `SafetyLimits` that they quote."""
    lower_is_worse: bool = False


_READING_NAMES_AND_UNITS = {
    CURRENT_A: ("Current", "A"),
    PACK_V: ("Pack voltage", "V"),
    LOWEST_CELL_V: ("Lowest cell", "V"),
    HIGHEST_CELL_V: ("Highest cell", "V"),
    COLDEST_C: ("Coldest probe", "°C"),
    HOTTEST_C: ("Hottest probe", "°C"),
    INSULATION_KOHM: ("Insulation", "kΩ"),
}

# The hold times, and the constants below, were chosen by judgement.
_RULES = {
    rules.THERMAL_EVENT: _Rule(AlertKind.THERMAL_EVENT, hold_s=0, column=HOTTEST_C, limit_name="hot_c"),
    rules.OVER_TEMPERATURE: _Rule(
        AlertKind.OVER_TEMPERATURE, hold_s=20, column=HOTTEST_C, limit_name="hot_c"
    ),
    rules.OVER_VOLTAGE: _Rule(
        AlertKind.OVER_VOLTAGE, hold_s=20, column=HIGHEST_CELL_V, limit_name="cell_high_v"
    ),
    rules.UNDER_VOLTAGE: _Rule(
        AlertKind.UNDER_VOLTAGE, hold_s=20, column=LOWEST_CELL_V, limit_name="cell_low_v", lower_is_worse=True
    ),
    rules.OVER_CURRENT: _Rule(AlertKind.OVER_CURRENT, hold_s=10, column=CURRENT_A),
    rules.COLD_CHARGING: _Rule(
        AlertKind.COLD_CHARGING, hold_s=180, column=COLDEST_C, limit_name="cold_c", lower_is_worse=True
    ),
    rules.INSULATION: _Rule(AlertKind.INSULATION, hold_s=60, column=INSULATION_KOHM, lower_is_worse=True),
    rules.PROBE_FAULT: _Rule(AlertKind.SENSOR_FAULT, hold_s=60, column=HOTTEST_C),
    rules.CELL_SENSOR_FAULT: _Rule(
        AlertKind.SENSOR_FAULT, hold_s=60, column=LOWEST_CELL_V, lower_is_worse=True
    ),
    rules.OTHER_SENSOR_FAULT: _Rule(AlertKind.SENSOR_FAULT, hold_s=120, column=PACK_V, lower_is_worse=True),
}
_HOLD_S = np.array([float(_RULES[number].hold_s) for number in range(rules.RULE_COUNT)])

_MAX_INTERRUPTION_S = HOUR_S
"""A condition that returns within this time continues the same finding."""

_AFTERMATH_S = 6 * HOUR_S
"""What follows a thermal event within this time is part of it, and raises no alert of its own."""

_EVIDENCE_ROWS = 60
_EVIDENCE_S = HOUR_S
"""The evidence shows at most that many rows, and this much time, on either side of a finding's start."""

_HIGH_SIDE_MARGIN_V = 0.4
"""A faulty cell sensor is the highest one if the extremes add up to this much more than their limits."""

_MIN_NAMED_CELL_OFFSET_V = 0.1
"""A finding names a cell only if it is this far from the median cell."""

# After the rules' own memory come three times for each rule: of its last reading, and since when it has been
# at least a warning, and critical. The last slot is the time of the last thermal event.
_TIMERS_PER_RULE = 3
_MEMORY_SIZE = rules.MEMORY_SIZE + _TIMERS_PER_RULE * rules.RULE_COUNT + 1


@dataclass(frozen=True)
class SafetyMonitorState:
    """All that a `SafetyMonitor` carries from one batch of rows to the next."""

    memory: Floats


@dataclass
class SafetyMonitor:
    """Applies the safety rules to one pack's rows, which come in time order and in batches of any size."""

    limits: SafetyLimits
    series: int | None
    nominal_ah: float | None
    memory: Floats = field(default_factory=lambda: np.full(_MEMORY_SIZE, np.nan))

    @property
    def seen_to_s(self) -> float:
        """The time of the last row taken, or NaN before the first."""
        return float(self.memory[TIME_S])

    def check(self, rows: Telemetry) -> list[Finding]:
        """Take a batch of rows, and return its findings. Rows no later than `seen_to_s` are ignored."""
        readings = readings_of(rows)
        already_seen = readings[:, TIME_S] <= self.seen_to_s
        if already_seen.any():
            rows = rows.rows(~already_seen)
            readings = readings[~already_seen]
        time_s = readings[:, TIME_S].copy()

        grades = np.empty((len(readings), rules.RULE_COUNT), np.int8)
        series = float(self.series or math.nan)
        nominal_ah = float(self.nominal_ah or math.nan)
        rules.grade(self.limits, series, nominal_ah, self.memory[: rules.MEMORY_SIZE], readings, grades)
        _apply_hold_times(self.memory[rules.MEMORY_SIZE :], _HOLD_S, time_s, grades)

        findings = []
        for rule_number in np.flatnonzero(grades.any(axis=0)).tolist():
            raised_rows = np.flatnonzero(grades[:, rule_number])
            period_starts = 1 + np.flatnonzero(np.diff(time_s[raised_rows]) > _MAX_INTERRUPTION_S)
            for period in np.split(raised_rows, period_starts):
                findings.append(
                    self._finding(rule_number, rows, readings, period, grades[period, rule_number])
                )
        return findings

    def _finding(
        self, rule_number: int, rows: Telemetry, readings: Floats, period: Ints, grades: Ints
    ) -> Finding:
        first = int(period[0])
        rule = self._rule_as_shown(rule_number, readings[first])
        time_s = readings[:, TIME_S]
        values = readings[:, rule.column]
        name, unit = _READING_NAMES_AND_UNITS[rule.column]
        limit = getattr(self.limits, rule.limit_name) if rule.limit_name else None

        if rule.lower_is_worse:
            worst = np.fmin.reduce(values[period])
        else:
            worst = values[period[np.nan_to_num(np.abs(values[period])).argmax()]]
        against_limit = "" if limit is None else f", against a limit of {limit:g} {unit}"

        shown = np.arange(max(first - _EVIDENCE_ROWS, 0), min(first + _EVIDENCE_ROWS, len(time_s)))
        shown = shown[np.abs(time_s[shown] - time_s[first]) < _EVIDENCE_S]
        critical_s = time_s[period[grades == rules.CRITICAL]]
        return Finding(
            kind=rule.kind,
            severity=Severity.CRITICAL if len(critical_s) else Severity.WARNING,
            cell=_affected_cell(rule, rows, first),
            first_s=float(time_s[first]),
            last_s=float(time_s[period[-1]]),
            message=f"{name}: {worst:.4g} {unit}{against_limit}.",
            evidence=AlertEvidence.of(f"{name}, {unit}", time_s[shown], values[shown], limit),
            critical_s=float(critical_s[0]) if len(critical_s) else None,
        )

    def _rule_as_shown(self, rule_number: int, first_row: Floats) -> _Rule:
        """Return the rule, changed to show another reading if its usual one is not the one at fault."""
        rule = _RULES[rule_number]
        if rule_number == rules.CELL_SENSOR_FAULT:
            extremes_sum_v = first_row[HIGHEST_CELL_V] + first_row[LOWEST_CELL_V]
            if extremes_sum_v > self.limits.cell_high_v + self.limits.cell_low_v + _HIGH_SIDE_MARGIN_V:
                rule = replace(rule, column=HIGHEST_CELL_V, lower_is_worse=False)
        if rule.column in (LOWEST_CELL_V, HIGHEST_CELL_V) and np.isnan(first_row[rule.column]):
            rule = replace(rule, column=PACK_V, limit_name=None)
        return rule

    def snapshot(self) -> SafetyMonitorState:
        """Return a copy of the monitor's state, which later rows do not change."""
        return SafetyMonitorState(memory=self.memory.copy())

    def restore(self, state: SafetyMonitorState) -> None:
        """Continue from a state that `snapshot` returned."""
        self.memory = state.memory.copy()

    def to_dict(self) -> dict[str, Any]:
        """Return the state in the JSON form that the catalog and the agent store."""
        return {
            "version": STATE_VERSION,
            "memory": [None if math.isnan(value) else value for value in self.memory.tolist()],
        }

    def resume(self, stored: dict[str, Any] | None) -> None:
        """Continue from what `to_dict` returned. Another version is dropped, at the cost of a few minutes."""
        if stored and stored.get("version") == STATE_VERSION and len(stored["memory"]) == len(self.memory):
            self.memory = np.array(stored["memory"], float)


def _affected_cell(rule: _Rule, rows: Telemetry, row: int) -> int | None:
    """Return the cell, counted from 1, whose voltage stands out on this row, if the rule concerns a cell."""
    concerns_cell = rule.column in (LOWEST_CELL_V, HIGHEST_CELL_V) or rule.kind is AlertKind.THERMAL_EVENT
    cell_v = rows.signals.get("cell_voltage_v")
    if not concerns_cell or cell_v is None or not np.isfinite(cell_v[row]).any():
        return None
    offset_v = np.nan_to_num(cell_v[row] - np.nanmedian(cell_v[row]))
    cell = int(offset_v.argmax() if rule.column == HIGHEST_CELL_V else offset_v.argmin())
    return cell + 1 if abs(offset_v[cell]) > _MIN_NAMED_CELL_OFFSET_V else None


@kernel
def _apply_hold_times(timers_s: Floats, hold_s: Floats, time_s: Floats, grades: Ints) -> None:
    """Lower each grade, in place, to what has lasted its rule's time (docs/methods/alert-rules.md, eq. 3)."""
    for k in range(len(time_s)):
        for rule in range(rules.RULE_COUNT):
            raw_grade = grades[k, rule]
            grades[k, rule] = rules.NORMAL
            if raw_grade == rules.NO_READING:
                continue
            last_reading_slot = _TIMERS_PER_RULE * rule
            after_gap = not time_s[k] - timers_s[last_reading_slot] < MAX_STEP_S
            timers_s[last_reading_slot] = time_s[k]
            for level in (rules.WARNING, rules.CRITICAL):
                since_slot = last_reading_slot + level
                if raw_grade < level:
                    timers_s[since_slot] = math.nan
                elif after_gap or math.isnan(timers_s[since_slot]):
                    timers_s[since_slot] = time_s[k]
                if time_s[k] - timers_s[since_slot] >= hold_s[rule]:
                    grades[k, rule] = level
            if rule == rules.THERMAL_EVENT and grades[k, rule]:
                timers_s[-1] = time_s[k]
            elif time_s[k] - timers_s[-1] < _AFTERMATH_S:
                grades[k, rule] = rules.NORMAL
