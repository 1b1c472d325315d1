"""Run the safety rules over a stream of rows, and report each spell of a condition."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from packsight_models.alert_rules.findings import AlertEvidence, AlertKind, Finding, Severity
from packsight_models.alert_rules.safety import readings as r
from packsight_models.alert_rules.safety import rules
from packsight_models.alert_rules.safety.limits import SafetyLimits
from packsight_models.numerics.arrays import Floats, Ints
from packsight_models.numerics.compilation import kernel
from packsight_models.protocol.signals import Telemetry

STATE_VERSION = 1


@dataclass(frozen=True)
class _Rule:
    kind: AlertKind
    hold_s: float
    column: int
    label: str
    limit: str | None = None
    lowest: bool = False


_RULES = {
    rules.THERMAL: _Rule(AlertKind.THERMAL_EVENT, 0, r.HOT_C, "Hottest probe, °C", "hot_c"),
    rules.HOT: _Rule(AlertKind.OVER_TEMPERATURE, 20, r.HOT_C, "Hottest probe, °C", "hot_c"),
    rules.HIGH_V: _Rule(AlertKind.OVER_VOLTAGE, 20, r.HIGH_V, "Highest cell, V", "cell_high_v"),
    rules.LOW_V: _Rule(AlertKind.UNDER_VOLTAGE, 20, r.LOW_V, "Lowest cell, V", "cell_low_v", True),
    rules.CURRENT: _Rule(AlertKind.OVER_CURRENT, 10, r.CURRENT_A, "Current, A"),
    rules.COLD_CHARGE: _Rule(AlertKind.COLD_CHARGING, 180, r.COLD_C, "Coldest probe, °C", "cold_c", True),
    rules.INSULATION: _Rule(AlertKind.INSULATION, 60, r.INSULATION_KOHM, "Insulation, kΩ", None, True),
    rules.BAD_PROBE: _Rule(AlertKind.SENSOR_FAULT, 60, r.HOT_C, "Hottest probe, °C"),
    rules.BAD_CELL_V: _Rule(AlertKind.SENSOR_FAULT, 60, r.LOW_V, "Lowest cell, V", None, True),
    rules.BAD_OTHER: _Rule(AlertKind.SENSOR_FAULT, 120, r.PACK_V, "Pack voltage, V", None, True),
}
_HOLD_S = np.array([float(rule.hold_s) for rule in _RULES.values()])
_GAP_S, _SPELL_GAP_S = 400.0, 3600.0
# What follows a thermal event is part of it, and no alert of its own.
_AFTERMATH_S = 6 * 3600.0
_EVIDENCE_ROWS = 60


@dataclass(frozen=True)
class SafetyMonitorState:
    """All that a `SafetyMonitor` carries from one batch of rows to the next."""

    memory: Floats


@dataclass
class SafetyMonitor:
    """Takes rows in time order, in batches of any size. A row no later than one already taken is ignored."""

    limits: SafetyLimits
    series: int | None
    nominal_ah: float | None
    memory: Floats = field(default_factory=lambda: np.full(rules.MEMORY_SIZE + 3 * rules.RULES + 1, np.nan))

    @property
    def seen_to_s(self) -> float:
        return float(self.memory[r.TIME_S])

    def check(self, rows: Telemetry) -> list[Finding]:
        found = r.readings_of(rows)
        fresh = ~(found[:, r.TIME_S] <= self.seen_to_s)
        if not fresh.all():
            rows, found = rows.rows(fresh), found[fresh]
        grades = np.empty((len(found), rules.RULES), np.int8)
        sizes = float(self.series or math.nan), float(self.nominal_ah or math.nan)
        rules.grade(self.limits, *sizes, self.memory[: rules.MEMORY_SIZE], found, grades)
        _hold(self.memory[rules.MEMORY_SIZE :], _HOLD_S, found[:, r.TIME_S].copy(), grades)
        findings = []
        for number in np.flatnonzero(grades.any(axis=0)):
            raised = np.flatnonzero(grades[:, number])
            for spell in np.split(
                raised, 1 + np.flatnonzero(np.diff(found[raised, r.TIME_S]) > _SPELL_GAP_S)
            ):
                findings.append(self._finding(int(number), rows, found, spell, grades[spell, number]))
        return findings

    def _finding(self, number: int, rows: Telemetry, found: Floats, spell: Ints, grades: Ints) -> Finding:
        rule, first = _RULES[number], int(spell[0])
        column, label, lowest = rule.column, rule.label, rule.lowest
        if (
            number == rules.BAD_CELL_V
            and found[first, r.HIGH_V] + found[first, r.LOW_V]
            > self.limits.cell_high_v + self.limits.cell_low_v + 0.4
        ):
            column, label, lowest = r.HIGH_V, "Highest cell, V", False
        if column in (r.LOW_V, r.HIGH_V) and np.isnan(found[first, column]):
            column, label = r.PACK_V, "Pack voltage, V"
        values = found[spell, column]
        worst = np.fmin.reduce(values) if lowest else values[np.nan_to_num(np.abs(values)).argmax()]
        cell, cells_v = None, rows.signals.get("cell_voltage_v")
        by_cell = column in (r.LOW_V, r.HIGH_V) or number == rules.THERMAL
        if by_cell and cells_v is not None and np.isfinite(cells_v[first]).any():
            apart_v = np.nan_to_num(cells_v[first] - np.nanmedian(cells_v[first]))
            own = int(apart_v.argmax() if column == r.HIGH_V else apart_v.argmin())
            cell = own + 1 if abs(apart_v[own]) > 0.1 else None
        shown = slice(max(first - _EVIDENCE_ROWS, 0), first + _EVIDENCE_ROWS)
        near = np.abs(found[shown, r.TIME_S] - found[first, r.TIME_S]) < _SPELL_GAP_S
        limit = getattr(self.limits, rule.limit) if rule.limit and column == rule.column else None
        name, unit = label.split(", ")
        critical_s = found[spell[grades == rules.CRITICAL], r.TIME_S]
        return Finding(
            rule.kind,
            Severity.CRITICAL if len(critical_s) else Severity.WARNING,
            cell,
            float(found[first, r.TIME_S]),
            float(found[spell[-1], r.TIME_S]),
            f"{name}: {worst:.4g} {unit}"
            + ("." if limit is None else f", against a limit of {limit:g} {unit}."),
            AlertEvidence.of(label, found[shown, r.TIME_S][near], found[shown, column][near], limit),
            critical_s=float(critical_s[0]) if len(critical_s) else None,
        )

    def snapshot(self) -> SafetyMonitorState:
        """Return a copy of the monitor's state, which later rows do not change."""
        return SafetyMonitorState(memory=self.memory.copy())

    def restore(self, state: SafetyMonitorState) -> None:
        """Continue from a state that `snapshot` returned."""
        self.memory = state.memory.copy()

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "memory": [None if math.isnan(v) else v for v in self.memory.tolist()],
        }

    def resume(self, stored: dict[str, Any] | None) -> None:
        """A state of another version is dropped, which costs at most a few minutes of watching."""
        if stored and stored.get("version") == STATE_VERSION and len(stored["memory"]) == len(self.memory):
            self.memory = np.array(stored["memory"], float)


@kernel
def _hold(memory: Floats, hold_s: Floats, time_s: Floats, grades: Ints) -> None:
    """Keep of each grade only what has lasted its rule's time."""
    for k in range(len(time_s)):
        for rule in range(rules.RULES):
            level, seen = grades[k, rule], 3 * rule
            grades[k, rule] = 0
            if level == rules.UNSEEN:
                continue
            broken = not time_s[k] - memory[seen] < _GAP_S
            memory[seen] = time_s[k]
            for step in (rules.WARNING, rules.CRITICAL):
                if level < step:
                    memory[seen + step] = math.nan
                elif broken or math.isnan(memory[seen + step]):
                    memory[seen + step] = time_s[k]
                if time_s[k] - memory[seen + step] >= hold_s[rule]:
                    grades[k, rule] = step
            if rule == rules.THERMAL and grades[k, rule]:
                memory[-1] = time_s[k]
            elif time_s[k] - memory[-1] < _AFTERMATH_S:
                grades[k, rule] = 0
