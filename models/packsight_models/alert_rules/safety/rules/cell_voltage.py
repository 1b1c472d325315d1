"""The rules for a cell whose voltage is too high or too low."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

from packsight_models.alert_rules.findings import AlertKind, Sensor, Severity
from packsight_models.alert_rules.safety.limit_rule import LimitRule, grade_above, grade_below
from packsight_models.alert_rules.safety.readings import MIN_CELLS_FOR_TYPICAL, Columns, Row
from packsight_models.alert_rules.safety.rule import Quantity
from packsight_models.numerics.arrays import Mask

# These constants were chosen by judgement, and tried on simulated faults.
_JUMP_V = 0.25
"""A cell that moves this much further from the others between two readings has jumped."""
COLLAPSE_V = 0.4
"""A cell this far below the others has collapsed. The pack's voltage can confirm a change of this size."""
_FAR_V = 0.8
"""A cell this far from the others is abnormal even within the limits."""
_MIN_REFUTABLE_V = 1.0
"""The pack's voltage may be given in whole volts, so it cannot contradict a smaller change."""
_WORSENING_V = 0.05
_DEVELOPING_STEPS = 3
"""A cell that has moved that much further from the others this many times is really failing."""
_STEADY_C_RATE = 0.1
_STEADY_V = 0.03
"""Two rows' pack voltages are compared only if the current and the other cells differ by no more."""
_MIN_SHOWN_SHARE = 0.5
"""The pack's voltage shows all of a real change and none of a false one. This is halfway."""
_CONFIRMING_ROWS = 2
"""The pack's voltage bears a cell out once it has followed it on this many more rows than not."""


@dataclass
class _Baseline:
    """The last normal row."""

    cell_v: float = math.nan
    offset_v: float = math.nan
    others_v: float = math.nan
    pack_v: float = math.nan
    current_a: float = math.nan


@dataclass
class _Course:
    """How the abnormal reading has behaved since then."""

    peak_offset_v: float = math.nan
    worsenings: int = 0
    rows_followed: int = 0
    """The rows on which the pack's voltage showed the cell's change too."""
    rows_not_followed: int = 0


@dataclass
class _CellVoltageRule(LimitRule):
    """What the two rules share. `sign` is 1 where a higher voltage is worse, and -1 where a lower one is."""

    sign: ClassVar[int]
    hold_s = 20.0
    contradiction = "But for hours the pack's voltage has not shown it."

    baseline: _Baseline = field(default_factory=_Baseline)
    course: _Course = field(default_factory=_Course)

    def is_abnormal(self, readings: Columns) -> Mask:
        cell_v = getattr(readings, self.quantity.column)
        is_beyond_limit: Mask = self.sign * (cell_v - self.limit(math.nan)) >= 0
        is_far: Mask = self.sign * (cell_v - readings.typical_v) > _FAR_V
        return is_beyond_limit | is_far

    def grade_row(self, row: Row, value: float) -> Severity | None:
        # An abnormal cell that is within the limits is far from the others.
        return self.grade(value) or Severity.WARNING

    def remark(self, row: Row) -> str:
        if self._cell_v(row) == row.pack_v / self.pack.series and math.isnan(row.typical_v):
            return f"This is the pack's voltage over its {self.pack.series:g} cells in series."
        if self.grade(self._cell_v(row)) is None:
            return f"The other cells are at {row.typical_v:.2f} V."
        return ""

    def set_baseline(self, row: Row) -> None:
        self.baseline = _Baseline(
            cell_v=self._cell_v(row),
            offset_v=self._offset_v(row),
            others_v=self._others_v(row),
            pack_v=row.recent_pack_v,
            current_a=row.recent_current_a,
        )
        self.course = _Course()

    def weigh_evidence(self, row: Row) -> bool:
        self._follow_offset(row)
        self._compare_with_pack(row)
        if self.is_contradicted():
            return False
        course = self.course
        pack_agrees = course.rows_followed - course.rows_not_followed >= _CONFIRMING_ROWS
        is_developing = course.worsenings >= _DEVELOPING_STEPS
        second_cell_agrees = self.grade(self.runner_up(row)) is not None
        return self._came_gradually(row) or is_developing or pack_agrees or second_cell_agrees

    def is_contradicted(self) -> bool:
        return self.course.rows_not_followed > self.course.rows_followed

    def _came_gradually(self, row: Row) -> bool:
        offset_v = self._offset_v(row)
        if math.isnan(offset_v):
            return abs(self._cell_v(row) - self.baseline.cell_v) <= _JUMP_V
        usual_offset_v = 0.0 if math.isnan(self.baseline.offset_v) else self.baseline.offset_v
        return offset_v - usual_offset_v <= _JUMP_V

    def _follow_offset(self, row: Row) -> None:
        offset_v = self._offset_v(row)
        if math.isnan(self.course.peak_offset_v):
            self.course.peak_offset_v = offset_v
        elif offset_v >= self.course.peak_offset_v + _WORSENING_V:
            self.course.peak_offset_v = offset_v
            self.course.worsenings += 1

    def _compare_with_pack(self, row: Row) -> None:
        """Count whether the pack's voltage followed the cell (docs/methods/alert-rules.md, eq. 4)."""
        baseline = self.baseline
        others_change_v = self._others_v(row) - baseline.others_v
        current_change = abs(row.recent_current_a - baseline.current_a) / self.pack.nominal_ah
        has_every_cell = row.cells_read >= MIN_CELLS_FOR_TYPICAL
        if current_change > _STEADY_C_RATE or (not has_every_cell and abs(others_change_v) > _STEADY_V):
            return
        cell_change_v = self._cell_v(row) - baseline.cell_v - others_change_v
        pack_change_v = row.recent_pack_v - baseline.pack_v - self.pack.series * others_change_v
        if not abs(cell_change_v) > COLLAPSE_V:
            return
        shown_share = pack_change_v / cell_change_v
        if shown_share >= _MIN_SHOWN_SHARE:
            self.course.rows_followed += 1
        # A pack that moved the other way shows only that the comparison is too noisy to say.
        elif shown_share > -_MIN_SHOWN_SHARE and abs(cell_change_v) > _MIN_REFUTABLE_V:
            self.course.rows_not_followed += 1

    def _cell_v(self, row: Row) -> float:
        cell_v: float = getattr(row, self.quantity.column)
        return cell_v

    def _offset_v(self, row: Row) -> float:
        """Return how far the cell is from the others, in the direction that is worse."""
        reference_v = self.runner_up(row) if math.isnan(row.typical_v) else row.typical_v
        return self.sign * (self._cell_v(row) - reference_v)

    def _others_v(self, row: Row) -> float:
        """Return the other cells' voltage from their own sensors, and not from the pack's."""
        return row.typical_v if row.cells_read >= MIN_CELLS_FOR_TYPICAL else self.runner_up(row)


@dataclass
class OverVoltage(_CellVoltageRule):
    """The highest cell is above its limit, or far above the others."""

    kind = AlertKind.OVER_VOLTAGE
    quantity = Quantity("Highest cell", "V", "highest_v", Sensor.CELL_VOLTAGE)
    sign = 1

    def limit(self, value: float) -> float:
        return self.pack.limits.cell_high_v

    def grade(self, value: float) -> Severity | None:
        return grade_above(value, self.pack.limits.cell_high_v, self.pack.limits.cell_critical_high_v)

    def runner_up(self, row: Row) -> float:
        return row.next_highest_v


@dataclass
class UnderVoltage(_CellVoltageRule):
    """The lowest cell is below its limit, or far below the others."""

    kind = AlertKind.UNDER_VOLTAGE
    quantity = Quantity("Lowest cell", "V", "lowest_v", Sensor.CELL_VOLTAGE, lower_is_worse=True)
    sign = -1

    def limit(self, value: float) -> float:
        return self.pack.limits.cell_low_v

    def grade(self, value: float) -> Severity | None:
        return grade_below(value, self.pack.limits.cell_low_v, self.pack.limits.cell_critical_low_v)

    def runner_up(self, row: Row) -> float:
        return row.next_lowest_v
