"""The limits of all the trend rules, and the rule on the BMS's SoC (docs/methods/trend-rules.md)."""

from typing import NamedTuple

import numpy as np

from packsight_models.alert_rules.daily_conditions import AlertPeriod, DailyCondition
from packsight_models.alert_rules.findings import AlertKind, Finding
from packsight_models.numerics.arrays import Floats

# These constants and the default limits were chosen by judgement, and tried on simulated fleets.
SIGNIFICANT_STDS = 2.5
"""The margin for an estimate's own error, in its standard deviations."""

SUSTAIN_FRACTION = 0.7
"""An open alert lasts until its value falls below this fraction of the limit."""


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


def mismatch_findings(time_s: Floats, error: Floats, std: Floats, limits: TrendLimits) -> list[Finding]:
    """Apply the rule on the BMS's SoC.

    Args:
        time_s: The time of each day.
        error: Each day's median of the BMS's SoC less ours, as a fraction.
        std: Each day's median of the standard deviation of our SoC.
        limits: The pack type's limits.
    """

    def describe(column: int, period: AlertPeriod) -> str:
        return f"The gauge reads up to {abs(period.worst):.0f} points {period.side} what the pack holds."

    error = error[:, None]
    condition = DailyCondition(
        kind=AlertKind.SOC_MISMATCH,
        triggered=np.abs(error) - SIGNIFICANT_STDS * std[:, None] > limits.soc_mismatch,
        sustained=np.abs(error) > limits.soc_mismatch / 2,
        values=100 * error,
        label="The BMS's SoC less ours, points",
        describe=describe,
        names_cell=False,
    )
    return condition.findings(time_s)
