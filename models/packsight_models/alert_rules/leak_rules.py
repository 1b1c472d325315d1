"""The rule `cell_drift`, for a cell that loses charge against the others (docs/methods/leaks.md)."""

import numpy as np

from packsight_models.alert_rules.daily_conditions import AlertPeriod, DailyCondition
from packsight_models.alert_rules.findings import AlertKind, Finding
from packsight_models.alert_rules.trends import SIGNIFICANT_STDS, SUSTAIN_FRACTION, TrendLimits
from packsight_models.numerics.arrays import Floats, Mask
from packsight_models.numerics.statistics import nan_median
from packsight_models.pack.deviation import scatter
from packsight_models.pack.history import CellHistory
from packsight_models.pack.leaks import MONTH_DAYS, DailyOffsets, Leaks, on_day_before
from packsight_models.protocol.timestamps import DAY_S, datetime_from_unix

# These constants were chosen by judgement, and tried on simulated fleets.
_SHRINKING_DAYS = 8
_MIN_SHRINKING = 0.02
"""A cell that loses this much capacity in that many days with data, and no charge at the top, is no leak."""

_DRIFT_DAYS = 90
"""A cell has sunk if it fell within this time."""

_SEEN_DAYS = 2
_SEEN_FALL_DAYS = 5
_MIN_SEEN_FALL = 0.0015
"""Its own offsets are averaged over that many days with data, and fall by this much in each five."""

_SETTLING_DAYS = 3
"""The tracker's first days are too unsure to measure a fall from."""

_MIN_FALL_FRACTION = 0.7
"""It has fallen by this fraction of the limit, besides being below the limit."""

_DRIFT_OUTLIER_SCATTERS = 3.0
"""It has also fallen by this many times the scatter of the cells' changes."""

_MIN_FALL_PER_OFFSET = 0.35
"""It has also fallen by this fraction of its offset, since the curve places a far cell less exactly."""

_MIN_DAILY_RATE = 0.001
"""A message gives a loss of this much SoC a day or more by the day, and a slower one by the month."""


def drift_condition(
    history: CellHistory, leaks: Leaks, capacity_ah: float, limits: TrendLimits, excluded: Mask
) -> DailyCondition:
    """Test each cell's rate, and also its depth, which a flat curve or a whole module's fall shows sooner."""
    sensor_ok = history.faulty == 0
    has_sunk = _has_sunk(history, limits.cell_drift) & _is_seen_sinking(leaks.days, limits.cell_drift)
    is_leaking = leaks.is_found & ~_is_shrinking(history)
    triggered = (is_leaking | (has_sunk & on_day_before(has_sunk))) & sensor_ok & ~excluded
    is_still_low = history.high < -SUSTAIN_FRACTION * limits.cell_drift

    def describe(cell: int, period: AlertPeriod) -> str:
        lowest = period.values[period.days].min()
        depth = f" It has sunk to {-lowest:.1f} points below the median cell." if lowest < 0 else ""
        return f"Cell {cell + 1} {_loss_text(leaks, cell, period, capacity_ah)}.{depth}"

    return DailyCondition(
        kind=AlertKind.CELL_DRIFT,
        triggered=triggered,
        sustained=(leaks.is_sustained | is_still_low) & sensor_ok,
        values=100 * history.high,
        label="SoC against the median cell, points",
        describe=describe,
        confirming_days=1,
    )


def spread_findings(widening: Floats, leaks: Leaks, capacity_ah: float, limits: TrendLimits) -> list[Finding]:
    """Apply the rule to a pack that reports only its extreme cells.

    Args:
        widening: On each of the days of `leaks`, the spread of SoC less the usual spread, or NaN.
        leaks: The test of the spread's rate.
        capacity_ah: The pack's capacity.
        limits: The pack type's limits.
    """
    # The widening is only a lower bound on a cell's fall, so it is held to a lower limit.
    limit = _MIN_FALL_FRACTION * limits.cell_drift
    is_wide = widening > limit
    stays_wide = is_wide & on_day_before(is_wide & on_day_before(is_wide))
    triggered = leaks.is_found | stays_wide[:, None]

    def describe(column: int, period: AlertPeriod) -> str:
        loss = _loss_text(leaks, column, period, capacity_ah)
        return f"Against the highest cell, the lowest {loss}. The true loss may be larger."

    condition = DailyCondition(
        kind=AlertKind.CELL_DRIFT,
        triggered=triggered,
        sustained=leaks.is_sustained | (widening > limit / 2)[:, None],
        values=-100 * leaks.days.offset,
        label="Widening of the spread, points",
        describe=describe,
        confirming_days=1,
        names_cell=False,
    )
    return condition.findings(leaks.days.time_s)


def _loss_text(leaks: Leaks, column: int, period: AlertPeriod, capacity_ah: float) -> str:
    """Return words such as "is losing 0.9 points of SoC a month, a leakage current of about 1.6 mA".

    For a cell that no longer falls, the rate is that of the day on which the alert began.
    """
    last_day = len(period.time_s) - 1
    is_falling = period.last == last_day and leaks.is_sustained[last_day, column]
    day = last_day if is_falling else period.first
    rate = leaks.rate_on(day)
    daily = rate.value[column] / MONTH_DAYS
    if daily >= _MIN_DAILY_RATE:
        amount = f"{100 * daily:.2f} points of SoC a day"
    else:
        amount = f"{100 * rate.value[column]:.1f} points of SoC a month"
    current = f"a leakage current of about {rate.as_current_ma(capacity_ah).value[column]:.1f} mA"
    if day == last_day:
        return f"is losing {amount}, {current}"
    return f"was losing {amount} on {datetime_from_unix(period.time_s[day]):%Y-%m-%d}, {current}"


def _is_shrinking(history: CellHistory) -> Mask:
    """Mark the cells that are lower in the middle of their range only because they are losing capacity."""
    earlier = np.maximum(np.arange(len(history.time_s)) - _SHRINKING_DAYS, 0)
    has_shrunk = history.capacity[earlier] - history.capacity > _MIN_SHRINKING
    return np.asarray(has_shrunk & (history.high >= history.high[earlier]))


def _is_seen_sinking(days: DailyOffsets, limit: float) -> Mask:
    """Mark the cells that the days' own offsets show to be low, and to have fallen twice in succession.

    The tracker's offset at 90% may be far from any SoC that was logged, and it smooths a step into a slope.
    """
    offset = days.recent_mean(_SEEN_DAYS)
    earlier = np.maximum(np.arange(len(offset)) - _SEEN_FALL_DAYS, 0)
    has_fallen = offset[earlier] - offset > _MIN_SEEN_FALL
    return np.asarray((offset < -limit / 2) & has_fallen & has_fallen[earlier])


def _has_sunk(history: CellHistory, limit: float) -> Mask:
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
    min_fall_of_any_cell = max(_MIN_FALL_FRACTION * limit, _DRIFT_OUTLIER_SCATTERS * float(scatter(fall)))
    min_fall = np.maximum(SIGNIFICANT_STDS * fall_std, -_MIN_FALL_PER_OFFSET * history.high[day])
    fallen_at_high_soc = fall > np.maximum(min_fall, min_fall_of_any_cell)

    # Self-discharge lowers a cell at every SoC, whereas a change of capacity tilts its offset.
    fall_at_low_soc = nan_median(history.low[baseline].T) - history.low[day]
    fallen_at_low_soc = fall_at_low_soc + SIGNIFICANT_STDS * history.low_std[day] > fall / 2
    return np.asarray(fallen_at_high_soc & fallen_at_low_soc)
