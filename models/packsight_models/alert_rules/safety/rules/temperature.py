"""The rules for a probe that is too hot."""

import math
from dataclasses import dataclass, field

from packsight_models.alert_rules.findings import AlertKind, Sensor, Severity
from packsight_models.alert_rules.safety.limit_rule import LimitRule, grade_above
from packsight_models.alert_rules.safety.readings import Columns, Row
from packsight_models.alert_rules.safety.rule import Quantity
from packsight_models.numerics.arrays import Mask
from packsight_models.preprocessing.gaps import MAX_STEP_S

HOTTEST = Quantity("Hottest probe", "°C", "hottest_c", Sensor.PROBE)

# These constants were chosen by judgement, and tried on simulated faults.
RUNAWAY_C = 80.0
"""A true temperature at or above this is a thermal event by itself."""
JUMP_C = 15.0
"""A rise by more than this between two readings is a jump. Half of it on a second probe bears it out."""
_ISOLATED_C = 20.0
"""A probe this far above the next stands alone."""
_RISE_C = 2.0
_DEVELOPING_RISES = 2
"""A probe that has passed its peak by that much this many times is really heating."""
_MIN_CHANGES = 2
"""A reading that has changed less often is stuck. An open or shorted probe reads the end of its scale."""
_UNSUSTAINABLE_C = 150.0
"""No cell stays this hot without venting, so a probe that has never read anything else is wrong."""


@dataclass
class _Baseline:
    """The last normal row."""

    clock_s: float = math.nan
    hottest_c: float = math.nan
    next_hottest_c: float = math.nan


@dataclass
class _Course:
    """How the hot reading has behaved since then."""

    last_c: float = math.nan
    changes: int = 0
    peak_c: float = math.nan
    rises: int = 0
    has_other_probes: bool = False

    def add(self, row: Row) -> None:
        if math.isnan(self.last_c):
            self.peak_c = row.hottest_c
        elif row.hottest_c != self.last_c:
            self.changes += 1
        if row.hottest_c >= self.peak_c + _RISE_C:
            self.peak_c = row.hottest_c
            self.rises += 1
        self.last_c = row.hottest_c
        self.has_other_probes |= not math.isnan(row.next_hottest_c)


@dataclass
class OverTemperature(LimitRule):
    """The hottest probe is above its limit."""

    kind = AlertKind.OVER_TEMPERATURE
    quantity = HOTTEST
    hold_s = 20.0
    contradiction = "But the reading has not moved for hours, and no other probe shows that heat."

    baseline: _Baseline = field(default_factory=_Baseline)
    course: _Course = field(default_factory=_Course)

    def limit(self, value: float) -> float:
        return self.pack.limits.hot_c

    def is_abnormal(self, readings: Columns) -> Mask:
        return readings.hottest_c >= self.pack.limits.hot_c

    def grade(self, value: float) -> Severity | None:
        return grade_above(value, self.pack.limits.hot_c, self.pack.limits.critical_hot_c)

    def runner_up(self, row: Row) -> float:
        return row.next_hottest_c

    def set_baseline(self, row: Row) -> None:
        self.baseline = _Baseline(row.clock_s, row.hottest_c, row.next_hottest_c)
        self.course = _Course()

    def weigh_evidence(self, row: Row) -> bool:
        self.course.add(row)
        if self.excursion.has_persisted and self.is_contradicted():
            # A warm day can bring the other probes near a stuck one, which is no evidence for it.
            return False
        came_gradually = row.hottest_c - self.baseline.hottest_c <= JUMP_C
        is_developing = self.course.rises >= _DEVELOPING_RISES
        return came_gradually or is_developing or self._second_probe_agrees(row)

    def _second_probe_agrees(self, row: Row) -> bool:
        is_near = row.hottest_c - row.next_hottest_c < _ISOLATED_C
        is_hot = row.next_hottest_c >= self.pack.limits.hot_c
        is_baseline_recent = row.clock_s - self.baseline.clock_s < MAX_STEP_S
        has_jumped = is_baseline_recent and row.next_hottest_c - self.baseline.next_hottest_c > JUMP_C / 2
        return is_near or is_hot or has_jumped

    def is_contradicted(self) -> bool:
        is_stuck = self.course.changes < _MIN_CHANGES
        was_never_sane = math.isnan(self.baseline.hottest_c) and self.course.last_c >= _UNSUSTAINABLE_C
        return is_stuck and (self.course.has_other_probes or was_never_sane)


@dataclass
class RunawayTemperature(OverTemperature):
    """The hottest probe is at a temperature that only a thermal event explains."""

    kind = AlertKind.THERMAL_EVENT
    hold_s = 0.0

    def is_abnormal(self, readings: Columns) -> Mask:
        # The climb from the ordinary limit is evidence too.
        return readings.hottest_c >= min(self.pack.limits.hot_c, RUNAWAY_C)

    def grade(self, value: float) -> Severity | None:
        return grade_above(value, RUNAWAY_C, RUNAWAY_C)
