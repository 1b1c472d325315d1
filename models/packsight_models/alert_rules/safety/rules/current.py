"""The rules for a current that is too high, for the pack or for its temperature."""

import math
from dataclasses import dataclass, field

import numpy as np

from packsight_models.alert_rules.findings import AlertKind, Sensor, Severity
from packsight_models.alert_rules.safety.limit_rule import LimitRule
from packsight_models.alert_rules.safety.readings import Columns, Row
from packsight_models.alert_rules.safety.rule import Quantity, RowRule, Timer, Verdict
from packsight_models.alert_rules.safety.rules.disagreement import probes_disagree
from packsight_models.numerics.arrays import Mask

# These constants were chosen by judgement, and tried on simulated faults.
_MIN_VOLTAGE_RESPONSE = 0.01
_LARGE_C_RATE_STEP = 2.0
"""Any pack's voltage moves by that fraction when its current changes by this much."""

_COLD_HOLD_S = 180.0
_MIN_DISTINCT_CURRENTS = 5
"""A changing current is a charge once it has lasted that long, with this many different readings."""
_STEADY_COLD_HOLD_S = 300.0
_MIN_STEADY_READINGS = 3
_STEADY_FRACTION = 0.1
"""A current that stays within this fraction is a charge once it has lasted that long and that many readings.

The time is more than twice the 120 s for which a stream may repeat one sample of regenerative braking.
"""

_COLDEST = Quantity("Coldest probe", "°C", "recent_coldest_c", Sensor.PROBE, lower_is_worse=True)


@dataclass
class OverCurrent(LimitRule):
    """The current is above its limit for charging or for discharging."""

    kind = AlertKind.OVER_CURRENT
    quantity = Quantity("Current", "A", "current_a", Sensor.CURRENT)
    hold_s = 10.0
    contradiction = "But for hours the pack's voltage has not responded to it."

    baseline_current_a: float = math.nan
    baseline_pack_v: float = math.nan

    def limit(self, value: float) -> float:
        limits = self.pack.limits
        return self.pack.nominal_ah * (limits.charge_c_rate if value > 0 else -limits.discharge_c_rate)

    def is_abnormal(self, readings: Columns) -> Mask:
        return (readings.current_a > self.limit(1)) | (readings.current_a < self.limit(-1))

    def grade(self, value: float) -> Severity | None:
        return Severity.WARNING if abs(value) > abs(self.limit(value)) else None

    def set_baseline(self, row: Row) -> None:
        self.baseline_current_a = row.current_a
        self.baseline_pack_v = row.recent_pack_v

    def weigh_evidence(self, row: Row) -> bool:
        is_large_step = (
            abs(row.current_a - self.baseline_current_a) > _LARGE_C_RATE_STEP * self.pack.nominal_ah
        )
        is_voltage_still = (
            abs(row.recent_pack_v - self.baseline_pack_v) < _MIN_VOLTAGE_RESPONSE * row.recent_pack_v
        )
        return not (is_large_step and is_voltage_still)

    def is_contradicted(self) -> bool:
        # Any reading that the voltage does not contradict has confirmed the excursion.
        return not self.excursion.confirmed


@dataclass
class _ColdCharge:
    """An unbroken run of readings of a fast charge in the cold."""

    timer: Timer = field(default_factory=Timer)
    last_a: float = math.nan
    distinct_currents: int = 0
    steady_timer: Timer = field(default_factory=Timer)
    steady_a: float = math.nan
    steady_readings: int = 0
    is_charge: bool = False
    """Whether the run has outlasted what braking could explain."""

    def add(self, row: Row) -> None:
        if row.current_a != self.last_a:
            self.distinct_currents += 1
        self.last_a = row.current_a
        if not abs(row.current_a - self.steady_a) <= _STEADY_FRACTION * self.steady_a:
            self.steady_a = row.current_a
            self.steady_timer = Timer()
            self.steady_readings = 0
        self.steady_readings += 1

        if self.timer.has_lasted(_COLD_HOLD_S, row.clock_s):
            self.is_charge |= self.distinct_currents >= _MIN_DISTINCT_CURRENTS
        if self.steady_timer.has_lasted(_STEADY_COLD_HOLD_S, row.clock_s):
            self.is_charge |= self.steady_readings >= _MIN_STEADY_READINGS


@dataclass
class ColdCharging(RowRule):
    """The pack is charged fast while its coldest probe is below freezing."""

    run: _ColdCharge = field(default_factory=_ColdCharge)

    def has_reading(self, readings: Columns) -> Mask:
        return ~np.isnan(readings.current_a + readings.recent_coldest_c)

    def is_abnormal(self, readings: Columns) -> Mask:
        limits = self.pack.limits
        is_fast = readings.current_a > limits.cold_charge_c_rate * self.pack.nominal_ah
        is_cold = readings.recent_coldest_c < limits.cold_c
        return is_fast & is_cold & ~probes_disagree(readings, limits)

    def on_normal(self, row: Row) -> None:
        self.run = _ColdCharge()

    def on_abnormal(self, row: Row) -> Verdict | None:
        self.run.add(row)
        if not self.run.is_charge:
            return None
        note = f"It was being charged at {row.current_a / self.pack.nominal_ah:.2f} C."
        cold_c = self.pack.limits.cold_c
        return Verdict(
            AlertKind.COLD_CHARGING, Severity.WARNING, _COLDEST, row.recent_coldest_c, cold_c, note
        )
