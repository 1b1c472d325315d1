"""The rules for a sensor that gives no valid reading while its neighbours do, and so is not watched."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from packsight_models.alert_rules.findings import AlertKind, Sensor, Severity
from packsight_models.alert_rules.safety.readings import Columns
from packsight_models.alert_rules.safety.rule import Quantity, Rule, Verdict
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.protocol.signals import Telemetry

# These constants were chosen by judgement, to outlast the waking of the BMSs in the public data.
_HOLD_S = 600.0
_MIN_ROUNDS = 4
"""A sensor is silent after that much logged time, in which each of its group could have reported this often.

The rounds allow for a BMS that sends a few cells on each row.
"""
_LOWEST_CELL_HOLD_S = 3600.0
"""The buses in the public data leave out their lowest cell on half their rows, for many minutes on end."""
_MAX_COUNTED_STEP_S = 200.0
"""A longer step between rows counts as this much, so that a night's sleep is no silence."""

_CELLS_READ = Quantity("Cells with a reading", "", "cells_read", Sensor.SILENT_CELL, lower_is_worse=True)
_PROBES_READ = Quantity("Probes with a reading", "", "probes_read", Sensor.SILENT_PROBE, lower_is_worse=True)
_HIGHEST = Quantity("Highest cell", "V", "highest_v", Sensor.SILENT_CELL)
_COLDEST = Quantity("Coldest probe", "°C", "recent_coldest_c", Sensor.SILENT_PROBE)


@dataclass
class _SilentSensorRule(Rule):
    """Watches one group of sensors. The keys of its dicts are the sensors' numbers, counted from 1."""

    hold_s: ClassVar[float] = _HOLD_S

    last_clock_s: float = math.nan
    """When any sensor of the group last gave a reading."""
    silent_s: dict[str, float] = field(default_factory=dict)
    """For each sensor that was missing then, the logged time since its last reading."""
    missed_readings: dict[str, float] = field(default_factory=dict)
    """For the same sensors, how many readings the others have given meanwhile."""

    @abstractmethod
    def group(self, rows: Telemetry) -> Floats | None:
        """Return the group's readings, shaped (rows, sensors)."""

    @abstractmethod
    def is_expected(self, is_read: Mask) -> Mask:
        """Mark where each sensor is known to be fitted, in the shape of `is_read`."""

    @abstractmethod
    def verdict(self, sensor: int, readings: Columns, row: int) -> Verdict:
        """Describe the silence of the sensor with this number."""

    def check(self, rows: Telemetry, readings: Columns) -> list[tuple[int, Verdict]]:
        values = self.group(rows)
        if values is None:
            return []
        is_read = ~np.isnan(values)
        numbers = np.flatnonzero(is_read.any(axis=1))
        if not len(numbers):
            return []
        if len(numbers) < len(is_read):
            is_read = is_read[numbers]
        silent_sensor = self._first_silent_sensor(is_read, readings.clock_s[numbers])
        return [
            (int(numbers[index]), self.verdict(int(silent_sensor[index]), readings, int(numbers[index])))
            for index in silent_sensor.nonzero()[0]
        ]

    def _first_silent_sensor(self, is_read: Mask, clock_s: Floats) -> Floats:
        """Return for each row the lowest number of a silent sensor, or 0 if there is none."""
        carried_s = self.silent_s
        carried_readings = self.missed_readings
        previous_clock_s = self.last_clock_s
        self.silent_s = {}
        self.missed_readings = {}
        self.last_clock_s = float(clock_s[-1])
        silent_sensor = np.zeros(len(is_read))
        is_missing = self.is_expected(is_read) & ~is_read
        if not is_missing.any():
            return silent_sensor

        step_s = np.minimum(np.nan_to_num(np.diff(clock_s, prepend=previous_clock_s)), _MAX_COUNTED_STEP_S)
        reading_count = np.count_nonzero(is_read, axis=1).astype(float)
        for column in np.flatnonzero(is_missing.any(axis=0))[::-1]:
            key = str(column + 1)
            silent_s = _sum_while(is_missing[:, column], step_s, carried_s.get(key, 0.0))
            missed = _sum_while(is_missing[:, column], reading_count, carried_readings.get(key, 0.0))
            silent_sensor[(silent_s >= self.hold_s) & (missed >= _MIN_ROUNDS * is_read.shape[1])] = column + 1
            if is_missing[-1, column]:
                self.silent_s[key] = float(silent_s[-1])
                self.missed_readings[key] = float(missed[-1])
        return silent_sensor


def _sum_while(holds: Mask, amounts: Floats, carried: float) -> Floats:
    """Add up the amounts from `carried`, starting again from 0 wherever `holds` is false."""
    total = carried + np.cumsum(amounts)
    return np.asarray(total - np.maximum.accumulate(np.where(holds, 0, total)))


@dataclass
class SilentCell(_SilentSensorRule):
    """A cell has no valid voltage, whether or not it ever had one."""

    def group(self, rows: Telemetry) -> Floats | None:
        cell_v = rows.signals.get("cell_voltage_v")
        # Without the series count, a cell cannot be told from a spare column of the logger.
        if cell_v is None or math.isnan(self.pack.series):
            return None
        return cell_v[:, : int(self.pack.series)]

    def is_expected(self, is_read: Mask) -> Mask:
        return np.broadcast_to(True, is_read.shape)

    def verdict(self, sensor: int, readings: Columns, row: int) -> Verdict:
        note = f"Cell {sensor} gives no valid voltage, so a fault of that cell would not be seen."
        count = readings.cells_read.item(row)
        return Verdict(AlertKind.SENSOR_FAULT, Severity.WARNING, _CELLS_READ, count, note=note, cell=sensor)


@dataclass
class _SilentFittedSensor(_SilentSensorRule):
    """Expects a sensor only once it has given a reading."""

    fitted: list[int] = field(default_factory=list)
    """The columns that have ever had a reading."""

    def is_expected(self, is_read: Mask) -> Mask:
        was_fitted = np.zeros(is_read.shape[1], bool)
        was_fitted[[column for column in self.fitted if column < len(was_fitted)]] = True
        is_fitted = np.logical_or.accumulate(is_read, axis=0) | was_fitted
        self.fitted = sorted({*self.fitted, *np.flatnonzero(is_fitted[-1]).tolist()})
        return np.asarray(is_fitted)


@dataclass
class SilentProbe(_SilentFittedSensor):
    """A probe has stopped giving a valid temperature. Many packs have places for probes, but no probe."""

    def group(self, rows: Telemetry) -> Floats | None:
        return rows.signals.get("probe_temperature_c")

    def verdict(self, sensor: int, readings: Columns, row: int) -> Verdict:
        note = (
            f"Probe {sensor} has stopped giving a valid temperature. It has failed, or is beyond its scale."
        )
        count = readings.probes_read.item(row)
        return Verdict(AlertKind.SENSOR_FAULT, Severity.WARNING, _PROBES_READ, count, note=note)


@dataclass
class _SilentExtreme(_SilentFittedSensor):
    """The `watched` one of two reported extremes has stopped being valid, while the `other` still is."""

    watched: ClassVar[str]
    other: ClassVar[str]

    def group(self, rows: Telemetry) -> Floats | None:
        if self.watched not in rows.signals and self.other not in rows.signals:
            return None
        return np.column_stack((rows.column(self.watched), rows.column(self.other)))

    def is_expected(self, is_read: Mask) -> Mask:
        is_expected = super().is_expected(is_read)
        is_expected[:, 1] = False
        return is_expected


@dataclass
class SilentHottest(_SilentExtreme):
    """The highest temperature has stopped being valid."""

    watched = "temperature_max_c"
    other = "temperature_min_c"

    def verdict(self, sensor: int, readings: Columns, row: int) -> Verdict:
        note = "The hottest has stopped giving a valid temperature. It has failed, or is beyond its scale."
        coldest_c = readings.recent_coldest_c.item(row)
        return Verdict(AlertKind.SENSOR_FAULT, Severity.WARNING, _COLDEST, coldest_c, note=note)


@dataclass
class SilentLowest(_SilentExtreme):
    """The lowest cell voltage has stopped being valid. A dead short reads 0 V, which is masked as a code."""

    watched = "cell_voltage_min_v"
    other = "cell_voltage_max_v"
    hold_s = _LOWEST_CELL_HOLD_S

    def verdict(self, sensor: int, readings: Columns, row: int) -> Verdict:
        note = "The lowest has stopped giving a valid voltage. Its sensor has failed, or the cell is at 0 V."
        return Verdict(
            AlertKind.SENSOR_FAULT, Severity.WARNING, _HIGHEST, readings.highest_v.item(row), note=note
        )
