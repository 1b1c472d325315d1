"""The rule for a high-voltage circuit that leaks to the chassis."""

from dataclasses import dataclass

from packsight_models.alert_rules.findings import AlertKind, Sensor, Severity
from packsight_models.alert_rules.safety.limit_rule import LimitRule, grade_below
from packsight_models.alert_rules.safety.readings import Columns, Row
from packsight_models.alert_rules.safety.rule import Quantity
from packsight_models.numerics.arrays import Mask


@dataclass
class LowInsulation(LimitRule):
    """The insulation is below its limit. There is one monitor, so only its own course can bear it out."""

    kind = AlertKind.INSULATION
    quantity = Quantity("Insulation", "Ω/V", "insulation_ohm_per_v", Sensor.INSULATION, lower_is_worse=True)
    hold_s = 60.0
    contradiction = "But the monitor has never read anything other than 0."

    has_measured: bool = False
    """Whether the monitor has ever read more than 0."""

    def limit(self, value: float) -> float:
        return self.pack.limits.insulation_ohm_per_v

    def is_abnormal(self, readings: Columns) -> Mask:
        return readings.insulation_ohm_per_v <= self.pack.limits.insulation_ohm_per_v

    def grade(self, value: float) -> Severity | None:
        limits = self.pack.limits
        return grade_below(value, limits.insulation_ohm_per_v, limits.critical_insulation_ohm_per_v)

    def is_alarming(self, value: float) -> bool:
        # A monitor that has just woken reads 0 until it has measured, so a 0 must last its hold time.
        return value > 0 and super().is_alarming(value)

    def remark(self, row: Row) -> str:
        return f"The monitor reads {row.insulation_kohm:.4g} kΩ."

    def set_baseline(self, row: Row) -> None:
        self.has_measured = True

    def weigh_evidence(self, row: Row) -> bool:
        self.has_measured |= row.insulation_kohm > 0
        # A leak that grows passes through the warning's range.
        return self.grade(row.insulation_ohm_per_v) is Severity.WARNING

    def is_contradicted(self) -> bool:
        return not self.has_measured
