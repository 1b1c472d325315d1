"""The trend rules, which test each day's cell states and the BMS's SoC (docs/methods/trend-rules.md)."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from packsight_models.alert_rules.daily_conditions import DailyCondition
from packsight_models.alert_rules.findings import AlertKind, Finding
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.statistics import MAD_TO_STD, nan_median
from packsight_models.pack.limiting_cells import relative_capacity
from packsight_models.pack.tracking import CAPACITY_DEFICIT, RESISTANCE, CellStates
from packsight_models.protocol.timestamps import DAY_S

# These constants and the default limits were chosen by judgement, and tried on simulated fleets.
_LOW_SOC = 0.35
_HIGH_SOC = 0.9
"""The median cell's SoCs at which each cell's offset is taken."""

_SIGNIFICANT_STDS = 2.5
"""The margin for an estimate's own error, in its standard deviations."""

_SUSTAIN_FRACTION = 0.7
"""An open alert on a cell lasts until its value falls below this fraction of the limit."""

_OUTLIER_SCATTERS = 4.0
"""A cell's capacity or resistance must lie this many times the pack's scatter from the median cell's."""

_MIN_CELLS_FOR_SCATTER = 12
"""A pack with fewer cells has too few to measure their scatter."""

_MAX_LINEAR_OFFSET = 0.06
"""Beyond this offset of SoC, the linear model cannot tell a cell's capacity or resistance."""

_OFFSET_WARNING_LIMITS = 2
"""An offset is only for information until it is this many times its limit."""

_DRIFT_DAYS = 90
"""A cell's drift is its fall within this time."""

_SETTLING_DAYS = 3
"""The tracker's first days are too unsure to measure a fall from."""

_DRIFT_CONFIRMING_DAYS = 2

_MIN_FALL_FRACTION = 0.7
"""A drifting cell has fallen by this fraction of the limit, besides being below the limit."""

_DRIFT_OUTLIER_SCATTERS = 3.0
"""It has also fallen by this many times the scatter of the cells' changes."""

_MIN_FALL_PER_OFFSET = 0.35
"""It has also fallen by this fraction of its offset, since the curve places a far cell less exactly."""

_MAX_STORED_VALUE = 1e4
"""Keeps a wild estimate within the range of half precision."""

_SOC_LABEL = "SoC against the median cell, points"


class TrendLimits(NamedTuple):
    """The limits of the trend rules. The fields' names are those that `pack-type --limit` takes."""

    cell_drift: float = 0.03
    """How far a cell may sink below the median cell, as a fraction of SoC."""
    cell_offset: float = 0.04
    """How far it may stay from the median cell, as a fraction of SoC."""
    cell_capacity: float = 0.06
    """How much of the median cell's capacity it may lack."""
    cell_resistance: float = 0.35
    """By what fraction its resistance may exceed the median cell's."""
    soc_mismatch: float = 0.15
    """How far the BMS's SoC may be from ours."""
    fast_fade: float = 0.025
    """How much more of its rated capacity a pack may lose in a year than its peers."""
    warranty_risk: float = 0.5
    """The chance of breaking a warranty term that raises an alert."""
    silent_days: float = 10.0
    """How long a vehicle may send nothing."""
    cell_leak: float = 0.005
    """How much more SoC than the median cell a cell may lose in 30 days."""
    warm_probe_c: float = 3.0
    """How much warmer than the rest of its pack a probe may run, in degrees Celsius."""


@dataclass(frozen=True)
class CellHistory:
    """Each cell against the median cell, as fractions. All but `time_s` are shaped (days, cells)."""

    time_s: Floats
    low: Floats
    """The cell's offset of SoC when the median cell is at 35%."""
    low_std: Floats
    high: Floats
    """The cell's offset of SoC when the median cell is at 90%."""
    high_std: Floats
    capacity: Floats
    capacity_std: Floats
    resistance: Floats
    resistance_std: Floats
    faulty: Floats
    """1 where the cell's voltage sensor is faulty, and otherwise 0."""

    @staticmethod
    def rows(days: CellStates) -> Floats:
        """Pack the tracker's daily states for storage, shaped (days, `CELL_HISTORY_ROWS`, cells).

        The middle axis follows the order of this class's fields. Half precision keeps three digits.
        """
        low, low_std = days.offset_at(_LOW_SOC)
        high, high_std = days.offset_at(_HIGH_SOC)
        std = days.std
        capacity = relative_capacity(days.mean[..., CAPACITY_DEFICIT]) - 1
        capacity_std = std[..., CAPACITY_DEFICIT]
        resistance = days.mean[..., RESISTANCE]
        resistance_std = std[..., RESISTANCE]
        tables = [low, low_std, high, high_std, capacity, capacity_std, resistance, resistance_std]
        stacked = np.stack([*tables, days.faulty], axis=1)
        return np.asarray(stacked.clip(-_MAX_STORED_VALUE, _MAX_STORED_VALUE), np.float16)

    @classmethod
    def of(cls, time_s: Floats, rows: Floats) -> "CellHistory":
        """Unpack what `rows` packed."""
        return cls(time_s, *rows.transpose(1, 0, 2).astype(np.float32, order="C"))


CELL_HISTORY_ROWS = len(fields(CellHistory)) - 1
"""The number of a `CellHistory`'s fields besides its time."""


def cell_findings(history: CellHistory, deviation_v: Floats, limits: TrendLimits) -> list[Finding]:
    """Apply the rules on single cells: drift, capacity, resistance, offset and a faulty sensor.

    Args:
        history: The cells' states on each day.
        deviation_v: Each cell's voltage above the pack's typical cell, shaped (days, cells).
        limits: The pack type's limits.
    """
    sensor_ok = history.faulty == 0
    offset = _consistent_offset(history)
    measurable = sensor_ok & (np.abs(offset) < _MAX_LINEAR_OFFSET)

    # One cause should raise one alert. A small cell also seems to drift, and both kinds have an offset.
    capacity = _capacity_condition(history, limits.cell_capacity, measurable)
    drift = _drift_condition(history, limits.cell_drift, sensor_ok, excluded=capacity.triggered)
    offset_explained = np.maximum.accumulate(drift.triggered | capacity.triggered)
    conditions = (
        drift,
        capacity,
        _resistance_condition(history, limits.cell_resistance, measurable),
        _offset_condition(history, offset, limits.cell_offset, sensor_ok & ~offset_explained),
        _sensor_condition(~sensor_ok, deviation_v),
    )
    return [finding for condition in conditions for finding in condition.findings(history.time_s)]


def spread_findings(time_s: Floats, widening: Floats, limits: TrendLimits) -> list[Finding]:
    """Apply the drift rule to a pack that reports only its extreme cells, given each day's widening."""
    # The widening is only a lower bound on a cell's fall, so it is held to a lower limit.
    limit = _MIN_FALL_FRACTION * limits.cell_drift
    widening = widening[:, None]
    condition = DailyCondition(
        kind=AlertKind.CELL_DRIFT,
        triggered=widening > limit,
        sustained=widening > limit / 2,
        values=100 * widening,
        label="Widening of the spread, points",
        message="The lowest cell has fallen at least {:.1f} points further behind the highest.",
        names_cell=False,
    )
    return condition.findings(time_s)


def mismatch_findings(time_s: Floats, error: Floats, std: Floats, limits: TrendLimits) -> list[Finding]:
    """Apply the rule on the BMS's SoC.

    Args:
        time_s: The time of each day.
        error: Each day's median of the BMS's SoC less ours, as a fraction.
        std: Each day's median of the standard deviation of our SoC.
        limits: The pack type's limits.
    """
    error = error[:, None]
    condition = DailyCondition(
        kind=AlertKind.SOC_MISMATCH,
        triggered=np.abs(error) - _SIGNIFICANT_STDS * std[:, None] > limits.soc_mismatch,
        sustained=np.abs(error) > limits.soc_mismatch / 2,
        values=100 * error,
        label="The BMS's SoC less ours, points",
        message="The gauge reads up to {:.0f} points {side} what the pack holds.",
        names_cell=False,
    )
    return condition.findings(time_s)


def _drift_condition(history: CellHistory, limit: float, sensor_ok: Mask, excluded: Mask) -> DailyCondition:
    return DailyCondition(
        kind=AlertKind.CELL_DRIFT,
        triggered=_is_drifting(history, limit) & sensor_ok & ~excluded,
        sustained=(history.high < -_SUSTAIN_FRACTION * limit) & sensor_ok,
        values=100 * history.high,
        label=_SOC_LABEL,
        message="It has sunk to {:.1f} points below the median cell.",
        confirming_days=_DRIFT_CONFIRMING_DAYS,
    )


def _capacity_condition(history: CellHistory, limit: float, eligible: Mask) -> DailyCondition:
    return DailyCondition(
        kind=AlertKind.CELL_CAPACITY,
        triggered=_is_outlier(-history.capacity, history.capacity_std, limit) & eligible,
        sustained=-history.capacity > _SUSTAIN_FRACTION * limit,
        values=100 * history.capacity,
        label="Capacity against the median cell, %",
        message="It holds {:.0f}% less than the median cell.",
    )


def _resistance_condition(history: CellHistory, limit: float, eligible: Mask) -> DailyCondition:
    return DailyCondition(
        kind=AlertKind.CELL_RESISTANCE,
        triggered=_is_outlier(history.resistance, history.resistance_std, limit) & eligible,
        sustained=history.resistance > _SUSTAIN_FRACTION * limit,
        values=100 * history.resistance,
        label="Resistance against the median cell, %",
        message="Its resistance is {:.0f}% above the median cell's.",
    )


def _offset_condition(history: CellHistory, offset: Floats, limit: float, eligible: Mask) -> DailyCondition:
    offset_std = np.minimum(history.low_std, history.high_std)
    return DailyCondition(
        kind=AlertKind.CELL_OFFSET,
        triggered=(np.abs(offset) - _SIGNIFICANT_STDS * offset_std > limit) & eligible,
        sustained=np.abs(offset) > _SUSTAIN_FRACTION * limit,
        values=100 * offset,
        label=_SOC_LABEL,
        message="It stays up to {:.1f} points {side} the median cell.",
        # Cells that are out of balance are one condition, and the furthest stands for them all.
        max_cells=1,
        info_below=100 * _OFFSET_WARNING_LIMITS * limit,
    )


def _sensor_condition(faulty: Mask, deviation_v: Floats) -> DailyCondition:
    return DailyCondition(
        kind=AlertKind.SENSOR_FAULT,
        triggered=faulty,
        sustained=faulty,
        values=1000 * np.nan_to_num(deviation_v),
        label="Reading against the median cell, mV",
        message="Its reading froze or jumped, by up to {:.0f} mV, and the pack's voltage did not follow.",
        confirming_days=1,
    )


def _consistent_offset(history: CellHistory) -> Floats:
    """Return the offset that a cell has at both low and high SoC: the smaller, or 0 if their signs differ."""
    smaller = np.where(np.abs(history.low) < np.abs(history.high), history.low, history.high)
    return np.where(history.low * history.high <= 0, 0, smaller)


def _is_outlier(values: Floats, std: Floats, limit: float) -> Mask:
    """Mark values beyond the limit and the pack's scatter, and significantly beyond half the limit."""
    beyond_scatter = values > _OUTLIER_SCATTERS * _scatter(values)[:, None]
    return np.asarray((values > limit) & beyond_scatter & (values - _SIGNIFICANT_STDS * std > limit / 2))


def _scatter(values: Floats) -> Floats:
    """Return a robust standard deviation about 0 over the cells, on the last axis; 0 if they are too few."""
    if values.shape[-1] < _MIN_CELLS_FOR_SCATTER:
        return np.zeros(values.shape[:-1])
    return MAD_TO_STD * nan_median(np.abs(values))


def _is_drifting(history: CellHistory, limit: float) -> Mask:
    """Mark the cells that are below the limit, and have lately fallen far more than the others."""
    below_limit = history.high < -limit
    # This cheap test spares most days the medians: some low cell must once have been higher by enough.
    has_been_higher = np.maximum.accumulate(history.high) - history.high > _MIN_FALL_FRACTION * limit
    candidate_days = np.flatnonzero((below_limit & has_been_higher).any(axis=1))

    drifting = np.zeros(history.high.shape, bool)
    for day in candidate_days[candidate_days > _SETTLING_DAYS]:
        drifting[day] = below_limit[day] & _has_fallen(history, int(day), limit)
    return drifting


def _has_fallen(history: CellHistory, day: int, limit: float) -> Mask:
    """Compare each cell on `day` with its median over the first third of the `_DRIFT_DAYS` before."""
    first_day = int(np.searchsorted(history.time_s, history.time_s[day] - _DRIFT_DAYS * DAY_S))
    first_day = min(max(first_day, _SETTLING_DAYS), day - 1)
    baseline = slice(first_day, first_day + 1 + (day - first_day) // 3)

    fall = nan_median(history.high[baseline].T) - history.high[day]
    fall_std = np.hypot(nan_median(history.high_std[baseline].T), history.high_std[day])
    min_fall_of_any_cell = max(_MIN_FALL_FRACTION * limit, _DRIFT_OUTLIER_SCATTERS * float(_scatter(fall)))
    min_fall = np.maximum(_SIGNIFICANT_STDS * fall_std, -_MIN_FALL_PER_OFFSET * history.high[day])
    fallen_at_high_soc = fall > np.maximum(min_fall, min_fall_of_any_cell)

    # Self-discharge lowers a cell at every SoC, whereas a change of capacity tilts its offset.
    fall_at_low_soc = nan_median(history.low[baseline].T) - history.low[day]
    fallen_at_low_soc = fall_at_low_soc + _SIGNIFICANT_STDS * history.low_std[day] > fall / 2
    return np.asarray(fallen_at_high_soc & fallen_at_low_soc)
