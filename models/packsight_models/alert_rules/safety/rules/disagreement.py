"""The rules for sensors that contradict each other while none reads anything dangerous."""

from dataclasses import dataclass, field

import numpy as np

from packsight_models.alert_rules.findings import AlertKind, Sensor, Severity
from packsight_models.alert_rules.safety.limits import SafetyLimits
from packsight_models.alert_rules.safety.readings import Columns, Row
from packsight_models.alert_rules.safety.rule import Quantity, RowRule, Timer, Verdict
from packsight_models.numerics.arrays import Mask

# These constants were chosen by judgement.
_MAX_PROBE_SPREAD_C = 30.0
"""The probes of the healthy packs in the public data are much nearer to each other than this."""
_PROBE_HOLD_S = 60.0
_MAX_MEAN_OUTSIDE_V = 0.4
"""The pack's voltage over its series count cannot lie this far outside the extreme cells."""
_PACK_VOLTAGE_HOLD_S = 120.0

_COLDEST = Quantity("Coldest probe", "°C", "recent_coldest_c", Sensor.PROBE_SPREAD, lower_is_worse=True)
_PACK_VOLTAGE = Quantity("Pack voltage", "V", "pack_v", Sensor.PACK_VOLTAGE)


def probes_disagree(readings: Columns, limits: SafetyLimits) -> Mask:
    """Mark the rows whose probes are implausibly far apart. A probe that is too hot has rules of its own."""
    spread_c = readings.recent_hottest_c - readings.recent_coldest_c
    return (spread_c > _MAX_PROBE_SPREAD_C) & (readings.recent_hottest_c < limits.hot_c)


@dataclass
class ProbesDisagree(RowRule):
    """The hottest and the coldest probe are further apart than one pack's cells can be."""

    timer: Timer = field(default_factory=Timer)

    def has_reading(self, readings: Columns) -> Mask:
        return ~np.isnan(readings.hottest_c + readings.recent_coldest_c)

    def is_abnormal(self, readings: Columns) -> Mask:
        return probes_disagree(readings, self.pack.limits)

    def on_normal(self, row: Row) -> None:
        self.timer = Timer()

    def on_abnormal(self, row: Row) -> Verdict | None:
        if not self.timer.has_lasted(_PROBE_HOLD_S, row.clock_s):
            return None
        note = f"The hottest reads {row.hottest_c:.4g} °C, so one of the two is probably wrong."
        if row.recent_coldest_c < self.pack.limits.cold_c:
            note += " If the coldest is right, the pack must not be charged fast."
        return Verdict(AlertKind.SENSOR_FAULT, Severity.WARNING, _COLDEST, row.recent_coldest_c, note=note)


@dataclass
class PackVoltageDisagrees(RowRule):
    """The pack's voltage is not the sum of its cells'."""

    timer: Timer = field(default_factory=Timer)

    def has_reading(self, readings: Columns) -> Mask:
        return ~np.isnan(readings.pack_v / self.pack.series + readings.lowest_v + readings.highest_v)

    def is_abnormal(self, readings: Columns) -> Mask:
        mean_v = readings.pack_v / self.pack.series
        is_above = mean_v > readings.highest_v + _MAX_MEAN_OUTSIDE_V
        is_below = mean_v < readings.lowest_v - _MAX_MEAN_OUTSIDE_V
        return is_above | is_below

    def on_normal(self, row: Row) -> None:
        self.timer = Timer()

    def on_abnormal(self, row: Row) -> Verdict | None:
        if not self.timer.has_lasted(_PACK_VOLTAGE_HOLD_S, row.clock_s):
            return None
        cells = f"{self.pack.series:g} cells at {row.lowest_v:.2f} to {row.highest_v:.2f} V"
        note = f"That cannot be the sum of {cells}. Check that sensor, and the number of cells in series."
        return Verdict(AlertKind.SENSOR_FAULT, Severity.WARNING, _PACK_VOLTAGE, row.pack_v, note=note)
