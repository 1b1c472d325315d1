"""The trend rules on single cells, which test each day's cell states (docs/methods/trend-rules.md)."""

import numpy as np

from packsight_models.alert_rules.daily_conditions import AlertPeriod, DailyCondition, Describe
from packsight_models.alert_rules.findings import AlertKind, Finding
from packsight_models.alert_rules.leak_rules import drift_condition
from packsight_models.alert_rules.trends import SIGNIFICANT_STDS, SUSTAIN_FRACTION, TrendLimits
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.pack.deviation import scatter
from packsight_models.pack.history import CellHistory
from packsight_models.pack.leaks import Leaks

# These constants were chosen by judgement, and tried on simulated fleets.
_OUTLIER_SCATTERS = 4.0
"""A cell's capacity or resistance must lie this many times the pack's scatter from the median cell's."""

_MAX_LINEAR_OFFSET = 0.06
"""Beyond this offset of SoC, the linear model cannot tell a cell's capacity or resistance."""

_OFFSET_WARNING_LIMITS = 2
"""An offset is only for information until it is this many times its limit."""


def cell_findings(
    history: CellHistory, leaks: Leaks, deviation_v: Floats, capacity_ah: float, limits: TrendLimits
) -> list[Finding]:
    """Apply the rules on single cells: drift, capacity, resistance, offset and a faulty sensor.

    Args:
        history: The cells' states on each day.
        leaks: The test of each cell's rate on the same days.
        deviation_v: Each cell's voltage above the pack's typical cell, shaped (days, cells).
        capacity_ah: The pack's capacity, which turns a rate into a current.
        limits: The pack type's limits.
    """
    sensor_ok = history.faulty == 0
    offset = _consistent_offset(history)
    measurable = sensor_ok & (np.abs(offset) < _MAX_LINEAR_OFFSET)

    # One cause should raise one alert. A small cell also seems to drift, and both kinds have an offset.
    capacity = _capacity_condition(history, limits.cell_capacity, measurable)
    drift = drift_condition(history, leaks, capacity_ah, limits, excluded=capacity.triggered)
    offset_explained = np.maximum.accumulate(drift.triggered | capacity.triggered)
    conditions = (
        drift,
        capacity,
        _resistance_condition(history, limits.cell_resistance, measurable),
        _offset_condition(history, offset, limits.cell_offset, sensor_ok & ~offset_explained),
        _sensor_condition(~sensor_ok, deviation_v),
    )
    return [finding for condition in conditions for finding in condition.findings(history.time_s)]


def _capacity_condition(history: CellHistory, limit: float, eligible: Mask) -> DailyCondition:
    return DailyCondition(
        kind=AlertKind.CELL_CAPACITY,
        triggered=_is_outlier(-history.capacity, history.capacity_std, limit) & eligible,
        sustained=-history.capacity > SUSTAIN_FRACTION * limit,
        values=100 * history.capacity,
        label="Capacity against the median cell, %",
        describe=_with_growth("Cell {cell} has {size:.0f}% less capacity than the median cell."),
    )


def _resistance_condition(history: CellHistory, limit: float, eligible: Mask) -> DailyCondition:
    return DailyCondition(
        kind=AlertKind.CELL_RESISTANCE,
        triggered=_is_outlier(history.resistance, history.resistance_std, limit) & eligible,
        sustained=history.resistance > SUSTAIN_FRACTION * limit,
        values=100 * history.resistance,
        label="Resistance against the median cell, %",
        describe=_with_growth("Cell {cell} has {size:.0f}% more resistance than the median cell."),
    )


def _offset_condition(history: CellHistory, offset: Floats, limit: float, eligible: Mask) -> DailyCondition:
    return DailyCondition(
        kind=AlertKind.CELL_OFFSET,
        triggered=(np.abs(offset) - SIGNIFICANT_STDS * history.offset_std > limit) & eligible,
        sustained=np.abs(offset) > SUSTAIN_FRACTION * limit,
        values=100 * offset,
        label="SoC against the median cell, points",
        describe=_with_growth("Cell {cell} stays up to {size:.1f} points of SoC {side} the median cell."),
        # Cells that are out of balance are one condition, and the furthest stands for them all.
        max_cells=1,
        info_below=100 * _OFFSET_WARNING_LIMITS * limit,
    )


def _sensor_condition(faulty: Mask, deviation_v: Floats) -> DailyCondition:
    def describe(cell: int, period: AlertPeriod) -> str:
        return (
            f"The voltage reading of cell {cell + 1} froze or jumped, by up to {abs(period.worst):.0f} mV, "
            "and the pack's voltage did not follow."
        )

    return DailyCondition(
        kind=AlertKind.SENSOR_FAULT,
        triggered=faulty,
        sustained=faulty,
        values=1000 * np.nan_to_num(deviation_v),
        label="Reading against the median cell, mV",
        describe=describe,
        confirming_days=1,
    )


def _with_growth(template: str) -> Describe:
    """Word a finding by a template with `cell`, `size` and `side`, and add how fast the gap has grown."""

    def describe(cell: int, period: AlertPeriod) -> str:
        state = template.format(cell=cell + 1, size=abs(period.worst), side=period.side)
        return f"{state} {period.growth_text('points')}"

    return describe


def _consistent_offset(history: CellHistory) -> Floats:
    """Return the offset that a cell has at low and high SoC, and by both methods: the smallest, or 0."""
    offsets = np.array([history.low, history.high, history.offset])
    return np.asarray(np.maximum(offsets.min(axis=0), 0) + np.minimum(offsets.max(axis=0), 0))


def _is_outlier(values: Floats, std: Floats, limit: float) -> Mask:
    """Mark values beyond the limit and the pack's scatter, and significantly beyond half the limit."""
    beyond_scatter = values > _OUTLIER_SCATTERS * scatter(values)[:, None]
    return np.asarray((values > limit) & beyond_scatter & (values - SIGNIFICANT_STDS * std > limit / 2))
