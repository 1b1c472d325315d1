"""The rules that recognise a thermal event by more than its temperature."""

import math
from dataclasses import dataclass, field

import numpy as np

from packsight_models.alert_rules.findings import AlertKind, Severity
from packsight_models.alert_rules.safety.limit_rule import PERSISTENCE_S
from packsight_models.alert_rules.safety.readings import Columns, Row
from packsight_models.alert_rules.safety.rule import RowRule, Timer, Verdict
from packsight_models.alert_rules.safety.rules.cell_voltage import COLLAPSE_V
from packsight_models.alert_rules.safety.rules.temperature import HOTTEST, JUMP_C
from packsight_models.numerics.arrays import Mask

# These constants were chosen by judgement.
_COINCIDENCE_S = 300.0
"""Heating and a cell's collapse that begin within this time of each other have one cause."""
_OFF_SCALE_HOLD_S = 30.0
_CLIMBING_JUMPS = 2
"""A probe that jumped on this many readings in a row was climbing. A wire that breaks jumps once."""


@dataclass
class HeatWithCollapse(RowRule):
    """The pack turns hot, and a cell collapses at about the same time. Each sensor bears out the other."""

    hottest_c: float = math.nan
    """The last reading of the hottest probe, if it was too hot."""
    heated_s: float = math.nan
    """When that probe last passed its limit, or jumped."""
    collapsed_s: float = math.nan
    """When the lowest cell collapsed, if it has not come back."""

    def has_reading(self, readings: Columns) -> Mask:
        return ~np.isnan(readings.hottest_c) | ~np.isnan(readings.lowest_v)

    def is_abnormal(self, readings: Columns) -> Mask:
        is_hot = readings.recent_hottest_c >= self.pack.limits.hot_c
        return is_hot | (readings.recent_cell_fall_v > COLLAPSE_V)

    def on_normal(self, row: Row) -> None:
        self.hottest_c = math.nan
        self.heated_s = math.nan
        self.collapsed_s = math.nan

    def on_abnormal(self, row: Row) -> Verdict | None:
        hot_c = self.pack.limits.hot_c
        if row.recent_hottest_c >= hot_c:
            if not row.recent_hottest_c - self.hottest_c <= JUMP_C:
                self.heated_s = row.clock_s
            self.hottest_c = row.recent_hottest_c
        else:
            self.hottest_c = math.nan
            self.heated_s = math.nan

        if not row.recent_cell_fall_v > COLLAPSE_V:
            self.collapsed_s = math.nan
        elif math.isnan(self.collapsed_s):
            self.collapsed_s = row.clock_s

        if not abs(self.heated_s - self.collapsed_s) <= _COINCIDENCE_S:
            return None
        note = "A cell's voltage collapsed at the same time."
        return Verdict(AlertKind.THERMAL_EVENT, Severity.CRITICAL, HOTTEST, self.hottest_c, hot_c, note)


@dataclass
class ProbeOffScale(RowRule):
    """A probe jumps above its limit and then gives no valid reading, as when a fire passes its scale."""

    last_c: float = math.nan
    jumps: int = 0
    """On how many readings in a row, up to the last, it has jumped."""
    absence: Timer = field(default_factory=Timer)

    def has_reading(self, readings: Columns) -> Mask:
        return ~np.isnan(readings.hottest_c) | (readings.hot_probe_absent > 0)

    def is_abnormal(self, readings: Columns) -> Mask:
        return (readings.hottest_c >= self.pack.limits.hot_c) | (readings.hot_probe_absent > 0)

    def on_normal(self, row: Row) -> None:
        self.last_c = row.hottest_c
        self.jumps = 0
        self.absence = Timer()

    def on_abnormal(self, row: Row) -> Verdict | None:
        if not row.hot_probe_absent:
            self.jumps = self.jumps + 1 if row.hottest_c - self.last_c > JUMP_C else 0
            self.last_c = row.hottest_c
            self.absence = Timer()
            return None
        if not (self.jumps and self.absence.has_lasted(_OFF_SCALE_HOLD_S, row.clock_s)):
            return None

        note = "It then gave no valid reading, and may be beyond its scale."
        hot_c = self.pack.limits.hot_c
        if self.jumps >= _CLIMBING_JUMPS or self.absence.has_lasted(PERSISTENCE_S, row.clock_s):
            return Verdict(AlertKind.THERMAL_EVENT, Severity.CRITICAL, HOTTEST, self.last_c, hot_c, note)
        note += " It may also be the sensor."
        return Verdict(AlertKind.THERMAL_EVENT, Severity.WARNING, HOTTEST, self.last_c, hot_c, note, True)
